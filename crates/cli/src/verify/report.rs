//! What `verify` found, as text and as JSON. Lists are cut at a limit, counts are complete, and all text is printable.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Display, Formatter};

use serde::Serialize;

use crate::text::printable;

/// How many things of one kind are listed. The bound is for each kind, so that a flood of one hides no other.
pub(super) const LISTED: usize = 20;
const LISTED_CHAINS: usize = 1000;

/// The exit status. What could not be read outranks damage, since it may be the cause of a gap.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Status {
    #[default]
    Whole = 0,
    Damaged = 1,
    Unreadable = 2,
}

/// `docs/verify.md` has a table of these.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Unreadable,
    Malformed,
    Edited,
    Gap,
    BrokenLink,
    Conflict,
    Reordered,
    BadSignature,
    Unsigned,
    Erased,
    Rewritten,
    Removed,
    CutTail,
    Hidden,
    Replaced,
    Torn,
    Lag,
    Fork,
    Unconfirmed,
}

impl Kind {
    pub fn status(self) -> Status {
        match self {
            Self::Unreadable => Status::Unreadable,
            Self::Torn | Self::Lag | Self::Fork | Self::Unconfirmed => Status::Whole,
            _ => Status::Damaged,
        }
    }
}

impl Display for Kind {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub kind: Kind,
    pub file: Option<String>,
    pub line: Option<u64>,
    pub chain: Option<String>,
    pub seq: Option<i64>,
    pub cause: String,
    /// The run in which to look `line` up, where it is not yet known.
    #[serde(skip)]
    pub(super) run: Option<usize>,
}

impl Finding {
    pub(super) fn new(kind: Kind, cause: String) -> Self {
        Self { kind, file: None, line: None, chain: None, seq: None, cause, run: None }
    }
}

/// One chain, as the files have it.
#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Chain {
    pub chain: String,
    pub database: String,
    pub node: String,
    /// Distinct entries, on all branches.
    pub entries: u64,
    pub first_seq: i64,
    pub first_ts: String,
    pub last_seq: i64,
    /// Entries that no signature covers.
    pub unsigned: u64,
    /// The time of the newest signed checkpoint.
    pub signed_ts: Option<String>,
    pub forks: u64,
    pub resumed: Vec<Resumed>,
    pub ends: Vec<End>,
    /// By the reason that `withheld` gives.
    pub missing_values: BTreeMap<&'static str, Missing>,
}

#[derive(Debug, PartialEq, Serialize)]
pub struct Resumed {
    pub seq: i64,
    pub ts: String,
    pub node: String,
    pub database: String,
    /// Whether the files also have another branch that reaches this `seq`.
    pub fork: bool,
}

/// The last entry of a branch.
#[derive(Debug, PartialEq, Serialize)]
pub struct End {
    pub seq: i64,
    pub ts: String,
    pub hash: String,
    /// The length of its unsigned tail.
    pub unsigned: u64,
}

#[derive(Debug, Default, PartialEq, Serialize)]
pub struct Missing {
    pub entries: u64,
    pub first_seqs: Vec<i64>,
}

/// The database of `--dsn`.
#[derive(Debug, Serialize)]
pub struct Compared {
    pub name: String,
    pub chain: String,
    pub last_seq: i64,
    pub entries: u64,
    /// Entries for which it has the same hash as the files.
    pub matched: u64,
}

#[derive(Debug, Default, Serialize)]
pub struct Report {
    pub status: Status,
    pub files: u64,
    /// Lines that passed their check, repeats included.
    pub lines: u64,
    pub entries: u64,
    pub unsigned: u64,
    pub keys_given: bool,
    pub signed_by: BTreeSet<String>,
    pub chain_count: u64,
    pub chains: Vec<Chain>,
    pub database: Option<Compared>,
    pub problems: Vec<Finding>,
    /// Findings that are not damage.
    pub notes: Vec<Finding>,
    pub counts: BTreeMap<Kind, u64>,
}

impl Report {
    pub(super) fn add(&mut self, finding: Finding) {
        let status = finding.kind.status();
        self.status = self.status.max(status);
        let count = self.counts.entry(finding.kind).or_default();
        *count += 1;
        if *count <= LISTED as u64 {
            let list = if status == Status::Whole { &mut self.notes } else { &mut self.problems };
            list.push(Finding { cause: printable(&finding.cause.chars().take(2000).collect::<String>()), ..finding });
        }
    }

