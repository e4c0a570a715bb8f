//! `audit-trail metrics`. Each reading has its own connection, so none outlasts a restart or holds up `DROP DATABASE`.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use axum::http::header::CONTENT_TYPE;
use futures_util::future::join_all;
use tokio::net::TcpListener;
use tokio::sync::Mutex;

use self::exposition::Samples;
use crate::db::Dsn;
use crate::text::complain;

mod exposition;
mod gather;

/// It is below Prometheus's default limit for a scrape, so that a database which hangs shows as down.
const READ_TIMEOUT: Duration = Duration::from_secs(9);
const LOOK_INTERVAL: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(after_help = "Exit status: 0, or 2 if a database or a report could not be read.")]
pub struct Args {
    /// A database, as a URL or key=value pairs, for a member of audit_user; repeat it for each database of a server
    #[arg(long = "dsn", required = true, value_name = "URL")]
    dsns: Vec<String>,
    /// Serve /metrics at this address and port, such as 127.0.0.1:9432, in place of printing once
    #[arg(long, value_name = "ADDRESS")]
    listen: Option<SocketAddr>,
    /// Run audit_verify when nobody has for this many hours; 0 never runs it
    #[arg(long, value_name = "HOURS", default_value = "24", value_parser = hours)]
    verify_after: Duration,
    /// Also give the verdict in this saved output of verify --json; repeat it for each
    #[arg(long = "report", value_name = "FILE")]
    reports: Vec<PathBuf>,
}

fn hours(text: &str) -> Result<Duration, String> {
    let seconds =
        text.trim_end_matches('h').parse::<f64>().ok().filter(|hours| *hours <= 1e6).map(|hours| hours * 3600.0);
    seconds.and_then(|it| Duration::try_from_secs_f64(it).ok()).ok_or("it must be a number of hours".into())
}

async fn read(dsn: &Dsn) -> (Samples, Option<anyhow::Error>) {
    let (name, mut samples) = (dsn.database(), Samples::default());
    let outcome = tokio::time::timeout(READ_TIMEOUT, gather::database(dsn, name, &mut samples)).await;
    let outcome = outcome.unwrap_or_else(|_| Err(anyhow!("it gave no answer within {READ_TIMEOUT:?}")));
    samples.add(gather::UP, &[("database", name)], Some(outcome.is_ok().into()));
    (samples, outcome.with_context(|| format!("cannot read {dsn}")).err())
}

struct Sources {
    databases: Vec<Dsn>,
    args: Args,
}

impl Sources {
    /// The metrics, and whether all could be read.
    async fn read(&self) -> (String, bool) {
        let (each, mut errors): (Vec<_>, Vec<_>) = join_all(self.databases.iter().map(read)).await.into_iter().unzip();
        let mut samples = each.into_iter().fold(Samples::default(), Samples::with);
        errors.extend(self.args.reports.iter().map(|path| gather::report(path, &mut samples).err()));
        (samples.to_string(), errors.iter().flatten().inspect(|error| complain(error)).count() == 0)
    }

    async fn verify(&self) {
        for dsn in self.databases.iter().filter(|_| !self.args.verify_after.is_zero()) {
            let outcome = gather::verify_if_due(dsn, self.args.verify_after).await;
            outcome.with_context(|| format!("cannot verify {dsn}")).unwrap_or_else(|error| complain(&error));
        }
    }
}

async fn serve(sources: Arc<Sources>, address: SocketAddr) -> Result<()> {
    let listener = TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))?;
    writeln!(std::io::stdout(), "The metrics are at http://{}/metrics", listener.local_addr()?)?;
    let verifier = sources.clone();
    tokio::spawn(async move {
        loop {
            verifier.verify().await;
            tokio::time::sleep(LOOK_INTERVAL).await;
        }
    });
    // One reading at a time, so that a flood of requests cannot use up the server's connections.
    let turn = Arc::new(Mutex::new(()));
    let metrics = move || async move {
        let _turn = turn.lock().await;
        ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], sources.read().await.0)
    };
    Ok(axum::serve(listener, axum::Router::new().route("/metrics", axum::routing::get(metrics))).await?)
}

pub fn run(args: Args) -> Result<ExitCode> {
    let databases = args.dsns.iter().map(|dsn| Dsn::parse(dsn)).collect::<Result<Vec<_>>>()?;
    for (at, name) in databases.iter().map(Dsn::database).enumerate() {
        let is_new = databases[..at].iter().all(|other| other.database() != name);
        ensure!(is_new, "two databases are named \"{name}\"; run the command once for each server");
    }
    let sources = Arc::new(Sources { databases, args });
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        if let Some(address) = sources.args.listen {
            return serve(sources, address).await.map(|()| ExitCode::SUCCESS);
        }
        sources.verify().await;
        let (text, is_complete) = sources.read().await;
        std::io::stdout().write_all(text.as_bytes())?;
        Ok(if is_complete { ExitCode::SUCCESS } else { ExitCode::from(2) })
    })
}
