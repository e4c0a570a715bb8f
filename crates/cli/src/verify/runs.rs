//! Reduces one source's intact lines to runs: stretches in which each entry follows from the one before.
//!
//! A `resumed` entry always starts a run, so a legitimate branch forks only at a run's edge. A line's run depends only
//! on the lines, so a second read numbers the runs the same way.

use std::collections::{BTreeMap, HashMap, VecDeque};

use audit_entry::{Hash, Line, Withheld, event, hex};
use sha2::{Digest, Sha256};

use super::seqset::SeqSet;
use crate::text::excerpt;

/// How many recent hashes are kept, to recognise a repeat without a second read. That covers a batch sent twice.
const RECENT: usize = 1024;

/// A time as an entry spells it, which sorts as text.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time([u8; 32]);

impl Time {
    pub fn new(text: &[u8]) -> Self {
        Self(text.try_into().unwrap_or([b'?'; 32]))
    }

    pub fn text(&self) -> String {
        excerpt(&self.0)
    }
}

/// The hash and line number of one entry of a run.
#[derive(Clone, Copy, Default)]
pub struct Mark {
    pub hash: Hash,
    pub line: u64,
}

/// An entry that can explain why others are missing, erased or in another file.
pub enum Event {
    /// The `seq` of each erased entry, or `None` if this entry's own values are withheld.
    Erase(Option<Vec<i64>>),
    Purge(event::Purge),
    /// `backend_db` was switched on or off.
    BackendDb(event::Keeping),
    /// A change of settings, which may have sent the next entries to another file.
    Settings,
}

#[derive(Default)]
pub struct Run {
    pub source: usize,
    /// Whether the source is the database.
    pub stored: bool,
    pub chain: String,
    pub database: String,
    pub node: String,
    pub resumed: bool,
    pub first: i64,
    pub last: i64,
    pub prev: Hash,
    pub start: Mark,
    pub end: Mark,
    /// Entries between the ends, from a second read.
    pub marks: BTreeMap<i64, Mark>,
    /// `tx_ts` at each end.
    pub times: [Time; 2],
    /// How many damaged lines the source had before each end.
    pub damaged_before: [u64; 2],
    /// Indexed by [`Withheld`].
    pub withheld: [SeqSet; 3],
    /// The last checkpoint with a valid, trusted signature. It covers the earlier ones.
    pub signed: Option<(i64, Time)>,
    pub unsigned_checkpoint: Option<i64>,
    pub events: Vec<(i64, Event)>,
}

impl Run {
    pub fn mark(&self, seq: i64) -> Option<Mark> {
        match seq {
            _ if seq == self.first => Some(self.start),
            _ if seq == self.last => Some(self.end),
            _ => self.marks.get(&seq).copied(),
        }
    }

    /// The entry's line, if that is known without reading again.
    pub fn line(&self, seq: i64) -> Option<u64> {
        let unbroken = self.end.line - self.start.line == self.last.abs_diff(self.first);
        self.mark(seq).map(|mark| mark.line).or(unbroken.then(|| self.start.line + seq.abs_diff(self.first)))
    }

    pub fn lacks_values(&self, seq: i64) -> bool {
        self.withheld.iter().any(|set| set.contains(seq))
    }

    pub fn erased(&self) -> &SeqSet {
        &self.withheld[Withheld::Erased as usize]
    }
}

/// The run that a chain's latest line went to, and that run's last hashes.
struct Current {
    run: usize,
    recent: VecDeque<Hash>,
}

#[derive(Default)]
pub struct Runs {
    pub all: Vec<Run>,
    pub damaged_lines: u64,
    current: HashMap<Vec<u8>, Current>,
    /// Every other run by its last hash, since two branches may write to one file in turns.
    waiting: HashMap<Hash, usize>,
}

/// A chain's id, or its SHA-256 if it is long or not printable, so that no two ids share a name.
pub fn chain_name(id: &[u8]) -> String {
    match id {
        _ if id.len() <= 64 && id.iter().all(u8::is_ascii_graphic) => String::from_utf8_lossy(id).into_owned(),
        _ => format!("sha256:{}", hex(&Sha256::digest(id))),
    }
}

/// A text field of a line as a person reads it.
fn readable(field: &[u8]) -> String {
    let short = &field[..field.len().min(1024)];
    let text = serde_json::from_slice::<String>(&[b"\"", short, b"\""].concat());
    excerpt(text.as_ref().map_or(short, |text| text.as_bytes()))
}

impl Runs {
    /// Adds a line that passed its check. Returns its run, and false if the line repeats an entry of that run.
    pub fn place(&mut self, line: &Line<'_>, number: u64) -> (usize, bool) {
        let digest = (line.chain.len() > 64).then(|| chain_name(line.chain));
        let key = digest.as_ref().map_or(line.chain, String::as_bytes);
        let resumed = line.event() == Some(event::RESUMED.as_bytes());
        let mark = Mark { hash: line.hash, line: number };
        let follows = |run: &Run| !resumed && run.end.hash == line.prev && run.last == line.seq - 1;

        if let Some(current) = self.current.get_mut(key) {
            let run = &mut self.all[current.run];
            if follows(run) {
                if current.recent.len() == RECENT {
                    current.recent.pop_back();
                }
                current.recent.push_front(line.hash);
                extend(run, line, mark, self.damaged_lines);
                return (current.run, true);
            }
            let known = usize::try_from(run.last - line.seq).ok().and_then(|back| current.recent.get(back));
            // An erased copy is no mere repeat of a whole one: it needs an erase entry, so it gets its own run.
            let alike = (line.withheld == Some(Withheld::Erased)) == run.erased().contains(line.seq);
            if known == Some(&line.hash) && alike {
                if line.withheld.is_none() {
                    run.withheld.iter_mut().for_each(|set| set.remove(line.seq));
                }
                return (current.run, false);
            }
            self.waiting.insert(run.end.hash, current.run);
        }

        let chain = chain_name(line.chain);
        let waiting = self.waiting.get(&line.prev).copied();
        let index = match waiting.filter(|&run| follows(&self.all[run]) && self.all[run].chain == chain) {
            Some(run) => {
                self.waiting.remove(&line.prev);
                run
            }
            None => {
                self.all.push(Run {
                    chain,
                    database: readable(line.database),
                    node: readable(line.node),
                    resumed,
                    first: line.seq,
                    prev: line.prev,
                    start: mark,
                    times: [Time::new(line.tx_ts); 2],
                    damaged_before: [self.damaged_lines; 2],
                    ..Run::default()
                });
                self.all.len() - 1
            }
        };
        extend(&mut self.all[index], line, mark, self.damaged_lines);
        self.current.insert(key.to_vec(), Current { run: index, recent: [line.hash].into() });
        (index, true)
    }
}

fn extend(run: &mut Run, line: &Line<'_>, mark: Mark, damaged_lines: u64) {
    (run.last, run.end) = (line.seq, mark);
    (run.times[1], run.damaged_before[1]) = (Time::new(line.tx_ts), damaged_lines);
    if let Some(why) = line.withheld {
        run.withheld[why as usize].insert(line.seq);
    }
}
