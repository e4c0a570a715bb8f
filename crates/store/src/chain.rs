//! Adds entries to the end of the chain.

use audit_entry::{Hash, IDLE_SALT, Salt, event};

use crate::entry::{Change, Columns, Encoding, Origin, Seal};

/// The row of `audit.head`: the end of the chain.
#[derive(Clone, Default)]
pub struct Head {
    pub seq: i64,
    pub tx_ts: i64,
    pub checkpoint_at: i64,
    /// The value of `backend_db` at `seq`.
    pub kept: bool,
    pub chain: String,
    pub hash: Hash,
}

/// Where sealed entries go.
pub trait Sink {
    type Encoding: Encoding;

    fn push(&mut self, origin: &Origin, columns: &Columns);
    /// Changes `run` in the entry that was pushed last.
    fn set_last_run(&mut self, run: Option<i64>);
    /// Fills `bytes` from a secure source.
    fn random_bytes(bytes: &mut [u8]);
}

/// Salts are drawn this many at a time.
const SALTS: usize = 256;

/// The most entries in a run: adjacent entries of one table, method and user. The SQL that searches relies on it.
const MAX_RUN: i64 = 1000;

/// The last run, while the next block may continue it. Small transactions then share their rows in the indexes, as
/// the rows of a large one do.
#[derive(Default)]
struct OpenRun {
    subject: Vec<u8>,
    /// Zero if no run is open.
    length: i64,
    /// Whether its last row was written as the end of a run. That is a guess, made because correcting a row is slow: a
    /// run that has already spanned two blocks is expected to go on.
    is_ended: bool,
}

pub struct Chain<S> {
    head: Head,
    sink: S,
    /// Whether the next row must hold its own `prev`, because the row before it may be purged or pruned.
    needs_prev: bool,
    run: OpenRun,
    salts: Vec<Salt>,
    scratch: Vec<u8>,
}

impl<S: Sink> Chain<S> {
    pub fn new(head: Head, sink: S) -> Self {
        Self { head, sink, needs_prev: true, run: OpenRun::default(), salts: Vec::new(), scratch: Vec::new() }
    }

    pub const fn head(&self) -> &Head {
        &self.head
    }

    fn salt(&mut self) -> Salt {
        if self.salts.is_empty() {
            self.salts.resize(SALTS, Salt::default());
            S::random_bytes(self.salts.as_flattened_mut());
        }
        self.salts.pop().expect("it was just filled")
    }

    /// Ends the open run or continues it, and returns how many entries the next one follows in its run.
    fn settle_run(&mut self, continues: bool) -> i64 {
        let length = std::mem::take(&mut self.run.length);
        if length > 0 && self.run.is_ended == continues {
            self.sink.set_last_run((!continues).then_some(length));
        }
        if continues { length } else { 0 }
    }

    /// Appends entries of one origin. Each one's time is `ts` plus its offset.
    pub fn append<'a>(&mut self, origin: Origin, ts: i64, changes: impl Iterator<Item = Change<'a>>) {
        let (utf8, mut changes) = (origin.in_utf8::<S::Encoding>(), changes.peekable());
        let Some(first) = changes.peek() else { return };
        origin.write_run_subject(first, &mut self.scratch);
        let mut run = self.settle_run(self.scratch == self.run.subject);
        let has_continued = run > 0;
        let is_event = origin.model == event::MODEL.as_bytes();
        while let Some(change) = changes.next() {
            let (seq, ts, prev) = (self.head.seq + 1, ts + change.offset, self.head.hash);
            let salt = if origin.has_body(&change) { self.salt() } else { IDLE_SALT };
            let seal = Seal { seq, ts, chain: &self.head.chain, prev, salt: Ok(salt) };
            let hash = utf8.with_entry::<S::Encoding, _>(&change, &seal, |entry| entry.seal(&mut self.scratch));
            let transient = !self.head.kept && !origin.is_always_kept(&change);
            run += 1;
            let is_full = transient || is_event || run == MAX_RUN;
            let ends_run = is_full || changes.peek().map_or(!has_continued, |next| next.method != change.method);
            if !is_full && changes.peek().is_none() {
                origin.write_run_subject(&change, &mut self.run.subject);
                (self.run.length, self.run.is_ended) = (run, ends_run);
            }
            let columns = Columns {
                seq,
                ts,
                record: origin.record::<S::Encoding>(change.res_id),
                old_record: origin.record::<S::Encoding>(change.old_res_id),
                run: ends_run.then(|| std::mem::take(&mut run)),
                transient: transient.then_some(true),
                prev: (self.needs_prev || transient).then_some(&prev),
                hash: &hash,
                salt: Some(&salt),
                digests: [None; 2],
                change,
            };
            self.sink.push(&origin, &columns);
            (self.head.seq, self.head.hash, self.needs_prev) = (seq, hash, transient);
            if is_event {
                self.head.kept = origin.keeping(&change).unwrap_or(self.head.kept);
                self.head.checkpoint_at = if origin.is_event(event::CHECKPOINT) { ts } else { self.head.checkpoint_at };
            }
        }
        self.head.tx_ts = origin.tx_ts;
    }

    pub fn close(mut self) -> (Head, S) {
        self.settle_run(false);
        (self.head, self.sink)
    }
}
