//! A worker's service to one trail.
//!
//! - The lanes follow a change of the settings only after a seal that left no such change behind, so the entry that
//!   records it has its `seq` by then. Meanwhile the lanes that it does not affect go on, and nothing is pruned.
//! - An `audit_flush` returns only after a seal that began after its ticket was taken, and left nothing behind.
//! - A step that returns `None` has found the extension dropped, and the service ends.

mod round;
mod sealing;

use std::collections::VecDeque;

use audit_settings::Settings;
use audit_store::Head;
use audit_worker::dirty_pages::{DirtyPages, Handover};
use audit_worker::turn::Turn;

pub use self::round::Outlook;
use super::duties::Duties;
use crate::delivery::Delivery;
use crate::pg::{Lock, transaction};
use crate::seal::{Sealer, detect_copy, follow_pinned_backend_db};
use crate::settings;
use crate::shmem::{NEVER, Signals, Slot};
use crate::store::Tables;

const STATISTICS_MICROS: i64 = 1_000_000;

pub struct Service {
    signals: &'static Signals,
    slot: &'static Slot,
    dirty_pages: &'static DirtyPages,
    tables: Tables,
    settings: Settings,
    head: Head,
    sealer: Sealer,
    pub delivery: Delivery,
    duties: Duties,
    signing_error: Option<String>,
    /// Whether committed entries may be waiting, though no commit has said so.
    must_seal: bool,
    /// Whether to read all of `audit.pending`, and not only the dirty pages.
    must_scan: bool,
    /// The entry that records the last change of the settings, where this worker has sealed it.
    changed_at: Option<i64>,
    /// The last ticket that a finished seal began after.
    served: u64,
    /// Tickets, each with the last entry that it waits for.
    tickets: VecDeque<(u64, i64)>,
    turn: Turn,
    sealed_at: i64,
    /// When there was last something to seal.
    busy_at: i64,
    stored_at: i64,
    /// When statistics that have not been reported should be.
    report_at: i64,
}

/// Runs `body` in a transaction that holds the chain's lock. `None` if the extension was dropped in the meantime.
fn locked<T>(tables: &Tables, body: impl FnOnce() -> T) -> Option<T> {
    transaction::run(|| {
        Lock::Chain.take();
        (Tables::find() == Some(*tables)).then(body)
    })
}

impl Service {
    pub fn begin(
        signals: &'static Signals,
        slot: &'static Slot,
        dirty_pages: &'static DirtyPages,
        handover: Option<Handover>,
        tables: Tables,
    ) -> Option<Self> {
        let mut sealer = handover.map(Sealer::take_over).unwrap_or_default();
        let (settings, head, delivery) = locked(&tables, || {
            let (trail, settings) = (tables.read_trail()?, settings::load());
            let ((), head) = sealer.with_chain(&tables, |chain| {
                detect_copy(chain, &tables, &settings, &trail);
                follow_pinned_backend_db(chain, &settings);
            });
            let delivery = Delivery::load(&tables, &head);
            Some((settings, head, delivery))
        })??;
        Some(Self {
            signals,
            slot,
            dirty_pages,
            tables,
            settings,
            busy_at: head.tx_ts,
            head,
            sealer,
            delivery,
            duties: Duties::default(),
            signing_error: None,
            must_seal: true,
            must_scan: false,
            changed_at: None,
            served: 0,
            tickets: VecDeque::new(),
            turn: Turn::default(),
            sealed_at: 0,
            stored_at: 0,
            report_at: NEVER,
        })
    }
}
