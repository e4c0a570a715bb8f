//! Delivery: feeds each lane the entries that are durable, and stores how far it has got.

mod pruning;

use std::cell::RefCell;
use std::collections::{BTreeSet, VecDeque};
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use audit_backends::{Assurance, Backend, Batch, Config};
use audit_settings::Settings;
use audit_store::{Head, now};
use audit_worker::cursor::Cursor;
use audit_worker::lane::News;
use audit_worker::lanes::Lanes;

use self::pruning::Pruning;
pub use self::pruning::keep_skipped;
use crate::pg::{Snapshot, background, error, transaction, wal};
use crate::store::entry::Database;
use crate::store::sealed::{self, IfDamaged};
use crate::store::{Cursors, Tables};

const BATCH_BYTES: usize = 4 << 20;

pub struct Delivery {
    pub lanes: Lanes,
    /// Whether the lanes may not be what the settings ask for.
    pub must_follow: bool,
    /// The sealer's own trouble, for `audit.status`.
    pub sealer_error: Option<String>,
    /// The ranges of `seq` that were passed over because their segment is damaged, and that no entry tells of yet.
    pub skipped: RefCell<BTreeSet<(i64, i64)>>,
    /// When the lanes were last asked what they want.
    pub fed_at: i64,
    tables: Tables,
    stored: Cursors,
    /// The last `seq` that no crash or failover can take back.
    durable: i64,
    /// Later ones, each with the WAL position at which it becomes durable.
    committed: VecDeque<(i64, u64)>,
    pruning: Pruning,
    /// Couriers write to one end to wake the worker, which waits on the other.
    pipe: (Arc<UnixStream>, UnixStream),
}

fn pipe() -> std::io::Result<(Arc<UnixStream>, UnixStream)> {
    let (writer, reader) = UnixStream::pair()?;
    writer.set_nonblocking(true)?;
    reader.set_nonblocking(true)?;
    Ok((Arc::new(writer), reader))
}

fn out_of_resources(attempt: &str, cause: &std::io::Error) -> ! {
    error!(ERRCODE_INSUFFICIENT_RESOURCES, "could not {attempt}: {cause}").raise()
}

impl Delivery {
    /// In a transaction that holds the chain's lock.
    pub fn load(tables: &Tables, head: &Head) -> Self {
        let stored = Cursors::load(tables);
        Self {
            lanes: Lanes::new(stored.iter()),
            must_follow: true,
            sealer_error: None,
            skipped: RefCell::default(),
            fed_at: 0,
            tables: *tables,
            stored,
            durable: 0,
            committed: VecDeque::new(),
            pruning: Pruning::load(head.seq),
            pipe: pipe().unwrap_or_else(|cause| out_of_resources("make a socket", &cause)),
        }
    }

    pub fn socket(&self) -> RawFd {
        self.pipe.1.as_raw_fd()
    }

    /// In the transaction that has sealed the `replay` entry.
    pub fn replay(&mut self, backend: &'static Backend, from_seq: i64) {
        if backend.assurance == Assurance::Whole {
            // After a replay, the cursor no longer proves that the backend has had those entries.
            self.pruning.awaiting_whole.clear();
        }
        keep_skipped(self.lanes.replay(backend, from_seq));
    }

    /// Brings the lanes in line with the settings. Every entry that changed them must be sealed by `changed_at`.
    pub fn follow(&mut self, settings: &Settings, head: &Head, changed_at: i64) {
        self.lanes.follow(settings, &head.chain, changed_at, || {
            let mut before_oldest = head.seq;
            sealed::scan(
                &self.tables,
                &head.chain,
                (1, head.seq),
                &Snapshot::latest(),
                IfDamaged::Skip(&mut self.skipped.borrow_mut()),
                |oldest| {
                    before_oldest = oldest.columns.seq - 1;
                    false
                },
            );
            before_oldest
        });
        self.must_follow = false;
    }

