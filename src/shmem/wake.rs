//! How a connection tells the workers that there is work.

use std::sync::atomic::Ordering::SeqCst;

use audit_store::now;

use super::signals::signals;
use crate::pg::{LocalCell, Oid, error, process};

static WAKES_OWN: LocalCell<bool> = LocalCell::new(false);
static WAKES_OTHER: LocalCell<Option<Oid>> = LocalCell::new(None);

pub fn is_available() -> bool {
    signals().is_some()
}

/// Warns once in a connection.
pub fn warn_unless_preloaded() {
    static HAS_WARNED: LocalCell<bool> = LocalCell::new(false);
    if !is_available() && !HAS_WARNED.replace(true) {
        error!(ERRCODE_WARNING, "audit is not in shared_preload_libraries")
            .detail("Changes are recorded, but nothing is delivered, and only audit_flush() seals.")
            .hint("Add it there, and restart the server.")
            .warn();
    }
}

/// Why a database that has work may be getting no worker.
pub fn shortage() -> Option<String> {
    let signals = signals().filter(|signals| signals.slot_of(process::database()).is_none())?;
    if signals.starved.load(SeqCst) {
        return Some("no worker can start, because max_worker_processes is too low".into());
    }
    let (_, since) = signals.waiting.iter().find(|(oid, _)| oid.load(SeqCst) == process::database().to_u32())?;
    let seconds = now().saturating_sub(since.load(SeqCst)) / 1_000_000;
    (seconds > 0).then(|| {
        format!("it has waited {seconds} s for a worker, since other databases have them all; raise max_workers")
    })
}

/// Tells the worker of a page of `audit.pending` that this transaction has written to.
#[inline]
pub fn mark_page(page: u32) {
    if let Some(pages) = signals().and_then(|signals| signals.dirty_pages.of(process::database().to_u32())) {
        pages.mark(page);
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
    if let Some(pages) = signals().and_then(|signals| signals.dirty_pages.of(database.to_u32())) {
        pages.forget_handover();
    }
    signals().iter().for_each(|signals| signals.verdicts.forget(database.to_u32()));
    super::caches::withdraw_facts();
    wake_database_at_commit(database);
}

/// Wakes the workers after a commit. It neither waits nor raises, as a commit callback must not.
#[inline]
pub fn transaction_ended(committed: bool) {
    let databases = [WAKES_OWN.take().then(process::database), WAKES_OTHER.take()];
    let Some(signals) = signals() else { return };
    databases.into_iter().flatten().filter(|_| committed).for_each(|database| signals.wake(database));
}
