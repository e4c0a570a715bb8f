//! `audit_flush`.

use std::time::Duration;

use audit_backends::Backend;
use audit_worker::{cursor::SEALER, lanes::Lanes};

use super::access;
use crate::lifecycle::{self, restore};
use crate::pg::{Call, Datum, Lock, Snapshot, process, sql_functions};
use crate::seal::{Sealer, detect_copy};
use crate::shmem::signals;
use crate::store::{Cursors, Presence, State, Tables};
use crate::{delivery, settings};

sql_functions!(audit_flush);

/// With no worker, the caller seals. Nothing is delivered, so the flush succeeds only if no backend is on.
fn seal_here(tables: &Tables) -> bool {
    Lock::Chain.take();
    let (mut sealer, Some(trail)) = (Sealer::default(), tables.read_trail()) else { return true };
    let settings = settings::load();
    sealer.with_chain(tables, |chain| detect_copy(chain, tables, &settings, &trail));
    let mut stored = Cursors::load(tables);
    let mut lanes = Lanes::new(stored.iter());
    loop {
        let sealed = sealer.seal(tables, &settings, &Snapshot::latest(), None);
        for (backend, from_seq) in sealed.replays {
            delivery::keep_skipped(lanes.replay(backend, from_seq));
        }
        if !sealed.has_more {
            break;
        }
    }
    let sealer_error = stored.iter().find(|cursor| cursor.backend == SEALER).cloned();
    stored.store(tables, lanes.0.into_iter().map(|lane| lane.cursor).chain(sealer_error).collect());
    !Backend::ALL.iter().any(|backend| backend.is_on(&settings))
}

fn audit_flush(call: &Call) -> Option<Datum> {
    access::require_role(access::READER, "audit_flush");
    access::require_writable("audit_flush", true);
    let timeout = call.interval(0).unwrap_or_else(|| access::null_argument("timeout"));
    let tables = Tables::get();
    restore::leave(&tables);
    let done = match (State::of(&tables), signals()) {
        (state @ State::Empty, _) if !lifecycle::has_mandatory_tables(&state) => true,
        // The restore has not yet committed the trail's row, so there is nothing to seal.
        (State::Loading, _) if tables.presence() == Presence::Absent => true,
        (State::AwaitingTriggers(_), _) | (State::Loading, None) => false,
        (State::Provisional, None) => {
            lifecycle::begin(&tables);
            seal_here(&tables)
        }
        (_, Some(signals)) => signals.flush(process::database(), Duration::from_micros(timeout.max(0).unsigned_abs())),
        (_, None) => seal_here(&tables),
    };
    Some(done.into())
}
