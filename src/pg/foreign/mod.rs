//! A read-only foreign table whose rows come in the order of its first column, a `bigint`.
//!
//! The server checks every condition itself. A [`Source`] gets those that it could use, so as to skip rows.

mod conditions;
mod plan;
mod source;

use std::ffi::{c_int, c_void};

use pgrx::PgMemoryContexts;

use self::conditions::Comparison;
pub use self::conditions::{Condition, Operand, Test};
pub use self::source::Source;
use super::table::form_tuple;
use super::{Datum, Snapshot, boundary, compat, pg_sys};

struct State<S> {
    comparisons: Vec<Vec<(Comparison, *mut pg_sys::ExprState)>>,
    columns: u32,
    backward: bool,
    /// `None` until a scan's first row, when its parameters are known.
    source: Option<S>,
}

/// What the handler of a foreign-data wrapper returns.
pub fn handler<S: Source>() -> Datum {
    let routine = pg_sys::FdwRoutine {
        type_: pg_sys::NodeTag::T_FdwRoutine,
        GetForeignRelSize: Some(plan::size::<S>),
        GetForeignPaths: Some(plan::paths::<S>),
        GetForeignPlan: Some(plan::plan),
        BeginForeignScan: Some(begin::<S>),
        IterateForeignScan: Some(iterate::<S>),
        ReScanForeignScan: Some(reset::<S>),
        EndForeignScan: Some(reset::<S>),
        ..Default::default()
    };
    // SAFETY: the allocation has the struct's size, and the server's alignment is enough for any.
    unsafe {
        let copy = pg_sys::palloc(size_of_val(&routine)).cast::<pg_sys::FdwRoutine>();
        copy.write(routine);
        copy.into()
    }
}

unsafe extern "C-unwind" fn begin<S: Source>(node: *mut pg_sys::ForeignScanState, _flags: c_int) {
    // SAFETY: the node has the plan that `plan::plan` made. The state is dropped with the query's memory.
    boundary(|| unsafe {
        let (parent, scan) = (&raw mut (*node).ss.ps, &*(*node).ss.ps.plan.cast::<pg_sys::ForeignScan>());
        let clauses = compat::cells(scan.scan.plan.qual).iter().map(|cell| cell.ptr_value.cast());
        let is_known = |operand| !pg_sys::contain_var_clause(operand);
        let prepare = |it: Comparison| (it, pg_sys::ExecInitExpr(it.operand.cast(), parent));
        let comparisons = clauses.filter_map(|clause| Comparison::all_in(clause, scan.scan.scanrelid, &is_known));
        let comparisons = comparisons.map(|any| any.into_iter().map(prepare).collect()).collect();
        let [columns, backward] = [0, 1].map(|at| compat::cells(scan.fdw_private)[at].int_value as u32);
        let state = State::<S> { comparisons, columns, backward: backward != 0, source: None };
        let mut memory = PgMemoryContexts::For((*(*parent).state).es_query_cxt);
        (*node).fdw_state = memory.leak_and_drop_on_delete(state).cast::<c_void>();
    });
}

unsafe extern "C-unwind" fn iterate<S: Source>(node: *mut pg_sys::ForeignScanState) -> *mut pg_sys::TupleTableSlot {
    // SAFETY: `begin` has set the state. The tuple is made for the slot, in memory that lasts until the next call.
    boundary(|| unsafe {
        let (state, slot) = (&mut *(*node).fdw_state.cast::<State<S>>(), (*node).ss.ss_ScanTupleSlot);
        let source = state.source.get_or_insert_with(|| {
            let evaluate = |&(it, operand): &(Comparison, _)| it.evaluate(operand, (*node).ss.ps.ps_ExprContext);
            let conditions = state.comparisons.iter().map(|any| any.iter().map(evaluate).collect()).collect();
            S::start(conditions, state.columns, state.backward)
        });
        let mut tuple = None;
        let snapshot = Snapshot::borrowed((*(*node).ss.ps.state).es_snapshot);
        source.next(&snapshot, &mut |values| tuple = Some(form_tuple((*slot).tts_tupleDescriptor, values)));
        match tuple {
            Some(tuple) => pg_sys::ExecStoreHeapTuple(tuple, slot, false),
            None => pg_sys::ExecClearTuple(slot),
        }
    })
}

unsafe extern "C-unwind" fn reset<S: Source>(node: *mut pg_sys::ForeignScanState) {
    // SAFETY: `begin` has set the state.
    unsafe { (*(*node).fdw_state.cast::<State<S>>()).source = None }
}
