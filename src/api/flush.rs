//! `audit_flush`.

use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use audit_settings::Backend;

use super::arrival::arrive;
use super::board::{Board, Slot, board};
use crate::manage;
use crate::pg::call::sql_function;
use crate::pg::lock::Lock;
use crate::pg::transaction::Snapshot;
use crate::pg::{Oid, process};
use crate::seal::{Marks, Sealer};
use crate::settings;
use crate::trail::cursor::Cursors;
use crate::trail::restore::{self, Stage};
use crate::trail::{Presence, Tables};

const MAX_PAUSE: Duration = Duration::from_millis(20);

/// Waits until a worker has delivered all that had committed when this was called.
pub fn wait(board: &Board, database: Oid, timeout: Duration) -> bool {
    let (ticket, start) = (board.tickets.fetch_add(1, SeqCst) + 1, Instant::now());
    let is_done = |slot: &Slot| {
        let is_ours = || slot.done_in.load(SeqCst) == database.to_u32();
        is_ours() && slot.done.load(SeqCst) >= ticket && is_ours()
    };
    loop {
        match board.slot_of(database) {
            Some(slot) if slot.asked.fetch_max(ticket, SeqCst) < ticket => slot.bell.ring(),
            Some(_) => {}
            None => board.wake(database),
        }
        let waited = start.elapsed();
        process::wait((waited / 8).min(MAX_PAUSE).max(Duration::from_millis(1)), None);
        if board.slots.iter().any(is_done) {
            return true;
        } else if start.elapsed() >= timeout {
            return false;
        }
    }
}

/// With no worker, the caller seals. Nothing is delivered, so that is enough only while no backend is on.
fn seal_here(tables: &Tables) -> bool {
    Lock::Chain.take();
    let (mut sealer, Some(trail)) = (Sealer::default(), tables.read_trail()) else { return true };
    let settings = settings::load();
    sealer.with_chain(tables, |chain| arrive(chain, tables, &settings, &trail));
    let mut stored = Cursors::load(tables);
    let mut cursors: Vec<_> = stored.iter().cloned().collect();
    loop {
        let (sealed, _) = sealer.seal(tables, &settings, &Snapshot::latest(), &Marks::All);
        for (backend, from_seq) in sealed.replays {
            super::replay::apply(&mut cursors, backend, from_seq);
        }
        if !sealed.has_more {
            break;
        }
    }
    stored.store(tables, cursors);
    !Backend::ALL.iter().any(|backend| settings.flag(backend.switch()))
}

sql_function! {
    fn audit_flush(call) {
        manage::require_role(manage::READER, "audit_flush");
        manage::require_writable("audit_flush", true);
        let timeout = call.interval(0).unwrap_or_else(|| manage::null_argument("timeout"));
        let tables = Tables::get();
        restore::leave(&tables);
        let done = match board() {
            _ if tables.presence() == Presence::Absent && !has_mandatory_tables(&tables) => true,
            _ if matches!(restore::stage(&tables), Stage::AwaitingTriggers(_)) => false,
            Some(board) => wait(board, process::database(), Duration::from_micros(timeout.max(0).unsigned_abs())),
            None => !restore::is_under_way(&tables) && seal_here(&tables),
        };
        Some(done.into())
    }
}

/// Whether a worker should begin the trail, if it finds one of them.
pub fn has_mandatory_tables(tables: &Tables) -> bool {
    !settings::higher().get("mandatory_models").is_empty() && !tables.awaits_restore()
}
