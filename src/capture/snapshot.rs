//! The entries of `audit_snapshot`.

use audit_capture::order::Position;

use super::row::{self, Image};
use super::{batch, plan::Plan};
use crate::permit;
use crate::pg::{
    Call, Datum, Scratch, Snapshot, Table, catalog, error, partition, pg_sys, process, sql_functions, transaction,
};

sql_functions!(audit_snapshot_rows);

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

fn audit_snapshot_rows(call: &Call) -> Option<Datum> {
    permit::require();
    let (position, latest, tree) =
        (Position::at(transaction::command()), Snapshot::latest(), partition::tree(call.oid(0)?));
    let rows = |oid| {
        let (table, plan) = (Table::read(oid), Plan::of(oid).filter(|_| !catalog::is_partitioned(oid))?);
        if !table.is_heap() {
            error!(ERRCODE_FEATURE_NOT_SUPPORTED, "cannot take a snapshot of table \"{}\"", catalog::display_name(oid))
                .detail("It is a foreign table, or has another access method than heap.")
                .raise();
        }
        Some(batch::in_scope(|| snapshot(&table, &plan, position, &latest)))
    };
    Some(permit::as_caller(|| tree.into_iter().filter_map(rows).sum::<i64>()).into())
}
