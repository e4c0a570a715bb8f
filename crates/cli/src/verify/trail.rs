//! Reads the trail: each source once for its runs, and again for the few entries inside them that the checks need.

use std::collections::BTreeMap;
use std::io::{BufWriter, ErrorKind};

use anyhow::{Context, Result, ensure};
use audit_entry::checkpoint::VerifyingKey;
use tempfile::SpooledTempFile;

use super::reread::{Spool, Wanted, read_again, read_spool, read_stored, write_spool};
use super::{Cuts, Event, Finding, Graph, Head, Input, Kind, Lines, Mark, Progress, Report, Run, Runs, Store};
use super::{chain_name, scan};

/// Bounds memory where nearly every line starts a run of its own.
const MAX_PIECES: usize = 1_000_000;
const TOO_MANY_PIECES: &str = "the entries fall into more than a million separate pieces; check fewer files at a time";
/// A file with this many lines before its first entry is some other kind of file.
const MAX_LINES_BEFORE_ENTRY: u64 = 1000;
/// Each round costs a read, and narrows the place where two runs differ by a factor of a thousand.
const MAX_ROUNDS: usize = 4;

/// Twice the largest `max_entry_bytes`, which leaves room for the rest of the entry.
const MAX_LINE_BYTES: usize = 256 << 20;

pub struct Options {
    /// The keys to trust. With none, a signature is checked only against the key that it names.
    pub keys: Vec<VerifyingKey>,
    pub max_line_bytes: usize,
    /// Whether to show progress if standard error is a terminal.
    pub progress: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self { keys: Vec::new(), max_line_bytes: MAX_LINE_BYTES, progress: false }
    }
}

struct Source<'a> {
    name: String,
    first_run: usize,
    again: SecondRead<'a>,
}

/// How a source is read a second time.
enum SecondRead<'a> {
    Input(&'a Input<'a>),
    /// A pipe cannot be read twice, so its entries are spooled. A spool's error matters only if the spool is read.
    Spool(Spool),
    Store,
}

/// What the database said, apart from its lines.
pub struct Stored {
    pub head: Option<Head>,
    pub name: String,
    pub standby: bool,
    /// The stretches of `seq` up to the head for which it gave no line.
    pub absent: Vec<(i64, i64)>,
    pub entries: u64,
    pub unsealed: Vec<Event>,
}

pub struct Trail<'a> {
    pub runs: Vec<Run>,
    pub options: &'a Options,
    sources: Vec<Source<'a>>,
    progress: &'a Progress,
}

impl<'a> Trail<'a> {
    pub fn new(options: &'a Options, progress: &'a Progress) -> Self {
        Self { runs: Vec::new(), options, sources: Vec::new(), progress }
    }

    /// A finding about one entry of a run.
    pub fn finding(&self, kind: Kind, run: usize, seq: i64, cause: String) -> Finding {
        let of = &self.runs[run];
        Finding {
            file: Some(self.sources[of.source].name.clone()),
            line: of.line(seq).filter(|_| !of.stored),
            chain: Some(of.chain.clone()),
            seq: Some(seq),
            run: Some(run).filter(|_| !of.stored),
            ..Finding::new(kind, cause)
        }
    }

    /// Where a run has an entry, as `file:line`.
    pub fn place(&self, run: usize, seq: i64) -> String {
        let run = &self.runs[run];
        let line = run.line(seq).filter(|_| !run.stored).map(|line| format!(":{line}"));
        format!("{}{}", self.sources[run.source].name, line.unwrap_or_default())
    }

