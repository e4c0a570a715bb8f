//! Records calls of functions and procedures that have a rule.
//!
//! The server asks [`has_rule`] about each function that it looks up or would inline, and routes the calls of those
//! that have one through [`record`]. [`rules`] answers from a cache, so a database with no rule pays one test of a
//! flag.

mod parallel;
mod procedure;
mod record;
mod routine;
mod rules;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::permit;
use crate::pg::call::sql_function;
use crate::pg::ddl::Ddl;
use crate::pg::{Datum, Oid, process, spi, text, varlena};
use crate::trail::{Tables, restore};

pub use self::procedure::{failed, returned};
pub use self::record::call as record;

static PRELOADED: AtomicBool = AtomicBool::new(false);

pub fn init() {
    PRELOADED.store(process::is_preloading(), Relaxed);
    rules::init();
    parallel::init();
}

#[inline]
pub fn has_rule(function: Oid) -> bool {
    rules::find(function).is_some()
}

/// Whether this process is making a copy of a database, in which nothing new happens.
fn is_copying() -> bool {
    process::is_upgrading() || Tables::find().is_none_or(|tables| restore::is_under_way(&tables))
}

sql_function! {
    fn audit_watches_calls(_) {
        Some(PRELOADED.load(Relaxed).into())
    }
}

sql_function! {
    fn audit_signature(call) {
        routine::Routine::find(call.oid(0)?).map(|routine| varlena::make(&routine.signature))
    }
}

sql_function! {
    fn audit_function_rule_changed(call) {
        call.trigger();
        rules::invalidate();
        Some(Datum::null())
    }
}

sql_function! {
    fn audit_on_function_ddl(call) {
        let event = call.event_trigger();
        // SAFETY: the event's name is a constant of the server's.
        let before = unsafe { text::c_bytes(event.event) } == b"ddl_command_start";
        // SAFETY: the server passes the statement's tree.
        let may_write = || !(before && matches!(unsafe { Ddl::of(event.parsetree) }, Ddl::DropIndexConcurrently));
        if rules::summary().has_rows && may_write() && !is_copying() {
            let step = if before { "SELECT audit.locate_functions()" } else { "SELECT audit.follow_functions()" };
            permit::hold(|| spi::query(step, &[]));
        }
        Some(Datum::null())
    }
}
