//! Runs the checks that `check_interval` asks for. They may take hours, so they have a process of their own, and one
//! serves the whole server. See `sql/69_schedule.sql`.

use std::sync::atomic::Ordering::SeqCst;

use audit_settings::Settings;
use audit_store::now;

use super::patrol::call;
use crate::pg::background::{self, Child};
use crate::pg::{self, Datum, Oid, process, transaction};
use crate::shmem::{NEVER, Signals, signals};
use crate::store::Tables;
use crate::{permit, settings};

/// How soon a worker looks again while checks are due.
const RETRY_MICROS: i64 = 10_000_000;

fn seconds(settings: &Settings) -> String {
    settings.duration("check_interval").as_secs_f64().to_string()
}

/// Starts the checker if a table is due. Returns when to look again.
pub fn start_if_due(signals: &Signals, settings: &Settings) -> Result<i64, String> {
    let interval = settings.duration("check_interval").as_micros() as i64;
    if interval == 0 || !transaction::run(|| Tables::get().is_updated()) {
        return Ok(NEVER);
    }
    let wait = call("SELECT (wait * 1e6)::bigint FROM audit.next_check($1::float8)", &[&seconds(settings)])?;
    let wait = wait.and_then(|wait| wait.parse().ok()).unwrap_or(interval);
    if wait == 0 && signals.checker.0.load(SeqCst) == 0 {
        let child = Child::start("audit checker", "audit_checker", process::database().to_u32() as usize);
        child.ok_or("no process can start, because max_worker_processes is too low")?;
    }
    Ok(now() + if wait > 0 { wait } else { interval.clamp(100_000, RETRY_MICROS) })
}

/// Ends the checker if it is in this database.
pub fn evict(signals: &Signals, database: Oid) {
    let (pid, present) = (signals.checker.0.load(SeqCst), signals.checker.1.load(SeqCst));
    if pid != 0 && present == database.to_u32() {
        process::terminate(pid);
    }
}

fn leave() {
    if let Some((pid, database)) = signals().map(|signals| &signals.checker) {
        database.store(0, SeqCst);
        pid.store(0, SeqCst);
    }
}

#[unsafe(no_mangle)]
extern "C-unwind" fn audit_checker(database: Datum) {
    pg::boundary(|| {
        let (signals, database) = (signals().expect("the library was preloaded"), database.value() as u32);
        if signals.checker.0.compare_exchange(0, process::pid(), SeqCst, SeqCst).is_err() {
            return;
        }
        background::on_exit(leave);
        signals.checker.1.store(database, SeqCst);
        if signals.eviction_of(database).is_some() {
            return;
        }
        background::connect(Some(database.into()));
        // Each table is checked once at most, so that other databases get their turn.
        let began = transaction::run(|| permit::query("SELECT now()", &[])).unwrap_or_default();
        let next = "SELECT tbl FROM audit.next_check($1::float8) WHERE wait = 0 AND NOT EXISTS (
            SELECT FROM audit.checked
            WHERE table_id = (audit.rule_of(tbl)).table_id AND checked_at BETWEEN $2::timestamptz AND now()
        )";
        loop {
            background::reload_config(false);
            let due = || {
                let settings = Tables::find().map(|_| settings::load()).filter(|it| it.number("check_interval") > 0)?;
                permit::query(next, &[&seconds(&settings), &began])
            };
            let Some(table) = transaction::run(due) else { return };
            transaction::run(|| permit::query("SELECT audit.run_check($1::oid)", &[&table]));
        }
    });
}
