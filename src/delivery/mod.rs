//! All of a database's lanes: which there should be, what they may send, and what is stored of their progress.

use std::collections::VecDeque;
use std::io::{Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use audit_backends::Config;
use audit_settings::{Backend, Record, Settings};

use super::lane::Lane;
use super::release::Release;
use super::replay;
use crate::pg::transaction::{self, Snapshot};
use crate::pg::{Code, Error, wal};
use crate::trail::cursor::{Cursor, Cursors, SEALER};
use crate::trail::head::Head;
use crate::trail::{self, Tables};

pub struct Delivery {
    pub lanes: Vec<Lane>,
    /// Whether the lanes may not be what the settings ask for.
    pub must_follow: bool,
    /// The sealer's own trouble, for `audit.status`.
    pub sealer_error: Option<String>,
    tables: Tables,
    stored: Cursors,
    /// The last `seq` that no crash or failover can take back.
    durable: i64,
    /// Later ones, each with the WAL position that makes it so.
    committed: VecDeque<(i64, u64)>,
    release: Release,
    /// What HTTP has taken without its values, since the cursors were last stored.
    withheld: Vec<i64>,
    /// Couriers write to one end to wake the worker, which waits on the other.
    pipe: (Arc<UnixStream>, UnixStream),
}

fn pipe() -> std::io::Result<(Arc<UnixStream>, UnixStream)> {
    let (writer, reader) = UnixStream::pair()?;
    writer.set_nonblocking(true)?;
    reader.set_nonblocking(true)?;
    Ok((Arc::new(writer), reader))
}

fn lanes(cursors: impl IntoIterator<Item = Cursor>) -> Vec<Lane> {
    cursors.into_iter().filter_map(|cursor| Some(Lane::new(Backend::find(&cursor.backend)?, cursor))).collect()
}

fn record_of(lane: &Lane) -> Record {
    serde_json::from_str(&lane.cursor.destination).unwrap_or_default()
}

fn recorded_config(lane: &Lane, settings: &Settings, chain: &str) -> Result<Config, String> {
    let then = settings.as_recorded(chain, &record_of(lane)).filter(|_| !lane.cursor.destination.is_empty());
    then.ok_or(String::new())?.config(lane.backend)
}

impl Delivery {
    /// In a transaction that holds the chain's lock.
    pub fn load(tables: &Tables, head: &Head) -> Self {
        let stored = Cursors::load(tables);
        let pipe = pipe().unwrap_or_else(|cause| {
            Error::new(Code::ERRCODE_INSUFFICIENT_RESOURCES, format!("could not make a socket: {cause}")).raise()
        });
        let (lanes, committed) = (lanes(stored.iter().cloned()), VecDeque::new());
        let (release, withheld) = (Release::load(head.seq), Vec::new());
        Self {
            lanes,
            must_follow: true,
            sealer_error: None,
            tables: *tables,
            stored,
            durable: 0,
            committed,
            release,
            withheld,
            pipe,
        }
    }

    pub fn socket(&self) -> RawFd {
        self.pipe.1.as_raw_fd()
    }

    fn own_lane(&self, backend: Backend) -> Option<usize> {
        self.lanes.iter().position(|lane| lane.backend == backend && lane.cursor.retired_at.is_none())
    }

    /// In the transaction that has sealed the `replay` entry.
    pub fn replay(&mut self, backend: Backend, from_seq: i64) {
        if backend == Backend::File {
            self.release.distrust_file();
        }
        let at = self.own_lane(backend);
        let mut cursors: Vec<_> = at.iter().map(|&at| self.lanes[at].cursor.clone()).collect();
        replay::apply(&mut cursors, backend, from_seq);
        match at {
            Some(at) => {
                self.lanes[at].cursor = cursors.remove(0);
                self.lanes[at].restart();
            }
            None => self.lanes.extend(lanes(cursors)),
        }
    }

    /// While [`Self::follow`] has to wait, lets a new worker's lanes run if it would neither move nor stop them.
    pub fn resume(&mut self, settings: &Settings, chain: &str) {
        for lane in self.lanes.iter_mut().filter(|lane| !lane.is_configured()) {
            let stays =
                settings.flag(lane.backend.switch()) && settings.is_same_place(chain, lane.backend, &record_of(lane));
            let config = match lane.is_enabled() {
                true if stays => settings.config(lane.backend),
                true => continue,
                false => recorded_config(lane, settings, chain),
            };
            if config.is_ok() {
                lane.configure(config);
            }
        }
    }

    /// Brings the lanes in line with the settings. Every entry that changed them must be sealed by `changed_at`, so that a
    /// destination which is given up still gets the entry that says so.
    pub fn follow(&mut self, settings: &Settings, head: &Head, changed_at: i64) {
        for lane in self.lanes.iter_mut().filter(|lane| !lane.is_configured()) {
            lane.configure(recorded_config(lane, settings, &head.chain));
        }
        for backend in Backend::ALL {
            let own = self.own_lane(backend);
            if !settings.flag(backend.switch()) {
                own.into_iter().for_each(|at| self.lanes[at].stop_at(changed_at));
                continue;
            }
            let is_there =
                |lane: &Lane| lane.backend == backend && settings.is_same_place(&head.chain, backend, &record_of(lane));
            let mut lane = own.map(|at| self.lanes.remove(at)).unwrap_or_else(|| self.new_lane(backend, head));
            if !is_there(&lane) {
                let former = lane.retire(changed_at);
                // Back at a destination that is still owed entries, its own cursor counts.
                lane = self.lanes.iter().position(is_there).map_or(lane, |at| self.lanes.remove(at));
                self.lanes.extend(Some(former).filter(Lane::can_run));
            }
            let cursor = &mut lane.cursor;
            (cursor.until_seq, cursor.stopped_at, cursor.retired_at) = (None, None, None);
            cursor.destination =
                serde_json::to_string(&settings.record_backend(&head.chain, backend)).unwrap_or_default();
            lane.configure(settings.config(backend));
            self.lanes.push(lane);
        }
        self.must_follow = false;
        self.settle();
    }

    fn new_lane(&self, backend: Backend, head: &Head) -> Lane {
        let mut delivered_seq = head.seq;
        trail::scan(&self.tables, &head.chain, (1, head.seq), &Snapshot::latest(), |oldest| {
            delivered_seq = oldest.columns.seq - 1;
            false
        });
        Lane::new(backend, Cursor { backend: backend.name().into(), delivered_seq, ..Cursor::default() })
    }

    fn settle(&mut self) {
        self.lanes.iter_mut().for_each(Lane::settle);
        self.lanes.retain(|lane| lane.cursor.retired_at.is_none() || lane.owes(i64::MAX));
    }

    /// Takes in the couriers' reports, and tells whether any entry has arrived.
    pub fn collect(&mut self) -> bool {
        while (&self.pipe.1).read(&mut [0; 256]).is_ok_and(|length| length > 0) {}
        let arrived = self.lanes.iter_mut().fold(false, |any, lane| lane.collect(&mut self.withheld) | any);
        self.settle();
        arrived
    }

    /// Notes that the transaction which this process has just committed made `head`, or came after the one that did.
    pub fn sealed(&mut self, head: &Head, has_transient: bool) {
        if has_transient {
            self.release.last_transient = head.seq;
        }
        // While a standby is away, a few marks are as good as many.
        self.committed.truncate(100);
        self.committed.push_back((head.seq, wal::last_commit()));
    }

    /// Feeds the couriers. Returns whether some lane is waiting for a synchronous standby.
    pub fn feed(&mut self, head: &Head) -> bool {
        let is_wanted = |lanes: &[Lane], seq| lanes.iter().any(|lane| lane.wants(seq).is_some());
        if !is_wanted(&self.lanes, head.seq) {
            return false;
        }
        if self.committed.back().map_or(self.durable, |&(seq, _)| seq) < head.seq {
            // An earlier worker sealed them. A commit of our own is later in the log than that one's.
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
            transaction::run(|| {
                self.lanes.iter_mut().for_each(|lane| lane.feed(&self.tables, &head.chain, self.durable, &wake))
            });
        }
        self.durable < head.seq
    }

    fn cursors(&self) -> Vec<Cursor> {
        let errors: Vec<_> = self.sealer_error.iter().cloned().chain(self.release.obstacle(&self.lanes)).collect();
        let sealer = (!errors.is_empty()).then(|| errors.join("; ")).map(|error| Cursor {
            backend: SEALER.into(),
            last_error: Some(error),
            ..Cursor::default()
        });
        self.lanes.iter().map(|lane| lane.cursor.clone()).chain(sealer).collect()
    }

    /// The last entry that may leave the database. None may while a backend that is on could be without its lane.
    fn releasable(&self) -> Option<i64> {
        self.release.bound(&self.lanes).filter(|_| !self.must_follow)
    }

    pub fn has_unstored(&self) -> bool {
        !self.stored.are(&self.cursors()) || self.releasable().is_some()
    }

    /// Stores the cursors, and removes what was sealed with `backend_db` off and is now safe elsewhere.
    pub fn store(&mut self) {
        self.release.keep_withheld(&self.lanes, std::mem::take(&mut self.withheld));
        if let Some(bound) = self.releasable() {
            self.release.remove_up_to(bound);
        }
        self.stored.store(&self.tables, self.cursors());
    }
}
