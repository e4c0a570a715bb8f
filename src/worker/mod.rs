//! The background processes, and how a session speaks to them.
//!
//! A launcher gives each database that has work a worker, up to `max_workers`. A worker seals, and feeds one courier
//! thread for each destination. It stays while no other database needs its slot.

mod arrival;
mod board;
mod delivery;
mod duties;
mod flush;
mod hold;
mod lane;
mod launcher;
mod ledger;
mod main_loop;
mod notice;
mod patrol;
mod release;
mod replay;
mod service;
mod turn;

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;

use self::board::board;
pub use self::hold::{make_way, rolled_back_to};
pub use self::notice::{report_refusal, report_server_refusal};
use crate::pg::{Local, Oid, background, process};

static WAKES_OWN: Local<Cell<bool>> = Local(Cell::new(false));
static WAKES_OTHER: Local<Cell<Option<Oid>>> = Local(Cell::new(None));

pub fn init() {
    board::reserve();
    // pg_upgrade starts both clusters, and counts on nothing else writing to either.
    if !process::is_upgrading() {
        background::keep_running("audit launcher", "audit_launcher");
    }
}

pub fn is_available() -> bool {
    board().is_some()
}

/// Why a database that has work may be getting no worker.
pub fn shortage() -> Option<String> {
    let is_starved =
        board().is_some_and(|board| board.starved.load(SeqCst) && board.slot_of(process::database()).is_none());
    is_starved.then(|| "no worker can start, because max_worker_processes is too low".into())
}

/// Tells the worker of a page of `audit.pending` that this transaction has written to.
#[inline]
pub fn captured_in(page: u32) {
    if let Some(ledger) = board().and_then(|board| board.ledgers.of(process::database())) {
        ledger.mark(page);
    }
    wake_at_commit();
}

#[inline]
pub fn wake_at_commit() {
    WAKES_OWN.set(true);
}

pub fn wake_database_at_commit(database: Oid) {
    WAKES_OTHER.set(Some(database));
}

/// A new database may hold a copy of a trail, and may have the OID of one that was dropped.
pub fn database_created(database: Oid) {
    if let Some(ledger) = board().and_then(|board| board.ledgers.of(database)) {
        ledger.forget_bearings();
    }
    wake_database_at_commit(database);
}

/// It neither waits nor raises.
#[inline]
pub fn transaction_ended(committed: bool) {
    let databases = [WAKES_OWN.take().then(process::database), WAKES_OTHER.take()];
    let Some(board) = board() else { return };
    hold::release(board);
    databases.into_iter().flatten().filter(|_| committed).for_each(|database| board.wake(database));
}
