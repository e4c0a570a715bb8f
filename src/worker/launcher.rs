//! The launcher: gives a worker to each database that is due, the one that has waited longest first.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;

use audit_store::now;

use crate::pg::background::{self, Child};
use crate::pg::{self, Datum, Oid, database, error, process, transaction};
use crate::settings;
use crate::shmem::{NEVER, STARTING, Signals, Slot, signals};

/// The wait before a worker that was ended, or could not be started, is tried again.
const RETRY_MICROS: i64 = 500_000;

/// How long a worker has to leave a database that a command is waiting for.
const GRACE_MICROS: i64 = 1_500_000;

struct Launcher {
    signals: &'static Signals,
    children: BTreeMap<usize, Child>,
    /// When each database that has no worker needs one.
    due: BTreeMap<u32, i64>,
    /// The slots whose workers should have left by these times.
    deadlines: BTreeMap<usize, i64>,
    max_workers: usize,
}

#[unsafe(no_mangle)]
extern "C-unwind" fn audit_launcher(_: Datum) {
    pg::boundary(|| {
        background::connect(None);
        let signals = signals().expect("the library was preloaded");
        signals.launcher.attach();
        let (children, due, deadlines) = Default::default();
        let mut launcher = Launcher { signals, children, due, deadlines, max_workers: 0 };
        launcher.configure();
        loop {
            let next = launcher.round().min(launcher.evict());
            process::wait(next.saturating_sub(now()), None);
            if background::reload_config(false) {
                signals.slots.iter().for_each(|slot| slot.must_reload.store(true, SeqCst));
                launcher.configure();
            }
        }
    });
}

impl Launcher {
    /// Reads the settings, and asks for a worker in every database, since each may have a config change to record.
    fn configure(&mut self) {
        settings::log_problems();
        self.max_workers = settings::higher().number("max_workers") as usize;
        self.request_all();
    }

    fn request_all(&mut self) {
        for database in transaction::run(database::all).into_iter().filter(|it| it.allows_connections) {
            self.request(database.oid.to_u32(), now());
        }
    }

    fn request(&mut self, database: u32, time: i64) {
        let due = self.due.entry(database).or_insert(time);
        *due = time.min(*due);
    }

    /// Takes back the slots whose workers have gone, also those that an earlier launcher started.
    fn reap(&mut self) {
        self.children.retain(|_, child| !child.has_ended());
        for (at, slot) in self.signals.slots.iter().enumerate() {
            let has_gone = !self.children.contains_key(&at)
                && matches!(slot.pid.compare_exchange(STARTING, 0, SeqCst, SeqCst), Ok(_) | Err(0));
            if has_gone && let database @ 1.. = slot.database.swap(0, SeqCst) {
                match slot.due.load(SeqCst) {
                    0 => self.request(database, now() + RETRY_MICROS),
                    _ if slot.woken.load(SeqCst) => self.request(database, now()),
                    NEVER => {}
                    due => self.request(database, due.max(now())),
                }
            }
        }
    }

    /// Ends workers that are too deep in a seal, or in a wait for a lock, to notice that they are being evicted.
    /// Returns when to look again.
    fn evict(&mut self) -> i64 {
        let (signals, now) = (self.signals, now());
        let is_evicted = |at: &&usize| signals.eviction_of(signals.slots[**at].database.load(SeqCst)) == Some(false);
        let deadline = |&at: &usize| (at, self.deadlines.get(&at).copied().unwrap_or(now + GRACE_MICROS));
        self.deadlines = self.children.keys().filter(is_evicted).map(deadline).collect();
        self.deadlines.iter().filter(|&(_, &time)| time <= now).for_each(|(at, _)| self.children[at].terminate());
        self.deadlines.values().copied().filter(|&time| time > now).min().unwrap_or(NEVER)
    }

    fn start(&mut self, index: usize, slot: &Slot, database: u32) -> bool {
        if slot.done_in.load(SeqCst) != database {
            slot.done_in.store(0, SeqCst);
            slot.done.store(0, SeqCst);
        }
        self.signals.dirty_pages.provide(database, |other| self.signals.slot_of(other.into()).is_some());
        slot.due.store(0, SeqCst);
        slot.must_reload.store(false, SeqCst);
        slot.asked.store(0, SeqCst);
        slot.pid.store(STARTING, SeqCst);
        slot.database.store(database, SeqCst);
        let child = Child::start("audit worker", "audit_worker", index);
        let was_starved = self.signals.starved.swap(child.is_none(), SeqCst);
        let Some(child) = child else {
            if !was_starved {
                error!(ERRCODE_CONFIGURATION_LIMIT_EXCEEDED, "audit could not start a worker")
                    .hint("Raise max_worker_processes.")
                    .warn();
            }
            slot.pid.store(0, SeqCst);
            slot.database.store(0, SeqCst);
            return false;
        };
        self.children.insert(index, child);
        true
    }

    /// Returns when the next round is due.
    fn round(&mut self) -> i64 {
        let signals = self.signals;
        self.reap();
        match signals.take_requests() {
            Some(requests) => requests.into_iter().for_each(|database| self.request(database, now())),
            None => self.request_all(),
        }
        let now = now();
        let mut ready: Vec<_> =
            self.due.iter().filter(|&(_, &due)| due <= now).map(|(&oid, &due)| (due, oid)).collect();
        if !ready.is_empty() {
            let existing: Vec<_> = transaction::run(database::all).iter().map(|it| it.oid.to_u32()).collect();
            self.due.retain(|oid, _| existing.contains(oid));
            ready.retain(|(_, oid)| existing.contains(oid));
            signals.notices.waiting(|oid| !existing.contains(&oid)).into_iter().for_each(|cell| cell.free());
        }
        ready.sort_unstable();
        let (mut crowded, mut next, mut waiting) = (false, NEVER, Vec::new());
        for (due, database) in ready {
            let is_used = |slot: &Slot| slot.database.load(SeqCst) != 0;
            let eviction = signals.eviction_of(database);
            let has_room =
                eviction == Some(true) || signals.slots.iter().filter(|slot| is_used(slot)).count() < self.max_workers;
            // The slot that has been free longest, so that a flush has time to see what the last worker finished.
            let free = signals.slots.iter().enumerate().filter(|(_, slot)| !is_used(slot));
            let free = free.min_by_key(|(_, slot)| slot.done.load(SeqCst));
            if signals.slot_of(Oid::from(database)).is_some() {
                self.due.remove(&database);
                signals.wake(Oid::from(database));
            } else if eviction == Some(false) {
                continue;
            } else if let Some((index, slot)) = free.filter(|_| has_room) {
                if self.start(index, slot, database) {
                    self.due.remove(&database);
                } else {
                    // It keeps its place in the queue. Nothing tells us when another extension's process ends.
                    (crowded, next) = (true, now + RETRY_MICROS);
                    break;
                }
            } else {
                crowded = true;
                waiting.push((database, due));
            }
        }
        for (at, (database, since)) in signals.waiting.iter().enumerate() {
            let (oid, due) = waiting.get(at).copied().unwrap_or((0, NEVER));
            since.store(due, SeqCst);
            database.store(oid, SeqCst);
        }
        if !signals.crowded.swap(crowded, SeqCst) && crowded {
            signals.slots.iter().filter(|slot| slot.database.load(SeqCst) != 0).for_each(|slot| slot.latch.set());
        }
        self.due.values().copied().filter(|&due| due > now).fold(next, i64::min)
    }
}
