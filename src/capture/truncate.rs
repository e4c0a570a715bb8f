//! The entries of `TRUNCATE`: one for each table that it names, at the moment when the rows went.
//!
//! That moment lies between the statement's BEFORE and AFTER triggers, and a user's may fire before ours and write or
//! truncate more. So the function hook watches each trigger function until the first AFTER trigger comes.

use std::collections::HashSet;
use std::rc::Rc;

use audit_capture::order::Position;
use pgrx::pg_sys::{self, CommandId, SubTransactionId};

use super::batch::{self, ORDER};
use super::event::Event;
use super::plan::Plan;
use crate::permit;
use crate::pg::{LocalRefCell, Oid, Table, catalog, defaults, error, partition, text, transaction};

#[derive(Default)]
struct Statement {
    subtransaction: SubTransactionId,
    /// The foreign tables that it names, which have no trigger of ours for this.
    foreign: Vec<Oid>,
    /// The tables whose trigger has fired.
    emptied: Vec<(Oid, Rc<Plan>)>,
    /// The command id that stands for the moment, once that has come.
    moment: Option<CommandId>,
}

/// Innermost last. A subscription truncates with no statement, and without preloading we may miss one's start.
static RUNNING: LocalRefCell<Vec<Statement>> = LocalRefCell::new(Vec::new());
/// For those two cases, the partitions whose own trigger is still to fire for a truncation that has its entry.
static COVERED: LocalRefCell<Vec<Oid>> = LocalRefCell::new(Vec::new());

fn current<T>(visit: impl FnOnce(&mut Statement) -> T) -> Option<T> {
    RUNNING.with_borrow_mut(|running| running.last_mut().map(visit))
}

pub fn begin() {
    let statement = Statement { subtransaction: transaction::subtransaction(), ..Statement::default() };
    RUNNING.with_borrow_mut(|running| running.push(statement));
}

pub fn includes(table: Oid) {
    if catalog::relation_kind(table) == pg_sys::RELKIND_FOREIGN_TABLE {
        current(|statement| statement.foreign.push(table));
    }
}

pub fn rolled_back_to(subtransaction: SubTransactionId) {
    RUNNING.with_borrow_mut(|running| running.retain(|statement| statement.subtransaction < subtransaction));
    if subtransaction == 0 {
        COVERED.with_borrow_mut(Vec::clear);
    }
}

/// Whether a call of this function may mark the moment.
#[inline]
pub fn awaits(function: Oid) -> bool {
    current(|statement| statement.moment.is_none()) == Some(true) && catalog::returns_trigger(function)
}

/// # Safety
/// `call` must be the call that is about to run.
pub unsafe fn before_call(call: pg_sys::FunctionCallInfo) {
    // SAFETY: a call's context is null or a node, whose tag says which struct it is.
    let event = unsafe {
        let context = (*call).context.as_ref().filter(|node| node.type_ == pg_sys::NodeTag::T_TriggerData);
        context.map(|_| (*(*call).context.cast::<pg_sys::TriggerData>()).tg_event)
    };
    if event == Some(pg_sys::TRIGGER_EVENT_AFTER | pg_sys::TRIGGER_EVENT_TRUNCATE) {
        moment();
    }
}

fn moment() -> Option<CommandId> {
    let moment = current(|statement| statement.moment)?.unwrap_or_else(transaction::own_command);
    current(|statement| statement.moment = Some(moment));
    Some(moment)
}

/// Called by our trigger.
pub fn fired(plan: Rc<Plan>, table: Oid) {
    if current(|statement| statement.emptied.push((table, plan.clone()))).is_some() {
        moment();
    } else if let Some(moment) = infer_moment(table) {
        record(&plan, table, moment);
    }
}

/// Writes an entry for each table that was emptied, unless a partitioned table above it was emptied too.
pub fn end() {
    for table in current(|statement| std::mem::take(&mut statement.foreign)).unwrap_or_default() {
        // If the name came to mean another table while TRUNCATE waited, this one is neither locked nor emptied.
        let plan = Table::is_locked_exclusively(table).then(|| Plan::of(table)).flatten();
        if let Some(plan) = plan.filter(|plan| plan.rule.enabled) {
            fired(plan, table);
            error!(ERRCODE_WARNING, "partition \"{}\" is a foreign table", catalog::display_name(table))
                .detail("Its truncation is recorded, but it may have had rows that the log never saw.")
                .warn();
        }
    }
    let Some(Statement { emptied, moment: Some(moment), .. }) = RUNNING.with_borrow_mut(Vec::pop) else { return };
    let (all, mut recorded): (HashSet<_>, _) = (emptied.iter().map(|(table, _)| *table).collect(), HashSet::new());
    for (table, plan) in emptied {
        if recorded.insert(table) && !partition::lineage(table)[1..].iter().any(|above| all.contains(above)) {
            record(&plan, table, moment);
        }
    }
}

/// For when no statement was seen. Any row in the table now was put in by a user's trigger that fired before ours.
fn infer_moment(table: Oid) -> Option<CommandId> {
    if COVERED.with_borrow_mut(|covered| covered.extract_if(.., |oid| *oid == table).count()) > 0 {
        return None;
    }
    let (tree, mut first_write) = (partition::tree(table), transaction::command());
    COVERED.with_borrow_mut(|covered| covered.extend(&tree[1..]));
    for part in tree.into_iter().map(Table::read).filter(Table::is_heap) {
        part.versions(|version| first_write = first_write.min(version.made_by().unwrap_or(CommandId::MAX)));
    }
    Some(first_write)
}

fn record(plan: &Plan, table: Oid, moment: CommandId) {
    let tree = partition::tree(table).into_iter().map(Oid::to_u32);
    ORDER.with_borrow_mut(|order| order.truncated(tree, moment));
    let extra_data = (table != plan.rule.table).then(|| {
        let load = |&oid: &Oid| permit::as_owner(oid, || partition::load_key(oid));
        let above: Vec<_> = partition::lineage(table)[1..].iter().map(load).collect();
        let constraint =
            defaults::for_output(c"pg_catalog, pg_temp", || partition::constraint(&Table::read(table), &above));
        let constraint = constraint.unwrap_or("true".into());
        serde_json::json!({"partition": catalog::display_name(table), "constraint": constraint}).to_string()
    });
    let extra_data = extra_data.as_deref().map(text::from_utf8);
    let event = Event { method: Some(b"truncate"), extra_data: extra_data.as_deref(), ..Event::default() };
    batch::in_scope(|| batch::add(&plan.subject, Position::before(moment), &event.line().text));
}