    pub(super) fn add_chain(&mut self, chain: Chain) {
        self.chain_count += 1;
        self.entries += chain.entries;
        self.unsigned += chain.unsigned;
        if self.chains.len() < LISTED_CHAINS {
            self.chains.push(chain);
        }
    }
}

/// `entry 7` or `entries 7 to 9`.
pub(super) fn span(first: i64, last: i64) -> String {
    if first == last { format!("entry {first}") } else { format!("entries {first} to {last}") }
}

fn count(number: u64, one: &str, many: &str) -> String {
    format!("{number} {}", if number == 1 { one } else { many })
}

fn entries(number: u64) -> String {
    count(number, "entry", "entries")
}

impl Display for Finding {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(file) = &self.file {
            write!(f, "{file}{}: ", self.line.map(|line| format!(":{line}")).unwrap_or_default())?;
        }
        write!(f, "{}{}: ", if self.kind.status() == Status::Whole { "note: " } else { "" }, self.kind)?;
        if let Some(seq) = self.seq {
            let chain = self.chain.as_ref().map(|chain| format!(" of chain {chain:.8}"));
            write!(f, "seq {seq}{}: ", chain.unwrap_or_default())?;
        }
        writeln!(f, "{}", self.cause)
    }
}

impl Display for Chain {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { chain, database, node, .. } = self;
        writeln!(f, "chain {chain}: database \"{database}\" on {node}, {}", entries(self.entries))?;
        let earlier = if self.first_seq > 1 { "; earlier entries are not in the files" } else { "" };
        writeln!(f, "  starts at seq {}, {}{earlier}", self.first_seq, self.first_ts)?;
        for Resumed { seq, ts, node, database, fork } in &self.resumed {
            let what = if *fork { "fork: a branch resumes" } else { "resumes" };
            writeln!(f, "  {what} at seq {seq}, {ts}, in database \"{database}\" on {node}")?;
        }
        for end in &self.ends {
            writeln!(f, "  ends at seq {}, {}; unsigned tail: {}", end.seq, end.ts, entries(end.unsigned))?;
        }
        if let Some(ts) = &self.signed_ts {
            writeln!(f, "  last signed {ts}")?;
        }
        for (why, Missing { entries: number, first_seqs }) in &self.missing_values {
            let seqs = first_seqs.iter().map(i64::to_string).collect::<Vec<_>>().join(", ");
            let more = if *number > first_seqs.len() as u64 { ", ..." } else { "" };
            writeln!(f, "  values missing ({why}): {}, seq {seqs}{more}", entries(*number))?;
        }
        Ok(())
    }
}

impl Display for Report {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        self.chains.iter().try_for_each(|chain| chain.fmt(f))?;
        if self.chain_count > self.chains.len() as u64 {
            writeln!(f, "and {} more chains", self.chain_count - self.chains.len() as u64)?;
        }
        if let Some(Compared { name, chain, last_seq, entries: held, matched }) = &self.database {
            write!(f, "database \"{name}\": chain {chain} to seq {last_seq}, ")?;
            writeln!(f, "{} kept, {matched} the same in the files", entries(*held))?;
        }
        for key in &self.signed_by {
            let trust = if self.keys_given { "" } else { ", which proves nothing until --key names it" };
            writeln!(f, "signed by {key}{trust}")?;
        }
        self.notes.iter().chain(&self.problems).try_for_each(|finding| finding.fmt(f))?;
        for (kind, number) in self.counts.iter().filter(|&(_, &number)| number > LISTED as u64) {
            writeln!(f, "and {} more of kind {kind}", number - LISTED as u64)?;
        }

        let problems = self.counts.iter().filter(|(kind, _)| kind.status() != Status::Whole).map(|(_, number)| number);
        let problems = count(problems.sum(), "problem", "problems");
        match self.status {
            Status::Whole => write!(f, "whole: ")?,
            Status::Damaged => write!(f, "DAMAGED: {problems}; ")?,
            Status::Unreadable => write!(f, "UNREADABLE: {problems}; ")?,
        }
        let (chains, files) = (count(self.chain_count, "chain", "chains"), count(self.files, "file", "files"));
        let repeats = count(self.lines.saturating_sub(self.entries), "repeat", "repeats");
        writeln!(f, "{} of {chains} in {files}, {repeats}, {} unsigned", entries(self.entries), self.unsigned)
    }
}
