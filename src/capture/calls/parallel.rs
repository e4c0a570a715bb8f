//! No process of a parallel query may start to write. So a query that may call a function with a rule gets no workers.

use std::ffi::{c_char, c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::{boundary, compat, types};
use crate::rules::function as rules;

static mut NEXT: pg_sys::planner_hook_type = None;

// Declared without pgrx's wrapper, so that the planner's errors pass as they are.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

pub fn init() {
    // SAFETY: hooks are chained while libraries load.
    unsafe { NEXT = (&raw mut pg_sys::planner_hook).replace(Some(plan)) }
}

/// Any function that a user made may call one that has a rule, if that one is not `PARALLEL UNSAFE`. The
/// planner does not look into a domain's check, which may therefore call one however it is marked.
unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    // SAFETY: the planner gets what this hook got, and returns a plan whose `invalItems` are `PlanInvalItem`s.
    unsafe {
        let rules = boundary(rules::summary);
        let may_be_parallel = options & pg_sys::CURSOR_OPT_PARALLEL_OK as c_int != 0;
        let checks_domain = rules.has_rules && may_be_parallel && checks_domain(query.cast(), null_mut());
        let plan = NEXT.unwrap_or(standard_planner)(query, text, options, parameters);
        if (*plan).parallelModeNeeded && rules.has_rules {
            let mut items = compat::cells((*plan).invalItems).iter().map(|cell| cell.ptr_value);
            let calls_function = rules.has_parallel
                && items.any(|item| {
                    (*item.cast::<pg_sys::PlanInvalItem>()).cacheId == pg_sys::SysCacheIdentifier::PROCOID as c_int
                });
            (*plan).parallelModeNeeded = !checks_domain && !calls_function;
        }
        plan
    }
}

/// Whether a query or an expression makes a value that has a domain with a check in it.
unsafe extern "C-unwind" fn checks_domain(node: *mut Node, context: *mut c_void) -> bool {
    // SAFETY: the walkers pass null or a node, whose tag says which struct it is. They check the stack.
    boundary(|| unsafe {
        let made: Vec<Oid> = match node.as_ref().map(|node| node.type_) {
            None => return false,
            Some(NodeTag::T_Query) => return pg_sys::query_tree_walker(node.cast(), Some(checks_domain), context, 0),
            Some(NodeTag::T_RangeTblFunction) => compat::oids((*node.cast::<pg_sys::RangeTblFunction>()).funccoltypes),
            Some(NodeTag::T_TableFunc) => compat::oids((*node.cast::<pg_sys::TableFunc>()).coltypes),
            Some(NodeTag::T_CoerceToDomain | NodeTag::T_CoerceViaIO | NodeTag::T_FuncExpr) => {
                vec![pg_sys::exprType(node)]
            }
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            Some(NodeTag::T_JsonExpr) => vec![pg_sys::exprType(node)],
            Some(_) => Vec::new(),
        };
        made.into_iter().flat_map(types::within).any(types::has_check)
            || pg_sys::expression_tree_walker(node, Some(checks_domain), context)
    })
}