    /// Takes in the couriers' reports, and tells whether any entry was delivered.
    pub fn collect(&mut self) -> bool {
        while (&self.pipe.1).read(&mut [0; 256]).is_ok_and(|length| length > 0) {}
        let mut news = News::default();
        self.lanes.0.iter_mut().for_each(|lane| lane.collect(&mut news));
        self.lanes.settle();
        for (name, error) in news.failures {
            error!(ERRCODE_IO_ERROR, "audit could not deliver to backend \"{name}\": {error}")
                .detail("The entries wait in the database.")
                .warn();
        }
        for (name, seq, why) in news.first_withheld {
            error!(ERRCODE_WARNING, "audit sent entry {seq} to backend \"{name}\" without its values")
                .detail(format!("Only this entry kept failing: {why}. No other such entry is named for a minute."))
                .hint(format!("Once the endpoint takes it, call audit_replay('{name}', {seq})."))
                .warn();
        }
        for (name, warning) in news.warnings {
            error!(ERRCODE_WARNING, "audit backend \"{name}\": {warning}").warn();
        }
        self.pruning.withheld.extend(news.withheld);
        news.has_delivered
    }

    /// Notes that entries up to `head` are durable once this process's last commit is.
    pub fn sealed(&mut self, head: &Head, has_transient: bool) {
        if has_transient {
            self.pruning.last_transient = head.seq;
        }
        // The queue grows while a synchronous standby is down. The newest position covers those that are dropped.
        self.committed.truncate(100);
        self.committed.push_back((head.seq, wal::last_commit()));
    }

    /// Feeds the couriers. Returns whether some lane is waiting for a synchronous standby.
    pub fn feed(&mut self, head: &Head) -> bool {
        self.fed_at = now();
        let is_wanted = |lanes: &Lanes, seq| lanes.0.iter().any(|lane| lane.wants(seq).is_some());
        if !is_wanted(&self.lanes, head.seq) {
            return false;
        }
        if self.committed.back().map_or(self.durable, |&(seq, _)| seq) < head.seq {
            // An earlier worker sealed them, at an unknown WAL position. An empty commit gives us a later one.
            transaction::run(transaction::id);
            self.sealed(head, false);
        }
        self.committed.back().into_iter().for_each(|&(_, position)| wal::flush(position));
        while let Some((seq, _)) = self.committed.pop_front_if(|&mut (_, position)| wal::is_replicated(position)) {
            self.durable = seq;
        }
        if is_wanted(&self.lanes, self.durable) {
            let writer = self.pipe.0.clone();
            // If the socket is full, the worker has been woken already.
            let wake = move || _ = (&*writer).write(&[0]);
            let start =
                |config: &Config, from, pace| background::without_signals(|| config.start(from, pace, wake.clone()));
            let read = |range| {
                let mut batch = Batch::default();
                sealed::scan(
                    &self.tables,
                    &head.chain,
                    range,
                    &Snapshot::latest(),
                    IfDamaged::Skip(&mut self.skipped.borrow_mut()),
                    |stored| {
                        batch.push(stored.columns.seq, stored.hash(), |out| stored.write_line::<Database>(out));
                        batch.bytes() < BATCH_BYTES
                    },
                );
                batch
            };
            let outcome =
                transaction::run(|| self.lanes.0.iter_mut().try_for_each(|it| it.feed(self.durable, read, start)));
            outcome.unwrap_or_else(|cause| out_of_resources("start a thread", &cause));
        }
        self.durable < head.seq
    }

    fn cursors(&self) -> Vec<Cursor> {
        let stuck = self.lanes.stuck(self.pruning.last_transient);
        let stuck =
            stuck.map(|it| format!("entries stay in the database until backend \"{}\" has had them", it.name()));
        let errors: Vec<_> = self.sealer_error.iter().cloned().chain(stuck).collect();
        let sealer = (!errors.is_empty()).then(|| Cursor::of_sealer(errors.join("; ")));
        self.lanes.0.iter().map(|lane| lane.cursor.clone()).chain(sealer).collect()
    }

    /// The last entry that may be pruned. None may while a backend that is on could be without its lane.
    fn prunable(&self) -> Option<i64> {
        self.pruning.bound(&self.lanes).filter(|_| !self.must_follow)
    }

    pub fn has_unstored(&self) -> bool {
        !self.stored.are(&self.cursors()) || self.prunable().is_some()
    }

    /// Stores the cursors, and prunes.
    pub fn store(&mut self) {
        self.pruning.keep_withheld(&self.lanes);
        if let Some(bound) = self.prunable() {
            self.pruning.prune_up_to(bound);
        }
        self.stored.store(&self.tables, self.cursors());
    }
}
