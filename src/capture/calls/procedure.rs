//! A procedure may roll back the transaction that holds its own entry, and then go on to commit other work. So the
//! entry is kept until a commit has made it last, and is written again if it was lost.

use std::cell::{Cell, RefCell};
use std::ffi::c_void;
use std::rc::Rc;

use pgrx::pg_sys::{self, FmgrInfo, XactEvent};

use super::record::{self, Entry};
use crate::pg::{Local, boundary, transaction};

/// A procedure that is running, and whose entry has not been committed.
struct Running {
    function: *mut FmgrInfo,
    entry: Rc<Entry>,
    lost: bool,
}

/// Outermost first.
static RUNNING: Local<RefCell<Vec<Running>>> = Local(RefCell::new(Vec::new()));
static LISTENING: Local<Cell<bool>> = Local(Cell::new(false));

/// # Safety
/// `call` must be the call that is about to run.
pub unsafe fn before_call(call: pg_sys::FunctionCallInfo) {
    // SAFETY: the caller's promise.
    let (function, Some(entry)) = (unsafe { ((*call).flinfo, record::call(call)) }) else { return };
    if !LISTENING.replace(true) {
        // SAFETY: the function has the signature that the server expects.
        unsafe { pg_sys::RegisterXactCallback(Some(transaction_ends), std::ptr::null_mut()) };
    }
    RUNNING.with_borrow_mut(|running| running.push(Running { function, entry: Rc::new(entry), lost: false }));
}

fn take(function: *mut FmgrInfo) -> Option<Running> {
    RUNNING.with_borrow_mut(|running| running.pop_if(|last| last.function == function))
}

pub fn returned(function: *mut FmgrInfo) {
    if let Some(call) = take(function).filter(|call| call.lost) {
        transaction::with_snapshot(|| call.entry.write());
    }
}

pub fn failed(function: *mut FmgrInfo) {
    take(function);
}

fn write_lost() {
    let lost: Vec<_> = RUNNING.with_borrow_mut(|running| {
        running.iter_mut().filter_map(|call| std::mem::take(&mut call.lost).then(|| call.entry.clone())).collect()
    });
    lost.iter().for_each(|entry| transaction::with_snapshot(|| entry.write()));
}

unsafe extern "C-unwind" fn transaction_ends(event: XactEvent::Type, _: *mut c_void) {
    match event {
        XactEvent::XACT_EVENT_PRE_COMMIT => boundary(write_lost),
        XactEvent::XACT_EVENT_COMMIT => RUNNING.with_borrow_mut(Vec::clear),
        XactEvent::XACT_EVENT_ABORT => {
            RUNNING.with_borrow_mut(|running| running.iter_mut().for_each(|call| call.lost = true))
        }
        _ => {}
    }
}
