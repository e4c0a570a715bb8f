//! Hooks round calls to functions that are not built into the server. Each hook calls the one that was there before it.
//!
//! `fmgr_hook` is told which function is about to run, but not with what. So it puts [`intercept`] in the function's
//! place for the one call that follows, which puts the function back before it does anything else.
//!
//! Other people's code is called from frames that hold nothing to drop, so that its errors can jump over them.

use std::collections::BTreeMap;

use pgrx::pg_sys::{self, Datum, FmgrHookEventType, FmgrInfo, FunctionCallInfo, Oid};

use super::{LocalCell, LocalRefCell, boundary, catalog, context};

pub trait AroundCalls {
    /// Asked when a function is looked up, and again at each call. One that is wanted is not inlined.
    fn wants(function: Oid) -> bool;
    /// Comes before one of the extension's own functions that has a `SET` clause.
    fn before_ours(function: Oid);
    /// Comes once for each call, also of a function that is run once for each row that it returns.
    ///
    /// # Safety
    /// `call` must be the call that is about to run.
    unsafe fn before(call: FunctionCallInfo);
    fn returned(function: *mut FmgrInfo);
    /// It must not raise.
    fn failed(function: *mut FmgrInfo);
}

static mut NEXT_NEEDS: pg_sys::needs_fmgr_hook_type = None;
static mut NEXT_AROUND: pg_sys::fmgr_hook_type = None;

/// The function in whose place `intercept` stands.
static DISPLACED: LocalCell<pg_sys::PGFunction> = LocalCell::new(None);

/// Whether each function that has started is the extension's. No catalog may be read once one has failed.
static IS_OURS: LocalRefCell<BTreeMap<u32, bool>> = LocalRefCell::new(BTreeMap::new());

fn is_ours(function: Oid) -> bool {
    IS_OURS.with_borrow(|known| known.get(&function.to_u32()).copied()).unwrap_or_else(|| {
        let is_ours = catalog::is_our_function(function) && catalog::extension(c"audit").is_some();
        IS_OURS.with_borrow_mut(|known| known.insert(function.to_u32(), is_ours));
        is_ours
    })
}

pub fn around_calls<H: AroundCalls>() {
    // SAFETY: hooks are chained while libraries load.
    unsafe {
        NEXT_NEEDS = (&raw mut pg_sys::needs_fmgr_hook).replace(Some(needs::<H>));
        NEXT_AROUND = (&raw mut pg_sys::fmgr_hook).replace(Some(around::<H>));
    }
}

unsafe extern "C-unwind" fn needs<H: AroundCalls>(function: Oid) -> bool {
    // SAFETY: the earlier hook gets what this one got.
    boundary(|| H::wants(function)) || unsafe { NEXT_NEEDS.is_some_and(|hook| hook(function)) }
}

unsafe extern "C-unwind" fn around<H: AroundCalls>(
    event: FmgrHookEventType::Type,
    function: *mut FmgrInfo,
    private: *mut Datum,
) {
    // SAFETY: `function` is the server's own record for this call, and the earlier hook gets what this one got.
    unsafe {
        if let Some(hook) = NEXT_AROUND {
            hook(event, function, private);
        }
        match event {
            FmgrHookEventType::FHET_START => {
                boundary(|| is_ours((*function).fn_oid).then(|| H::before_ours((*function).fn_oid)));
                if boundary(|| H::wants((*function).fn_oid)) {
                    DISPLACED.set((*function).fn_addr.replace(intercept::<H>));
                }
            }
            FmgrHookEventType::FHET_END => boundary(|| H::returned(function)),
            _ => {
                put_back(function);
                H::failed(function);
                if IS_OURS.with_borrow(|known| known.get(&(*function).fn_oid.to_u32()) == Some(&true)) {
                    context::hide_ours();
                }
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

unsafe extern "C-unwind" fn intercept<H: AroundCalls>(call: FunctionCallInfo) -> Datum {
    // SAFETY: this is the call that `around` was told of, and the function gets it as it came.
    unsafe {
        let function = (*call).flinfo;
        put_back(function);
        let set = (*function).fn_retset.then(|| (*call).resultinfo.cast::<pg_sys::ReturnSetInfo>());
        let set = set.filter(|set| !set.is_null());
        let continues = set.is_some_and(|set| is_marked((*set).econtext, function));
        if !continues {
            boundary(|| H::before(call));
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

/// A function that returns a set may be run once for each row. While it has more rows, this do-nothing callback marks
/// it in its expression context. The server removes the mark if it abandons the set, as under `LIMIT`.
static MARK: unsafe extern "C-unwind" fn(Datum) = {
    unsafe extern "C-unwind" fn nothing(_: Datum) {}
    nothing
};

/// # Safety
/// `context` must be null or valid.
unsafe fn is_marked(context: *mut pg_sys::ExprContext, function: *mut FmgrInfo) -> bool {
    let is_mark = |it| std::ptr::fn_addr_eq(it, MARK);
    // SAFETY: the caller's promise; the callbacks are a linked list.
    unsafe {
        let first = context.as_ref().and_then(|context| context.ecxt_callbacks.as_ref());
        std::iter::successors(first, |it| it.next.as_ref())
            .any(|it| it.arg == function && it.function.is_some_and(is_mark))
    }
}
