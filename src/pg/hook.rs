//! Hooks round other people's statements. The statement itself runs with no Rust frame that needs dropping, so its
//! errors pass untouched. After one, `after` is not called: what `before` began is for an abort callback to end.

use std::ffi::c_char;

use super::{boundary, pg_sys};

// Declared without pgrx's wrapper, which would catch the statement's errors.
unsafe extern "C-unwind" {
    fn standard_ExecutorFinish(query: *mut pg_sys::QueryDesc);
    fn standard_ProcessUtility(
        plan: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    );
}

/// What runs round the part of a query in which its AFTER triggers fire.
pub trait AroundTriggers {
    fn before();
    fn after();
}

/// What runs round a statement that is not a query.
pub trait AroundUtility {
    type State: Copy;
    fn before(statement: &Statement) -> Self::State;
    fn after(state: Self::State);
}

/// A statement's parse tree.
pub struct Statement {
    tree: *mut pg_sys::Node,
    /// Whether the client sent it, and not a function.
    pub is_top_level: bool,
}

impl Statement {
    pub const fn as_ptr(&self) -> *mut pg_sys::Node {
        self.tree
    }

    pub fn tag(&self) -> pg_sys::NodeTag {
        // SAFETY: every utility statement has a tree.
        unsafe { (*self.tree).type_ }
    }
}

static mut NEXT_FINISH: pg_sys::ExecutorFinish_hook_type = None;
static mut NEXT_UTILITY: pg_sys::ProcessUtility_hook_type = None;

pub fn around_triggers<H: AroundTriggers>() {
    unsafe extern "C-unwind" fn finish<H: AroundTriggers>(query: *mut pg_sys::QueryDesc) {
        // SAFETY: the server's argument is passed on as it came.
        unsafe {
            let next = NEXT_FINISH.unwrap_or(standard_ExecutorFinish);
            if (*query).operation == pg_sys::CmdType::CMD_SELECT && !(*(*query).plannedstmt).hasModifyingCTE {
                return next(query);
            }
            boundary(H::before);
            next(query);
            boundary(H::after);
        }
    }
    // SAFETY: hooks are chained while libraries load.
    unsafe { NEXT_FINISH = (&raw mut pg_sys::ExecutorFinish_hook).replace(Some(finish::<H>)) }
}

pub fn around_utility<H: AroundUtility>() {
    unsafe extern "C-unwind" fn utility<H: AroundUtility>(
        plan: *mut pg_sys::PlannedStmt,
        text: *const c_char,
        read_only_tree: bool,
        context: pg_sys::ProcessUtilityContext::Type,
        parameters: pg_sys::ParamListInfo,
        environment: *mut pg_sys::QueryEnvironment,
        receiver: *mut pg_sys::DestReceiver,
        completion: *mut pg_sys::QueryCompletion,
    ) {
        // SAFETY: the server's arguments are passed on as they came.
        unsafe {
            let is_top_level = context == pg_sys::ProcessUtilityContext::PROCESS_UTILITY_TOPLEVEL;
            let state = boundary(|| H::before(&Statement { tree: (*plan).utilityStmt, is_top_level }));
            let next = NEXT_UTILITY.unwrap_or(standard_ProcessUtility);
            next(plan, text, read_only_tree, context, parameters, environment, receiver, completion);
            boundary(|| H::after(state));
        }
    }
    // SAFETY: hooks are chained while libraries load.
    unsafe { NEXT_UTILITY = (&raw mut pg_sys::ProcessUtility_hook).replace(Some(utility::<H>)) }
}
