//! Adds entries to the end of the chain.

use audit_entry::{IDLE_SALT, Salt, event};

use crate::pg::table::{Loader, Table, Tid};
use crate::pg::transaction::Snapshot;
use crate::pg::{self, Code, Error};
use crate::trail::Tables;
use crate::trail::entry::{Columns, Origin, Seal};
use crate::trail::head::Head;
use crate::trail::pending::Change;

/// Salts are drawn this many at a time.
const SALTS: usize = 256;

/// The longest run. The SQL that searches the log relies on it.
const MAX_RUN: i64 = 1000;

/// The last run, while the next block may continue it. Small transactions then share their rows in the indexes, as
/// the rows of a large one do.
#[derive(Default)]
struct OpenRun {
    subject: Vec<u8>,
    /// Zero if no run is open.
    length: i64,
    /// Whether its last row was made as the end of a run. That is a guess, since changing a row is dear: a run that
    /// one block has continued is taken to go on.
    is_ended: bool,
}

pub struct Chain {
    tables: Tables,
    head: Head,
    /// Opened with the first entry, so that a round with none takes no transaction id.
    loader: Option<Loader>,
    /// Whether the next row must hold its own `prev`, because the row before it may be removed unseen by us.
    needs_prev: bool,
    run: OpenRun,
    salts: Vec<Salt>,
    scratch: Vec<u8>,
}

impl Chain {
    pub(super) fn open(tables: &Tables, hint: Option<Tid>) -> Self {
        let Some(head) = Head::load(tables, &Snapshot::latest(), hint) else {
            Error::new(Code::ERRCODE_DATA_CORRUPTED, "table \"audit.head\" is empty, so nothing can be sealed")
                .hint("If a restore was cut short, restore again into an empty database.")
                .raise();
        };
        Self {
            tables: *tables,
            head,
            loader: None,
            needs_prev: true,
            run: OpenRun::default(),
            salts: Vec::new(),
            scratch: Vec::new(),
        }
    }

    pub const fn head(&self) -> &Head {
        &self.head
    }

    fn salt(&mut self) -> Salt {
        if self.salts.is_empty() {
            self.salts.resize(SALTS, Salt::default());
            pg::random_bytes(self.salts.as_flattened_mut());
        }
        self.salts.pop().expect("it was just filled")
    }

    /// Ends the open run or continues it, and returns how many entries the next one follows in its run.
    fn settle_run(&mut self, continues: bool) -> i64 {
        let length = std::mem::take(&mut self.run.length);
        if let Some(loader) = self.loader.as_mut().filter(|_| length > 0 && self.run.is_ended == continues) {
            loader.set_in_last(Columns::RUN, (!continues).then_some(length));
        }
        if continues { length } else { 0 }
    }

    /// Appends entries of one origin. Each one's time is `ts` plus its offset.
    pub fn append<'a>(&mut self, origin: Origin, ts: i64, changes: impl Iterator<Item = Change<'a>>) {
        let (utf8, mut changes) = (origin.in_utf8(), changes.peekable());
        let Some(first) = changes.peek() else { return };
        origin.write_run_subject(first, &mut self.scratch);
        let mut run = self.settle_run(self.scratch == self.run.subject);
        let has_continued = run > 0;
        let is_event = origin.model == event::MODEL.as_bytes();
        while let Some(change) = changes.next() {
            let (seq, ts, prev) = (self.head.seq + 1, ts + change.offset, self.head.hash);
            let salt = if origin.has_body(&change) { self.salt() } else { IDLE_SALT };
            let seal = Seal { seq, ts, chain: &self.head.chain, prev, salt: Ok(salt) };
            let hash = utf8.with_entry(&change, &seal, |entry| entry.seal(&mut self.scratch));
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
                record: origin.record(change.res_id),
                old_record: origin.record(change.old_res_id),
                run: ends_run.then(|| std::mem::take(&mut run)),
                transient: transient.then_some(true),
                prev: (self.needs_prev || transient).then_some(&prev),
                hash: &hash,
                salt: Some(&salt),
                digests: [None; 2],
                change,
            };
            columns.push(&origin, self.loader.get_or_insert_with(|| Loader::new(Table::write(self.tables.entry))));
            (self.head.seq, self.head.hash, self.needs_prev) = (seq, hash, transient);
            if is_event {
                self.head.kept = origin.keeping(&change).unwrap_or(self.head.kept);
                self.head.checkpoint_at = if origin.is_event(event::CHECKPOINT) { ts } else { self.head.checkpoint_at };
            }
        }
        self.head.tx_ts = origin.tx_ts;
    }

    pub(super) fn close(mut self) -> Head {
        self.settle_run(false);
        if let Some(loader) = self.loader {
            loader.finish();
            self.head.store(&self.tables);
        }
        pg::transaction::next_command();
        self.head
    }
}
