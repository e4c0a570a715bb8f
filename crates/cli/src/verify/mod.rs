//! `audit-trail verify`, as `docs/verify.md` describes it.
//!
//! ```text
//! input, lines -> scan -> runs -> graph -> files, erasure, compare -> report
//!   store ---------^
//! ```
//! Each source is read once and reduced to runs, so memory follows the number of breaks and not of entries. Since a
//! hash covers all before it, two runs that agree at one `seq` agree up to it. Only where runs overlap is a source
//! read again, for the hashes at the points where the other runs start and end.

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;

mod bucket;
mod compare;
mod erasure;
mod files;
mod graph;
mod input;
mod lines;
mod object;
mod order;
mod progress;
mod report;
mod reread;
mod runs;
mod scan;
mod seqset;
mod store;
mod trail;

pub use input::Input;
pub use report::{Chain, Finding, Kind, Report, Status};
pub use store::{Head, Store};
pub use trail::Options;

use crate::db::Dsn;
use graph::{Cuts, Graph, Segment};
use lines::Lines;
use progress::Progress;
use report::{LISTED, span};
use runs::{Event, Mark, Run, Runs, Time, chain_name};
use seqset::SeqSet;
use trail::{Stored, Trail};

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0 whole, 1 damaged, 2 unreadable.")]
pub struct Args {
    /// The trail's files in any order, plain or gzipped; - is standard input, and s3://BUCKET/PREFIX a bucket
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// Require checkpoints signed by this public key; repeat it for each key that was in use
    #[arg(long = "key", value_name = "PUBLIC")]
    keys: Vec<PathBuf>,
    /// Hold this database against the files: a URL or key=value pairs
    #[arg(long, value_name = "URL")]
    dsn: Option<String>,
    /// The backend whose every delivery the files must hold; none for an older copy [default: file, or s3]
    #[arg(long, requires = "dsn", value_parser = ["file", "http", "s3", "syslog", "none"])]
    backend: Option<String>,
    /// Print the report as one JSON object
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    s3: bucket::Access,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    // A program that asked for JSON gets JSON, also when a key or the database cannot be read.
    let report = prepare_and_verify(args).unwrap_or_else(|error| {
        let mut report = Report::default();
        report.add(Finding::new(Kind::Unreadable, format!("{error:#}")));
        report
    });
    let text = if args.json { serde_json::to_string(&report)? + "\n" } else { report.to_string() };
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(ExitCode::from(report.status as u8)),
    }
}

fn prepare_and_verify(args: &Args) -> Result<Report> {
    let keys = args.keys.iter().map(|path| crate::keys::read_public(path)).collect::<Result<Vec<_>>>()?.concat();
    let has_bucket = args.files.iter().any(|path| path.to_string_lossy().starts_with(bucket::SCHEME));
    let backend = args.backend.as_deref().unwrap_or(if has_bucket { "s3" } else { "file" });
    let connect = |dsn: &String| store::Postgres::connect(&Dsn::parse(dsn)?, backend);
    let mut database = args.dsn.as_ref().map(connect).transpose()?;
    let (mut inputs, mut findings) = (Vec::new(), Vec::new());
    for path in &args.files {
        match path.to_str().and_then(|name| name.strip_prefix(bucket::SCHEME)) {
            Some(place) => inputs.extend(args.s3.list(place, &mut findings)?),
            None => inputs.push(if path.as_os_str() == "-" { Input::Stdin } else { Input::File(path.clone()) }),
        }
    }
    let options = Options { keys, progress: true, ..Options::default() };
    let mut report = verify(&inputs, database.as_mut().map(|database| database as &mut dyn Store), &options);
    findings.into_iter().chain(bucket::overwritten(&inputs)).for_each(|finding| report.add(finding));
    Ok(report)
}

/// Checks the inputs, and compares `store` with them.
pub fn verify(inputs: &[Input<'_>], store: Option<&mut dyn Store>, options: &Options) -> Report {
    let mut report = Report { keys_given: !options.keys.is_empty(), ..Report::default() };
    let progress = Progress::new(options.progress);
    if let Err(error) = check(Trail::new(options, &progress), inputs, store, &mut report) {
        report.add(Finding::new(Kind::Unreadable, format!("{error:#}")));
    }
    report
}

fn check<'a>(
    mut trail: Trail<'a>,
    inputs: &'a [Input<'a>],
    mut store: Option<&mut dyn Store>,
    report: &mut Report,
) -> Result<()> {
    // Read the cursor, then the files, then the tables: on a live server each is then at least as new as the last.
    let delivered = store.as_mut().map(|store| store.delivered()).transpose()?.flatten();
    trail.read_files(inputs, report)?;
    let stored = store.as_mut().map(|store| trail.read_store(*store, report)).transpose()?;
    if trail.runs.is_empty() && report.status == Status::Whole {
        anyhow::bail!("the files hold no entry");
    }

    let chains = trail.cut(&mut store)?;
    for (name, chain) in &chains {
        let in_files = Graph::new(&trail.runs, chain, |run| !run.stored);
        files::check(&trail, name, &in_files, report);
        let stored = stored.as_ref().filter(|stored| stored.head.as_ref().is_some_and(|head| head.chain == *name));
        let with_store = stored.map(|_| Graph::new(&trail.runs, chain, |_| true));
        let all = with_store.as_ref().unwrap_or(&in_files);
        erasure::check(&trail, all, stored.map_or(&[], |stored| &stored.unsealed), report);
        if let Some(stored) = stored {
            compare::check(&trail, all, stored, delivered, report);
        }
    }
    if let Some(stored) = &stored {
        compare::check_chain_id(&trail, stored, report);
    }
    trail.find_lines(report)
}
