//! The function of the triggers `audit_capture` and `audit_truncate`.

use super::plan::Plan;
use super::row::{self, Image};
use super::truncate;
use crate::lifecycle::restore;
use crate::pg::{Call, Datum, pg_sys, sql_functions, text};

sql_functions!(audit_capture);

fn audit_capture(call: &Call) -> Option<Datum> {
    let trigger = call.trigger();
    // SAFETY: the server passes the trigger and the open table that it is on.
    let (name, table) = unsafe { (text::c_bytes((*trigger.tg_trigger).tgname), (*trigger.tg_relation).rd_id) };
    let operation = trigger.tg_event & pg_sys::TRIGGER_EVENT_OPMASK;
    let is_after = trigger.tg_event & pg_sys::TRIGGER_EVENT_TIMINGMASK == pg_sys::TRIGGER_EVENT_AFTER;
    // Anyone may make a trigger of this function. Only one of each name can be on a table.
    let is_ours = match operation {
        pg_sys::TRIGGER_EVENT_TRUNCATE => name == b"audit_truncate",
        _ => name == b"audit_capture" && trigger.tg_event & pg_sys::TRIGGER_EVENT_ROW != 0,
    };
    // With parallel jobs, pg_restore truncates each table before it loads it.
    let is_load = matches!(operation, pg_sys::TRIGGER_EVENT_INSERT | pg_sys::TRIGGER_EVENT_TRUNCATE);
    let is_restored = is_load && restore::is_loading(table);
    let is_wanted = is_ours && is_after && !is_restored;
    let plan = if is_wanted { Plan::of(table).filter(|plan| plan.rule.enabled) } else { None };
    if let Some(plan) = &plan {
        // SAFETY: a row trigger has the row that it fires for, and for an update the new version too.
        let image = |slot, tuple| unsafe { Image::of(plan, slot, tuple) };
        let first = || image(trigger.tg_trigslot, trigger.tg_trigtuple);
        let second = || image(trigger.tg_newslot, trigger.tg_newtuple);
        match operation {
            pg_sys::TRIGGER_EVENT_INSERT if plan.log_create => row::inserted(plan, table, first()),
            pg_sys::TRIGGER_EVENT_UPDATE if plan.log_write => row::updated(plan, table, first(), second()),
            pg_sys::TRIGGER_EVENT_DELETE if plan.log_unlink => row::deleted(plan, first()),
            pg_sys::TRIGGER_EVENT_TRUNCATE => truncate::fired(plan.clone(), table),
            _ => {}
        }
    }
    // A null pointer, which is not SQL's NULL.
    Some(Datum::null())
}