    pub fn read_files(&mut self, inputs: &'a [Input<'a>], report: &mut Report) -> Result<()> {
        self.progress.start("reading", "bytes", inputs.iter().map(Input::size).sum::<Option<u64>>().unwrap_or(0));
        for input in inputs {
            let spool = || SecondRead::Spool(Ok(BufWriter::new(SpooledTempFile::new(1 << 20))));
            let again = if input.size().is_some() { SecondRead::Input(input) } else { spool() };
            let mut source = Source { name: input.name(), first_run: self.runs.len(), again };
            let mut runs = Runs::default();
            if let Err((line, cause)) = self.read_file(input, &mut source, &mut runs, report) {
                report.add(Finding { file: Some(source.name.clone()), line, ..Finding::new(Kind::Unreadable, cause) });
            }
            report.files += 1;
            self.add_source(source, runs)?;
        }
        Ok(())
    }

    fn add_source(&mut self, source: Source<'a>, runs: Runs) -> Result<()> {
        let (index, stored) = (self.sources.len(), matches!(source.again, SecondRead::Store));
        self.sources.push(source);
        ensure!(self.runs.len() + runs.all.len() <= MAX_PIECES, TOO_MANY_PIECES);
        self.runs.extend(runs.all.into_iter().map(|run| Run { source: index, stored, ..run }));
        Ok(())
    }

    /// The error is the line at which reading stopped, and why.
    fn read_file(
        &self,
        input: &Input<'_>,
        source: &mut Source<'_>,
        runs: &mut Runs,
        report: &mut Report,
    ) -> Result<(), (Option<u64>, String)> {
        let reader = input.open(self.progress).map_err(|error| (None, error.to_string()))?;
        let mut lines = Lines::new(reader, self.options.max_line_bytes);
        // Malformed lines are held back until the first entry. A file with no entry is unreadable, not damaged.
        let mut before_any_entry = Some(Vec::new());
        while self.runs.len() + runs.all.len() <= MAX_PIECES {
            let text = match lines.next() {
                Ok(Some(text)) if text.bytes.is_empty() => continue,
                Ok(Some(text)) => text,
                Ok(None) => break,
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                    return Err((Some(lines.number), "the gzip data is cut short".into()));
                }
                Err(error) => return Err((Some(lines.number), error.to_string())),
            };
            let here = |finding| Finding { file: Some(source.name.clone()), line: Some(text.number), ..finding };
            let mut problem = None;
            match scan::intact(text.bytes) {
                Ok(line) => {
                    report.lines += 1;
                    let (run, new) = runs.place(&line, text.number);
                    problem = scan::record(&line, &mut runs.all[run], &self.options.keys, report).map(here);
                    if let (true, SecondRead::Spool(spool)) = (new, &mut source.again) {
                        write_spool(spool, source.first_run + run, &line, text.number);
                    }
                }
                Err(_) if !text.ended && scan::is_torn(text.bytes) => {
                    let cause = "the last line is cut short and was not checked; is it still being written?";
                    report.add(here(Finding::new(Kind::Torn, cause.into())));
                    break;
                }
                Err(finding) => {
                    runs.damaged_lines += 1;
                    match &mut before_any_entry {
                        Some(_) if runs.damaged_lines > MAX_LINES_BEFORE_ENTRY => break,
                        Some(held) if finding.kind == Kind::Malformed => {
                            held.push(here(*finding));
                            continue;
                        }
                        _ => _ = problem.insert(here(*finding)),
                    }
                }
            }
            before_any_entry.take().into_iter().flatten().chain(problem).for_each(|finding| report.add(finding));
        }
        let Some(first) = before_any_entry.into_iter().flatten().next() else { return Ok(()) };
        let hint = "No line is one: this is not a trail, or a tool has reformatted its JSON";
        Err((first.line, format!("{}. {hint}", first.cause)))
    }

    pub fn read_store(&mut self, store: &mut dyn Store, report: &mut Report) -> Result<Stored> {
        let head = store.head()?.map(|head| Head { chain: chain_name(head.chain.as_bytes()), ..head });
        let (name, standby) = store.identity()?;
        let events = store.unsealed()?;
        let unsealed = events.iter().filter_map(|(action, data)| scan::event(action.as_bytes(), Some(data.as_bytes())));
        let mut stored = Stored { head, name, standby, absent: Vec::new(), entries: 0, unsealed: unsealed.collect() };
        let (chain, last) = stored.head.as_ref().map_or(("", 0), |head| (&head.chain, head.seq));
        let source = Source { name: "the database".into(), first_run: self.runs.len(), again: SecondRead::Store };

        self.progress.start("reading the database", "entries", 0);
        let (mut runs, mut read_through) = (Runs::default(), None::<i64>);
        while let Some(from) = read_through.map_or(Some(i64::MIN), |seq| seq.checked_add(1)) {
            let page = store.lines(from, i64::MAX)?;
            if page.is_empty() {
                break;
            }
            self.progress.advance(page.len() as u64);
            for (seq, text) in page {
                ensure!(Some(seq) > read_through, "the database gave entry {seq} out of order");
                let before = read_through.replace(seq).unwrap_or(0).max(0);
                stored.absent.extend(between(before, seq.saturating_sub(1).min(last)));
                stored.entries += 1;
                let problem = match scan::intact(&text) {
                    Ok(line) if line.seq != seq || seq > last || chain_name(line.chain) != chain => {
                        Some(Finding::new(Kind::Rewritten, "it is no part of the chain that audit.head names".into()))
                    }
                    Ok(line) => {
                        let (run, _) = runs.place(&line, stored.entries);
                        scan::record(&line, &mut runs.all[run], &self.options.keys, report)
                    }
                    Err(finding) => Some(*finding),
                };
                let here = |finding| Finding { file: Some(source.name.clone()), seq: Some(seq), ..finding };
                problem.into_iter().for_each(|finding| report.add(here(finding)));
            }
            ensure!(runs.all.len().max(stored.absent.len()) <= MAX_PIECES, TOO_MANY_PIECES);
        }
        stored.absent.extend(between(read_through.unwrap_or(0).max(0), last));

        // If the database lacks the last entry, `audit.head` stands in for it, as a run with only a hash.
        if let Some(head) = stored.head.as_ref().filter(|head| head.seq > 0)
            && runs.all.last().is_none_or(|run| run.last != head.seq)
        {
            let mark = Mark { hash: head.hash, line: 0 };
            let (chain, first) = (head.chain.clone(), head.seq);
            runs.all.push(Run { chain, first, last: first, start: mark, end: mark, ..Run::default() });
        }
        self.add_source(source, runs)?;
        Ok(stored)
    }

    /// Decides where each chain's runs are cut to be compared, and looks up the hashes there.
    pub fn cut(&mut self, store: &mut Option<&mut dyn Store>) -> Result<BTreeMap<String, Cuts>> {
        let mut chains = BTreeMap::<String, Cuts>::new();
        for (index, run) in self.runs.iter().enumerate() {
            chains.entry(run.chain.clone()).or_default().add(index, run);
        }
        for round in 0..=MAX_ROUNDS {
            let inside = chains.values().flat_map(|cuts| cuts.inside(&self.runs));
            let wanted: Wanted = inside.take(MAX_PIECES + 1).collect();
            ensure!(wanted.len() <= MAX_PIECES, TOO_MANY_PIECES);
            self.look_up(wanted, store)?;
            let mut finer = false;
            for cuts in chains.values_mut().filter(|_| round < MAX_ROUNDS) {
                finer |= cuts.narrow(&Graph::new(&self.runs, cuts, |_| true));
            }
            if !finer {
                break;
            }
        }
        Ok(chains)
    }

    /// Gives a line number to each finding that names an entry inside a run.
    pub fn find_lines(&mut self, report: &mut Report) -> Result<()> {
        let open = |finding: &Finding| finding.run.zip(finding.seq).filter(|_| finding.line.is_none());
        self.look_up(report.problems.iter().filter_map(open).collect(), &mut None)?;
        for finding in &mut report.problems {
            if let Some((run, seq)) = open(finding) {
                finding.line = self.runs[run].line(seq);
            }
        }
        Ok(())
    }

    fn look_up(&mut self, mut wanted: Wanted, store: &mut Option<&mut dyn Store>) -> Result<()> {
        wanted.retain(|&(run, seq)| self.runs[run].mark(seq).is_none());
        self.progress.start("comparing overlaps", "bytes", 0);
        for source in self.sources.iter_mut().rev() {
            let wanted = wanted.split_off(&(source.first_run, i64::MIN));
            if wanted.is_empty() {
                continue;
            }
            let runs = &mut self.runs;
            let read = match &mut source.again {
                SecondRead::Input(input) => input.open(self.progress).map_err(Into::into).and_then(|reader| {
                    read_again(Lines::new(reader, self.options.max_line_bytes), source.first_run, &wanted, runs)
                }),
                SecondRead::Spool(spool) => read_spool(spool, &wanted, runs),
                SecondRead::Store => store.iter_mut().try_for_each(|store| read_stored(*store, &wanted, runs)),
            };
            read.with_context(|| format!("cannot read {} a second time", source.name))?;
            let found = wanted.iter().all(|&(run, seq)| runs[run].mark(seq).is_some());
            ensure!(found, "{} changed while it was read; run again", source.name);
        }
        Ok(())
    }
}

/// The stretch after `before` and through `last`, unless it is empty.
fn between(before: i64, last: i64) -> Option<(i64, i64)> {
    (before < last).then(|| (before + 1, last))
}
