//! The server's hooks. Each calls the one that was installed before it.
//!
//! `fmgr_hook` is told which function is about to run, but not with what. So it puts [`intercept`] in the function's
//! place for the one call that follows, which puts the function back before it does anything else.
//!
//! Other people's code is called from frames that hold nothing to drop, so that its errors can jump over them.

use std::cell::Cell;
use std::ffi::{c_char, c_int};
use std::sync::OnceLock;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType, FmgrInfo, FunctionCallInfo, Oid};

use super::{procedure, record, rules};
use crate::pg::{Local, boundary, compat};

struct Earlier {
    needs: pg_sys::needs_fmgr_hook_type,
    around: pg_sys::fmgr_hook_type,
    planner: pg_sys::planner_hook_type,
}

static EARLIER: OnceLock<Earlier> = OnceLock::new();

/// The function in whose place `intercept` stands.
static DISPLACED: Local<Cell<pg_sys::PGFunction>> = Local(Cell::new(None));

// Declared without pgrx's wrapper, so that the planner's errors pass as they are.
unsafe extern "C-unwind" {
    fn standard_planner(
        query: *mut pg_sys::Query,
        text: *const c_char,
        options: c_int,
        parameters: pg_sys::ParamListInfo,
    ) -> *mut pg_sys::PlannedStmt;
}

pub fn install() {
    // SAFETY: the hooks are set once, as the library loads, to functions of the right signatures.
    EARLIER.get_or_init(|| unsafe {
        Earlier {
            needs: std::ptr::replace(&raw mut pg_sys::needs_fmgr_hook, Some(needs)),
            around: std::ptr::replace(&raw mut pg_sys::fmgr_hook, Some(around)),
            planner: std::ptr::replace(&raw mut pg_sys::planner_hook, Some(plan)),
        }
    });
}

unsafe extern "C-unwind" fn needs(function: Oid) -> bool {
    // SAFETY: the earlier hook gets what this one got.
    boundary(|| rules::find(function).is_some())
        || EARLIER.get().and_then(|hooks| hooks.needs).is_some_and(|hook| unsafe { hook(function) })
}

unsafe extern "C-unwind" fn around(event: FmgrHookEventType::Type, function: *mut FmgrInfo, private: *mut Datum) {
    // SAFETY: `function` is the server's own record for this call, and the earlier hook gets what this one got.
    unsafe {
        if let Some(hook) = EARLIER.get().and_then(|hooks| hooks.around) {
            hook(event, function, private);
        }
        match event {
            FmgrHookEventType::FHET_START => {
                if boundary(|| rules::find((*function).fn_oid).is_some()) {
                    DISPLACED.set((*function).fn_addr.replace(intercept));
                }
            }
            FmgrHookEventType::FHET_END => boundary(|| procedure::returned(function)),
            _ => {
                put_back(function);
                procedure::failed(function);
            }
        }
    }
}

/// # Safety
/// `function` must be the one that `fmgr_hook` was last told had started, or one that `intercept` has put back.
unsafe fn put_back(function: *mut FmgrInfo) {
    if let Some(displaced) = DISPLACED.take() {
        // SAFETY: the caller's promise.
        unsafe { (*function).fn_addr = Some(displaced) };
    }
}

unsafe extern "C-unwind" fn intercept(call: FunctionCallInfo) -> Datum {
    // SAFETY: this is the call that `around` was told of, and the function gets it as it came.
    unsafe {
        let function = (*call).flinfo;
        put_back(function);
        let set = ((*function).fn_retset)
            .then(|| (*call).resultinfo.cast::<pg_sys::ReturnSetInfo>().as_mut())
            .flatten()
            .map(std::ptr::from_mut);
        let continues = set.is_some_and(|set| is_marked((*set).econtext, function));
        if !continues {
            boundary(|| record::call(call));
        }
        let result = (*function).fn_addr.unwrap_unchecked()(call);
        if let Some(set) = set {
            boundary(|| match (continues, (*set).isDone == pg_sys::ExprDoneCond::ExprMultipleResult) {
                (false, true) => pg_sys::RegisterExprContextCallback((*set).econtext, Some(MARK), function.into()),
                (true, false) => pg_sys::UnregisterExprContextCallback((*set).econtext, Some(MARK), function.into()),
                _ => {}
            });
        }
        result
    }
}

/// A function that returns a set may be run once for each row. While it has more, this callback stands in the list of
/// its expression, which the server empties if it abandons the set.
static MARK: unsafe extern "C-unwind" fn(Datum) = {
    unsafe extern "C-unwind" fn nothing(_: Datum) {}
    nothing
};

/// # Safety
/// `context` must be null or valid.
unsafe fn is_marked(context: *mut pg_sys::ExprContext, function: *mut FmgrInfo) -> bool {
    // SAFETY: the caller's promise; the callbacks are a linked list.
    let mut callbacks = std::iter::successors(
        unsafe { context.as_ref().and_then(|context| context.ecxt_callbacks.as_ref()) },
        |callback| {
            // SAFETY: as above.
            unsafe { callback.next.as_ref() }
        },
    );
    callbacks
        .any(|callback| callback.arg == function && callback.function.is_some_and(|it| std::ptr::fn_addr_eq(it, MARK)))
}

/// No process of a parallel query may start to write. Any function that a user made may call one that has a rule, so
/// where one of those is marked as fit for it, a plan that depends on any such function runs without workers.
unsafe extern "C-unwind" fn plan(
    query: *mut pg_sys::Query,
    text: *const c_char,
    options: c_int,
    parameters: pg_sys::ParamListInfo,
) -> *mut pg_sys::PlannedStmt {
    let planner = EARLIER.get().and_then(|hooks| hooks.planner).unwrap_or(standard_planner);
    // SAFETY: the planner gets what this hook got, and returns a plan whose `invalItems` are `PlanInvalItem`s.
    unsafe {
        let plan = planner(query, text, options, parameters);
        if (*plan).parallelModeNeeded && boundary(rules::summary).has_parallel {
            let mut caches = compat::cells((*plan).invalItems)
                .iter()
                .map(|cell| (*cell.ptr_value.cast::<pg_sys::PlanInvalItem>()).cacheId);
            (*plan).parallelModeNeeded = !caches.any(|cache| cache == pg_sys::SysCacheIdentifier::PROCOID as c_int);
        }
        plan
    }
}
