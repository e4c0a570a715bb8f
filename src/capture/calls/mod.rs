//! Records calls of functions and procedures that have a rule.
//!
//! The server asks [`rules::find`] about each function that it looks up or would inline, and routes the calls of those
//! that have a rule through [`before_call`]. The answer is cached, so a database with no rule pays one test of a flag.

mod parallel;
mod procedure;
mod record;

use crate::lifecycle::restore;
use crate::pg::{Call, Datum, Ddl, process, routine, sql_functions, text, varlena};
use crate::rules::function as rules;
use crate::store::Tables;
use crate::{permit, shmem};

pub use self::procedure::{before_call, failed, returned};

sql_functions!(audit_watches_calls, audit_signature, audit_function_rule_changed, audit_on_function_ddl);

pub fn init() {
    rules::init();
    parallel::init();
}

/// Whether `pg_upgrade` or a restore is running the DDL, which then only recreates what the rules already describe.
fn is_copying() -> bool {
    process::is_upgrading()
        || Tables::find().is_none_or(|tables| restore::is_restorer() && restore::is_under_way(&tables))
}

fn audit_watches_calls(_: &Call) -> Option<Datum> {
    Some(shmem::is_available().into())
}

fn audit_signature(call: &Call) -> Option<Datum> {
    routine::Routine::find(call.oid(0)?).map(|routine| varlena::make(&routine.signature))
}

fn audit_function_rule_changed(call: &Call) -> Option<Datum> {
    call.trigger();
    rules::invalidate();
    Some(Datum::null())
}

fn audit_on_function_ddl(call: &Call) -> Option<Datum> {
    let event = call.event_trigger();
    // SAFETY: the event's name is a constant of the server's.
    let before = unsafe { text::c_bytes(event.event) } == b"ddl_command_start";
    // SAFETY: the server passes the statement's tree.
    let may_write = || !(before && matches!(unsafe { Ddl::of(event.parsetree) }, Ddl::DropIndexConcurrently));
    if rules::summary().has_rows && may_write() && !is_copying() {
        let step = if before { "SELECT audit.locate_functions()" } else { "SELECT audit.follow_functions()" };
        permit::query(step, &[]);
    }
    Some(Datum::null())
}
