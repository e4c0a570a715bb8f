//! Capture: what runs in the writer's own transaction. It ends in an ordinary heap insert into `audit.pending`, so
//! savepoints, two-phase commit, crash recovery and replication treat an entry as they treat the change itself.

mod author;
mod batch;
pub mod encode;
mod line;
mod order;
pub mod plan;
mod row;
mod snapshot;
pub mod truncate;

use std::rc::Rc;

use pgrx::pg_sys;

pub use self::author::{Writer, init};
pub use self::batch::{Subject, close_scope, in_scope, open_copy_scope, open_scope};
pub use self::encode::Encoder;
pub use self::line::Line;
use self::order::Position;
use self::plan::Plan;
use self::row::Image;
pub use self::row::write_key;
use crate::permit;
use crate::pg::call::sql_function;
use crate::pg::{Datum, Oid, catalog, compat, text};
use crate::trail::{Tables, restore};
use crate::{manage, settings};

/// An entry that no row trigger makes. Text is in the database's encoding, and JSON is compact.
#[derive(Clone, Copy, Default)]
pub struct Event<'a> {
    pub model: &'a [u8],
    pub method: Option<&'a [u8]>,
    pub action: Option<&'a [u8]>,
    pub table_id: Option<i64>,
    pub res_id: Option<&'a [u8]>,
    pub old_values: Option<&'a [u8]>,
    pub new_values: Option<&'a [u8]>,
    pub extra_data: Option<&'a [u8]>,
}

impl Event<'_> {
    fn line(&self) -> Line {
        // The extension's own entries are read by the code that verifies and replays, so they are always whole.
        let is_own = self.model == b"audit"
            || self.model.starts_with(b"audit.")
            || matches!(self.method, Some(b"ddl" | b"truncate"));
        let limit = if is_own { usize::MAX } else { settings::common().max_entry_bytes };
        let mut line = Line::new(self.method.unwrap_or_default(), limit);
        line.next_field().extend_from_slice(self.res_id.unwrap_or_default());
        line.next_field();
        for object in [self.old_values, self.new_values] {
            line.next_field();
            object.into_iter().for_each(|object| line.object(object));
        }
        line.next_field();
        line.value(|out| out.json(self.extra_data.unwrap_or_default()));
        line
    }

    /// Writes it with another's model, action and `table_id`. Within a scope, those of one subject share blocks.
    pub fn emit_about(&self, subject: &Rc<Subject>) {
        batch::add(subject, Position::now(), &self.line().text);
    }
}

/// Writes an entry in the current writer's name.
pub fn emit(event: Event) {
    let subject = Subject { table_id: event.table_id, model: event.model.into(), action: event.action.map(Into::into) };
    in_scope(|| event.emit_about(&Rc::new(subject)));
}

pub fn forget(relation: Option<Oid>) {
    plan::forget(relation);
    if relation.is_none() {
        author::forget();
    }
}

pub fn transaction_ended() {
    batch::transaction_ended();
    order::transaction_ended();
    truncate::rolled_back_to(0);
}

pub fn rolled_back_to(subtransaction: pg_sys::SubTransactionId) {
    batch::rolled_back_to(subtransaction);
    truncate::rolled_back_to(subtransaction);
}

sql_function! {
    fn audit_capture(call) {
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
        let is_restored = operation == pg_sys::TRIGGER_EVENT_INSERT && restore::is_loading(table);
        let is_wanted = is_ours && is_after && !is_restored;
        let plan = if is_wanted { Plan::of(table).filter(|plan| plan.rule.enabled) } else { None };
        if let Some(plan) = &plan {
            // SAFETY: a row trigger has the row that it fires for, and for an update the new version too.
            let (first, second) = unsafe {
                (|| Image::of(plan, trigger.tg_trigslot, trigger.tg_trigtuple), || Image::of(plan, trigger.tg_newslot, trigger.tg_newtuple))
            };
            match operation {
                pg_sys::TRIGGER_EVENT_INSERT if plan.rule.log_create => row::inserted(plan, table, first()),
                pg_sys::TRIGGER_EVENT_UPDATE if plan.rule.log_write => row::updated(plan, table, first(), second()),
                pg_sys::TRIGGER_EVENT_DELETE if plan.rule.log_unlink => row::deleted(plan, first()),
                pg_sys::TRIGGER_EVENT_TRUNCATE => truncate::fired(plan.clone(), table),
                _ => {}
            }
        }
        // A null pointer, which is not SQL's NULL.
        Some(Datum::null())
    }
}

sql_function! {
    fn audit_emit(call) {
        permit::require();
        let [model, method, action] = [0, 1, 2].map(|index| call.bytes(index));
        let json = [4, 5, 6, 7].map(|index| call.typed(index).map(encode::typed));
        let [res_id, old_values, new_values, extra_data] = json.each_ref().map(Option::as_deref);
        let model = &model.unwrap_or_else(|| manage::null_argument("model"));
        let (method, action, table_id) = (method.as_deref(), action.as_deref(), call.int(3));
        emit(Event { model, method, action, table_id, res_id, old_values, new_values, extra_data });
        Some(Datum::null())
    }
}

sql_function! {
    fn audit_invalidate(call) {
        permit::require();
        let table = call.oid(0).filter(|&table| catalog::qualified_name(table).is_some());
        table.map(compat::table_tree).into_iter().flatten().chain([Tables::get().rule]).for_each(catalog::invalidate);
        Some(Datum::null())
    }
}
