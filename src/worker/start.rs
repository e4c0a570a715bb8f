//! What a worker does until its database has a trail to serve.

use audit_store::now;

use super::duties;
use super::patrol::Patrol;
use crate::pg::{Lock, error, transaction};
use crate::shmem::NEVER;
use crate::store::{self, Presence, State, Tables};
use crate::{fault, lifecycle, permit, settings};

pub const RETRY_MICROS: i64 = 1_000_000;
/// How often a restore, or a lock that is in the way, is looked at again.
pub const POLL_MICROS: i64 = 100_000;
/// How often a connection that has run a dump is looked for. Nothing tells us when it ends.
const DUMP_MICROS: i64 = 60_000_000;

/// The tables of a trail that has begun, or else when to look again. `is_wanted` says that someone is waiting for it.
pub fn find_trail(is_wanted: bool, last_error: &mut Option<String>) -> Result<Tables, i64> {
    let look = || {
        let tables = Tables::find()?;
        store::log_if_outdated();
        Some((tables, State::of(&tables), Lock::Dump.is_shared()))
    };
    let (tables, state, has_dump) = transaction::run(look).ok_or(NEVER)?;
    let due = match state {
        State::Loading => return Err(now() + POLL_MICROS),
        State::Copy | State::Home => return Ok(tables),
        State::Empty => NEVER,
        State::Provisional | State::AwaitingTriggers(_) => {
            match transaction::run(|| end_restore(&tables, &state, is_wanted)) {
                Ok(()) => return Ok(tables),
                Err(due) => due,
            }
        }
    };
    if !lifecycle::has_mandatory_tables(&state) {
        return Err(due);
    } else if has_dump {
        return Err(due.min(now() + RETRY_MICROS));
    }
    fault::point("before-first-patrol");
    let mut patrol = Patrol::default();
    loop {
        let outcome = patrol.step();
        if transaction::run(|| tables.presence()) == Presence::Home {
            return Ok(tables);
        } else if patrol.has_met_restore {
            return Err(now() + POLL_MICROS);
        } else if let Some(outcome) = outcome {
            duties::log_if_new(last_error, outcome.err());
            return Err(if last_error.is_some() { now() + RETRY_MICROS } else { due });
        }
    }
}

/// Stops waiting for a restore's next step if it is time, or else says when to look again.
fn end_restore(tables: &Tables, state: &State, is_wanted: bool) -> Result<(), i64> {
    if !tables.is_updated() {
        return Err(NEVER);
    } else if !Lock::Chain.try_take() || State::of(tables) != *state {
        return Err(now() + POLL_MICROS);
    }
    let has_entries = || permit::query("SELECT audit.has_ordinary_entries()", &[]).as_deref() == Some("t");
    if *state != State::Provisional || !(is_wanted || has_entries()) {
        let is_active = Lock::Dump.is_shared();
        let waited = permit::query("SELECT (audit.seconds_awaited($1::bool) * 1e6)::bigint", &[&is_active.to_string()]);
        let timeout = settings::load().duration("restore_timeout").as_micros() as i64;
        let left = timeout - waited.and_then(|micros| micros.parse().ok()).unwrap_or(0);
        if left > 0 {
            return Err(now() + if is_active { left.min(DUMP_MICROS) } else { left });
        }
    }
    match state {
        State::AwaitingTriggers(table) => error!(
            ERRCODE_WARNING,
            "audit has waited restore_timeout for the triggers of table {table}, and makes them"
        )
        .warn(),
        _ => lifecycle::begin(tables),
    }
    Ok(())
}
