//! Tells the planner how a foreign table can be read: in either order, and for each row of a join.

use std::ffi::c_void;
use std::ptr::null_mut;

use pgrx::pg_sys::{self, List, PlannerInfo, RelOptInfo, RestrictInfo};

use super::conditions::{Comparison, Test, column_of};
use super::source::Source;
use crate::pg::{Oid, boundary, compat};

const START_COST: f64 = 4.0;
const ROW_COST: f64 = 0.05;
/// The share of rows that conditions are taken to let through, and the least number, if nothing more is known. To guess
/// too few is worse: the planner would then sort all of them for a `LIMIT`.
const UNKNOWN: (f64, f64) = (0.03, 2000.0);
/// The operators `<` and `>` of `bigint`.
const ORDERS: [u32; 2] = [412, 413];

unsafe fn restrictions(list: *mut List) -> impl Iterator<Item = *mut RestrictInfo> {
    // SAFETY: the caller passes a list of them, which the planner keeps.
    unsafe { compat::cells(list).iter().map(|cell| cell.ptr_value.cast()) }
}

/// How many rows an index gives for a clause, if one serves it.
unsafe fn indexed_rows<S: Source>(root: *mut PlannerInfo, rel: *mut RelOptInfo, it: *mut RestrictInfo) -> Option<f64> {
    // SAFETY: all three are the planner's own.
    unsafe {
        let is_known = |operand| !pg_sys::bms_is_member((*rel).relid as i32, pg_sys::pull_varnos(root, operand));
        let any = Comparison::all_in((*it).clause.cast(), (*rel).relid, &is_known)?;
        any.iter().map(|it| S::rows_a_value(it.column).filter(|_| it.test == Test::Equal)).sum()
    }
}

pub(super) unsafe extern "C-unwind" fn size<S: Source>(root: *mut PlannerInfo, rel: *mut RelOptInfo, _table: Oid) {
    // SAFETY: both are the planner's own.
    boundary(|| unsafe {
        (*rel).tuples = S::rows();
        let unknown = ((*rel).tuples * UNKNOWN.0).max(UNKNOWN.1);
        let each = restrictions((*rel).baserestrictinfo).map(|it| indexed_rows::<S>(root, rel, it).unwrap_or(unknown));
        (*rel).rows = each.fold((*rel).tuples, f64::min).max(1.0).round();
    });
}

pub(super) unsafe extern "C-unwind" fn paths<S: Source>(root: *mut PlannerInfo, rel: *mut RelOptInfo, _table: Oid) {
    unsafe extern "C-unwind" fn is_column(
        _: *mut PlannerInfo,
        rel: *mut RelOptInfo,
        _: *mut pg_sys::EquivalenceClass,
        member: *mut pg_sys::EquivalenceMember,
        column: *mut c_void,
    ) -> bool {
        // SAFETY: both are the planner's own.
        boundary(|| unsafe { column_of((*member).em_expr.cast(), (*rel).relid) == Some(column.addr()) })
    }
    // SAFETY: both are the planner's own, and all that is made here is in its memory.
    boundary(|| unsafe {
        let add = |rows: f64, order, outer, backward: bool| {
            let (costs, private) =
                ((START_COST, START_COST + rows * ROW_COST), pg_sys::lappend_int(null_mut(), backward.into()));
            pg_sys::add_path(rel, compat::foreign_path(root, rel, rows, costs, order, outer, private).cast());
        };
        let first = pg_sys::makeVar((*rel).relid as _, 1, pg_sys::INT8OID, -1, Oid::INVALID, 0);
        for (operator, backward) in ORDERS.into_iter().zip([false, true]) {
            let order = compat::order_by(root, first.cast(), operator.into(), (*rel).relids);
            if !backward || !order.is_null() {
                add((*rel).rows, order, (*rel).lateral_relids, backward);
            }
        }

        let mut joins: Vec<_> = restrictions((*rel).joininfo).collect();
        for column in
            (0..(*rel).max_attr as usize).filter(|&it| (*rel).has_eclass_joins && S::rows_a_value(it).is_some())
        {
            let (column, barred) = (std::ptr::without_provenance_mut(column), (*rel).lateral_referencers);
            joins.extend(restrictions(pg_sys::generate_implied_equalities_for_column(
                root,
                rel,
                Some(is_column),
                column,
                barred,
            )));
        }
        for join in joins.into_iter().filter(|&join| pg_sys::join_clause_is_movable_to(join, rel)) {
            let outer = pg_sys::bms_del_member(
                pg_sys::bms_union((*join).clause_relids, (*rel).lateral_relids),
                (*rel).relid as i32,
            );
            if let Some(rows) = indexed_rows::<S>(root, rel, join).filter(|_| pg_sys::bms_num_members(outer) > 0) {
                add(rows.min((*rel).rows), null_mut(), outer, false);
            }
        }
    });
}

/// The plan's private list has the columns that are read, and whether the scan goes backward.
pub(super) unsafe extern "C-unwind" fn plan(
    _root: *mut PlannerInfo,
    rel: *mut RelOptInfo,
    _table: Oid,
    path: *mut pg_sys::ForeignPath,
    targets: *mut List,
    clauses: *mut List,
    outer: *mut pg_sys::Plan,
) -> *mut pg_sys::ForeignScan {
    // SAFETY: all are the planner's own.
    boundary(|| unsafe {
        let (clauses, mut read) = (pg_sys::extract_actual_clauses(clauses, false), null_mut());
        for expressions in [(*(*rel).reltarget).exprs, clauses] {
            pg_sys::pull_varattnos(expressions.cast(), (*rel).relid, &raw mut read);
        }
        // Number 0 is the whole row.
        let is_read = |number: i32| pg_sys::bms_is_member(number - pg_sys::FirstLowInvalidHeapAttributeNumber, read);
        let columns = (0..32).filter(|&at| is_read(at + 1) || is_read(0)).fold(0, |all, at| all | 1 << at);
        let private = pg_sys::lcons_int(columns, pg_sys::list_copy((*path).fdw_private));
        pg_sys::make_foreignscan(targets, clauses, (*rel).relid, null_mut(), private, null_mut(), null_mut(), outer)
    })
}
