//! The triggers on the trail's own tables. The library writes them directly, which fires none.

use pgrx::pg_sys::{self, TRIGGER_EVENT_DELETE, TRIGGER_EVENT_INSERT, TRIGGER_EVENT_TRUNCATE, TRIGGER_EVENT_UPDATE};

use super::command;
use super::refusal::refuse;
use crate::lifecycle::restore;
use crate::pg::{Call, Datum, catalog, process, sql_functions};
use crate::store::Tables;
use crate::{permit, shmem};

sql_functions!(audit_protect);

/// Fires before each statement, and in replica mode before each row.
fn audit_protect(call: &Call) -> Option<Datum> {
    let trigger = call.trigger();
    let operation = trigger.tg_event & pg_sys::TRIGGER_EVENT_OPMASK;
    // A subscriber keeps its own trail, so it drops the rows that it is sent of the publisher's.
    let replicated = process::is_subscriber() && !permit::is_held() && operation != TRIGGER_EVENT_TRUNCATE;
    let mut row = std::ptr::null_mut();
    if trigger.tg_event & pg_sys::TRIGGER_EVENT_ROW == 0 {
        if !replicated && command::extension().is_some() {
            // SAFETY: a trigger's table is open.
            check_statement(unsafe { (*trigger.tg_relation).rd_id }, operation);
        }
    } else if !replicated {
        row = if operation == TRIGGER_EVENT_UPDATE { trigger.tg_newtuple } else { trigger.tg_trigtuple };
    }
    Some(row.into())
}

fn check_statement(table: pg_sys::Oid, operation: u32) {
    let (verb, hint) = match operation {
        TRIGGER_EVENT_INSERT if restore::may_join() && restore::join(&Tables::get()) => {
            // Other connections may have cached that a table has no rule.
            let Tables { rule, rule_options, trail, .. } = Tables::get();
            if [Some(rule), rule_options, Some(trail)].contains(&Some(table)) {
                shmem::invalidate_all();
            }
            return;
        }
        TRIGGER_EVENT_INSERT => {
            ("insert into", "Restore a trail as a superuser, into a database in which nothing has been recorded.")
        }
        TRIGGER_EVENT_UPDATE => ("update", "Use the extension's functions, such as audit_erase and audit_set."),
        TRIGGER_EVENT_DELETE => ("delete from", "Use the extension's functions, such as audit_purge."),
        _ => ("truncate", "Use the extension's functions, such as audit_purge."),
    };
    let message = format!("cannot {verb} table \"{}\"", catalog::display_name(table));
    refuse(&message, "Nobody edits the audit trail by hand.", hint)
}
