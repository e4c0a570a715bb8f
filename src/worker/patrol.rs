//! The patrol: checks every rule's triggers, gives tables the rules that they lack, and reports what is left. See
//! `sql/57_patrol.sql`.
//!
//! A table that needs work is locked against its writers, so each has a transaction of its own. A round may have
//! thousands, so it goes in steps, between which the worker seals and delivers.

use std::collections::VecDeque;

use audit_store::now;

use crate::pg::{self, database, guc, transaction};
use crate::{lifecycle, permit};

const STEP_TABLES: usize = 50;
const STEP_MICROS: i64 = 1_000_000;

#[derive(Default)]
pub struct Patrol {
    /// The OIDs of the tables that this round has yet to visit.
    tables: VecDeque<String>,
    /// What this round had to leave undone.
    unfinished: Option<String>,
    must_repeat: bool,
    /// Whether a step was left out, because a restore has begun since the worker last looked.
    pub has_met_restore: bool,
}

/// Runs `body` in a transaction that gives way at once to any user who holds a lock that it needs.
fn giving_way<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    pg::recover(|| transaction::run(|| guc::with(&[(c"lock_timeout", c"100ms")], body)))
}

/// Runs one of our SQL functions in such a transaction.
pub fn call(sql: &str, arguments: &[&str]) -> Result<Option<String>, String> {
    giving_way(|| permit::query(sql, arguments))
}

impl Patrol {
    /// Asks for another round after the one in progress, which may have visited a table before it changed.
    pub fn go_round_again(&mut self) {
        self.must_repeat = !self.tables.is_empty();
    }

    fn run(&mut self, sql: &str, arguments: &[&str]) {
        let outcome = giving_way(|| {
            self.has_met_restore |= !lifecycle::keep_restores_out();
            (!self.has_met_restore).then(|| permit::query(sql, arguments))?
        });
        self.unfinished = outcome.unwrap_or_else(Some).or(self.unfinished.take());
    }

    /// Returns how the round went, once it is over.
    pub fn step(&mut self) -> Option<Result<(), String>> {
        let end = now() + STEP_MICROS;
        if self.tables.is_empty() {
            self.unfinished = None;
            self.run("SELECT audit.patrol()", &[]);
            // In the schema of 0.1.0, that function visits the tables too.
            if transaction::run(database::outdated_version).is_none() {
                match call("SELECT string_agg(tbl::text, ' ') FROM audit.suspects() tbl", &[]) {
                    Ok(tables) => self.tables = tables.unwrap_or_default().split_whitespace().map(Into::into).collect(),
                    Err(cause) => self.unfinished = Some(cause),
                }
            }
        }
        for _ in 0..STEP_TABLES {
            let Some(table) = self.tables.pop_front() else { break };
            self.run("SELECT audit.visit($1::oid)", &[&table]);
            if now() > end {
                break;
            }
        }
        let is_over = self.tables.is_empty() && !std::mem::take(&mut self.must_repeat);
        if is_over && transaction::run(database::outdated_version).is_none() {
            self.run("SELECT NULL FROM audit.report_coverage()", &[]);
        }
        let failure = |cause| Err(format!("could not check the triggers: {cause}"));
        is_over.then(|| self.unfinished.take().map_or(Ok(()), failure))
    }
}
