//! The shared memory through which writers, the launcher and workers signal each other.
//!
//! It holds only atomics and no lock, so a commit never waits on it. Nothing in it has to survive: after a crash the
//! launcher visits every database, and its first worker reads all of `audit.pending`.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64};
use std::time::{Duration, Instant};

use audit_worker::dirty_pages::Maps;
use audit_worker::notices::Notices;

use super::facts::Facts;
use super::verdicts::Verdicts;
use crate::pg::shared::{self, Latch, Shareable};
use crate::pg::{Oid, process};

/// Two more than `max_workers` can be, for databases that are about to be dropped.
const SLOTS: usize = 32;

/// The `pid` of a slot whose worker has been asked for and has not yet come.
pub const STARTING: i32 = -1;
/// The `due` of a database that needs no worker until something is written.
pub const NEVER: i64 = i64::MAX;

const MAX_FLUSH_PAUSE_MICROS: i64 = 20_000;

pub struct Signals {
    pub launcher: Latch,
    /// Databases that have work and no worker. If the list is full, `all_requested` asks for every database.
    requests: [AtomicU32; 256],
    all_requested: AtomicBool,
    /// Whether a database is waiting for a slot.
    pub crowded: AtomicBool,
    /// The databases that have waited longest for one, each with the time from which it has.
    pub waiting: [(AtomicU32, AtomicI64); 256],
    /// Whether `max_worker_processes` kept the last worker from starting.
    pub starved: AtomicBool,
    /// Counts calls of `audit_flush`. Each call's number is its ticket.
    pub tickets: AtomicU64,
    pub slots: [Slot; SLOTS],
    pub dirty_pages: Maps,
    pub evictions: [Eviction; 64],
    pub notices: Notices,
    pub facts: Facts,
    pub verdicts: Verdicts,
    /// The process that runs scheduled checks, and its database. There is at most one, or else they are zero.
    pub checker: (AtomicI32, AtomicU32),
}

// SAFETY: it is made of atomics.
unsafe impl Shareable for Signals {}

/// A worker's place. The launcher gives it out, and takes it back when the worker has gone.
pub struct Slot {
    /// Zero while it is free.
    pub database: AtomicU32,
    pub pid: AtomicI32,
    pub latch: Latch,
    /// Set by a commit, and cleared before the worker looks.
    pub woken: AtomicBool,
    /// Set by the launcher when the config file has been reloaded. The server drops the signal of a process that is
    /// still starting.
    pub must_reload: AtomicBool,
    /// When the database next needs a worker, as the last one left it. Zero if that one did not leave by choice.
    pub due: AtomicI64,
    /// The last ticket that is being waited for.
    pub asked: AtomicU64,
    /// The last ticket whose entries have all been delivered, and in which database. They outlast the worker.
    pub done: AtomicU64,
    pub done_in: AtomicU32,
}

/// A connection's demand that a database's worker leave. While `draining`, it must first deliver what it has.
pub struct Eviction {
    pub pid: AtomicI32,
    pub database: AtomicU32,
    pub draining: AtomicBool,
    pub subtransaction: AtomicU32,
}

pub fn reserve() {
    shared::reserve::<Signals>();
}

/// `None` unless the library was preloaded.
#[inline]
pub fn signals() -> Option<&'static Signals> {
    // SAFETY: it is the type that `reserve` gave.
    unsafe { shared::get() }
}

impl Signals {
    #[inline]
    pub fn slot_of(&self, database: Oid) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.database.load(SeqCst) == database.to_u32())
    }

    /// Sees to it that a worker looks at the database after now.
    pub fn wake(&self, database: Oid) {
        if let Some(slot) = self.slot_of(database) {
            if !slot.woken.swap(true, SeqCst) {
                slot.latch.set();
            }
            // The launcher reads `woken` after it frees a slot, so one of us sees what the other did.
            if slot.database.load(SeqCst) == database.to_u32() {
                return;
            }
        }
        for request in &self.requests {
            match request.compare_exchange(0, database.to_u32(), SeqCst, SeqCst) {
                Ok(_) => return self.launcher.set(),
                Err(other) if other == database.to_u32() => return,
                Err(_) => {}
            }
        }
        self.all_requested.store(true, SeqCst);
        self.launcher.set();
    }

    /// Waits until a worker has delivered all that had committed when this was called.
    pub fn flush(&self, database: Oid, timeout: Duration) -> bool {
        let (ticket, start) = (self.tickets.fetch_add(1, SeqCst) + 1, Instant::now());
        let is_done = |slot: &Slot| {
            let is_ours = || slot.done_in.load(SeqCst) == database.to_u32();
            is_ours() && slot.done.load(SeqCst) >= ticket && is_ours()
        };
        loop {
            match self.slot_of(database) {
                Some(slot) if slot.asked.fetch_max(ticket, SeqCst) < ticket => slot.latch.set(),
                Some(_) => {}
                None => self.wake(database),
            }
            process::wait((start.elapsed().as_micros() as i64 / 8).clamp(1000, MAX_FLUSH_PAUSE_MICROS), None);
            if self.slots.iter().any(is_done) {
                return true;
            } else if start.elapsed() >= timeout {
                return false;
            }
        }
    }

    /// The databases that have asked, or `None` for all.
    pub fn take_requests(&self) -> Option<Vec<u32>> {
        let requests = self.requests.iter().map(|request| request.swap(0, SeqCst)).filter(|&oid| oid != 0).collect();
        (!self.all_requested.swap(false, SeqCst)).then_some(requests)
    }

    /// `None` unless some connection evicts the database's worker. `Some(true)` if all that do are still draining.
    pub fn eviction_of(&self, database: u32) -> Option<bool> {
        let own = self.evictions.iter().filter(|it| it.database.load(SeqCst) == database);
        own.map(|it| it.draining.load(SeqCst)).reduce(|a, b| a && b)
    }
}

impl Slot {
    /// Ends the wait of each `audit_flush` that has this ticket or an earlier one.
    pub fn finish(&self, ticket: u64) {
        self.done_in.store(self.database.load(SeqCst), SeqCst);
        self.done.store(ticket, SeqCst);
    }
}
