//! Entries about a whole table: `truncate` and `snapshot`.

use std::cell::RefCell;

use pgrx::pg_sys;

use super::order::Position;
use super::plan::Plan;
use super::row::{self, Image};
use super::{Event, batch};
use crate::manage;
use crate::pg::call::sql_function;
use crate::pg::table::Table;
use crate::pg::transaction::{self, Scratch, Snapshot};
use crate::pg::{Code, Error, Local, Oid, catalog, process, text};

/// Partitions whose own trigger is still to fire for a TRUNCATE that has its entry.
static COVERED: Local<RefCell<Vec<Oid>>> = Local(RefCell::new(Vec::new()));

pub fn truncate_begins() {
    COVERED.with_borrow_mut(Vec::clear);
}

pub fn truncated(plan: &Plan, table: Oid) {
    if COVERED.with_borrow_mut(|covered| covered.extract_if(.., |oid| *oid == table).count()) > 0 {
        return;
    }
    let tree = catalog::partition_tree(table);
    COVERED.with_borrow_mut(|covered| covered.extend(&tree[1..]));
    // Any row that is there now was put in by a user's trigger that fired before ours.
    let mut first_write = transaction::command();
    for part in tree.into_iter().map(Table::read).filter(Table::is_heap) {
        part.versions(|version| {
            first_write = version.made_by().map_or(first_write, |command| command.min(first_write))
        });
    }
    let extra_data = (table != plan.rule.table).then(|| {
        let constraint = manage::with_permit(|| catalog::partition_constraint(table)).unwrap_or("true".into());
        serde_json::json!({"partition": catalog::display_name(table), "constraint": constraint}).to_string()
    });
    let extra_data = extra_data.as_deref().map(text::from_utf8);
    let event = Event { method: Some(b"truncate"), extra_data: extra_data.as_deref(), ..Event::default() };
    batch::add(&plan.subject, Position::before(first_write), &event.line().text);
}

fn snapshot(table: &Table, plan: &Plan, position: Position, snapshot: &Snapshot) -> i64 {
    let mut count = 0;
    // SAFETY: the slot is made for this table, and holds each tuple only during its visit.
    unsafe {
        let slot = pg_sys::MakeSingleTupleTableSlot((*table.as_ptr()).rd_att, &raw const pg_sys::TTSOpsHeapTuple);
        table.scan_tuples(Some(snapshot), |tuple| {
            process::check_for_interrupts();
            let _scratch = Scratch::enter();
            pg_sys::ExecStoreHeapTuple(tuple, slot, false);
            row::found(plan, position, Image::of(plan, slot, tuple));
            count += 1;
        });
        pg_sys::ExecDropSingleTupleTableSlot(slot);
    }
    count
}

sql_function! {
    fn audit_snapshot_rows(call) {
        manage::require_permit();
        let (position, latest, mut count) = (Position::now(), Snapshot::latest(), 0);
        for oid in catalog::partition_tree(call.oid(0)?) {
            let table = Table::read(oid);
            let Some(plan) = Plan::of(oid).filter(|_| !catalog::is_partitioned(oid)) else { continue };
            if !table.is_heap() {
                let message = format!("cannot take a snapshot of \"{}\", which is not a heap table", catalog::display_name(oid));
                Error::new(Code::ERRCODE_FEATURE_NOT_SUPPORTED, message).raise();
            }
            count += batch::in_scope(|| snapshot(&table, &plan, position, &latest));
        }
        Some(count.into())
    }
}
