//! The shared memory through which writers, the launcher and workers signal each other.
//!
//! It holds only atomics and no lock, so a commit never waits on it. Nothing in it has to survive: after a crash the
//! launcher visits every database, and its first worker reads all of `audit.pending`.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicI64, AtomicU32, AtomicU64};

use super::ledger::Ledgers;
use super::notice::Notices;
use crate::pg::Oid;
use crate::pg::shared::{self, Bell, Shareable};

/// Two more than `max_workers` can be, for databases that are about to be dropped.
const SLOTS: usize = 32;

/// The `pid` of a slot whose worker has been asked for and has not yet come.
pub const STARTING: i32 = -1;
/// The `due` of a database that needs no worker until something is written.
pub const NEVER: i64 = i64::MAX;

pub struct Board {
    pub launcher: Bell,
    /// Databases that have work and no worker. When there is no room, all count as asking.
    requests: [AtomicU32; 256],
    all_requested: AtomicBool,
    /// Whether a database is waiting for a slot.
    pub crowded: AtomicBool,
    /// Whether `max_worker_processes` kept the last worker from starting.
    pub starved: AtomicBool,
    /// Counts calls of `audit_flush`.
    pub tickets: AtomicU64,
    pub slots: [Slot; SLOTS],
    pub ledgers: Ledgers,
    pub holds: [Hold; 64],
    pub notices: Notices,
}

// SAFETY: it is made of atomics.
unsafe impl Shareable for Board {}

/// A worker's place. The launcher gives it out, and takes it back when the worker has gone.
pub struct Slot {
    /// Zero while it is free.
    pub database: AtomicU32,
    pub pid: AtomicI32,
    pub bell: Bell,
    /// Set by a commit, and cleared before the worker looks.
    pub woken: AtomicBool,
    /// When the database next needs a worker, as the last one left it. Zero if that one did not leave by choice.
    pub due: AtomicI64,
    /// The last ticket that is being waited for.
    pub asked: AtomicU64,
    /// The last ticket whose entries have all been delivered, and in which database. They outlast the worker.
    pub done: AtomicU64,
    pub done_in: AtomicU32,
}

/// A session's claim that a database must have no worker, or must have one at once.
pub struct Hold {
    pub pid: AtomicI32,
    pub database: AtomicU32,
    pub draining: AtomicBool,
    pub subtransaction: AtomicU32,
}

pub fn reserve() {
    shared::reserve::<Board>();
}

/// `None` unless the library was preloaded.
#[inline]
pub fn board() -> Option<&'static Board> {
    // SAFETY: it is the type that `reserve` gave.
    unsafe { shared::get() }
}

impl Board {
    #[inline]
    pub fn slot_of(&self, database: Oid) -> Option<&Slot> {
        self.slots.iter().find(|slot| slot.database.load(SeqCst) == database.to_u32())
    }

    /// Sees to it that a worker looks at the database after now.
    pub fn wake(&self, database: Oid) {
        if let Some(slot) = self.slot_of(database) {
            if !slot.woken.swap(true, SeqCst) {
                slot.bell.ring();
            }
            // The launcher reads `woken` after it frees a slot, so one of us sees what the other did.
            if slot.database.load(SeqCst) == database.to_u32() {
                return;
            }
        }
        for request in &self.requests {
            match request.compare_exchange(0, database.to_u32(), SeqCst, SeqCst) {
                Ok(_) => return self.launcher.ring(),
                Err(other) if other == database.to_u32() => return,
                Err(_) => {}
            }
        }
        self.all_requested.store(true, SeqCst);
        self.launcher.ring();
    }

    /// The databases that have asked, or `None` for all.
    pub fn take_requests(&self) -> Option<Vec<u32>> {
        let requests = self.requests.iter().map(|request| request.swap(0, SeqCst)).filter(|&oid| oid != 0).collect();
        (!self.all_requested.swap(false, SeqCst)).then_some(requests)
    }

    /// Whether a session holds the database, and if so whether all that do are still draining it.
    pub fn hold_on(&self, database: u32) -> Option<bool> {
        let holds = self.holds.iter().filter(|hold| hold.database.load(SeqCst) == database);
        holds.map(|hold| hold.draining.load(SeqCst)).reduce(|a, b| a && b)
    }
}

impl Slot {
    /// Tells all who hold this ticket or an earlier one that their wait is over.
    pub fn finish(&self, ticket: u64) {
        self.done_in.store(self.database.load(SeqCst), SeqCst);
        self.done.store(ticket, SeqCst);
    }
}
