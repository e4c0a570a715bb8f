//! A procedure may roll back the transaction that holds its own entry, and then go on to commit other work. So the
//! entry is kept until it has been committed, and is written again if it was lost.

use std::rc::Rc;

use pgrx::pg_sys::{self, FmgrInfo};

use super::record::{self, Entry};
use crate::pg::{LocalCell, LocalRefCell, transaction};

/// A procedure that is running, and whose entry has not been committed.
struct Running {
    function: *mut FmgrInfo,
    entry: Rc<Entry>,
    lost: bool,
}

/// Outermost first.
static RUNNING: LocalRefCell<Vec<Running>> = LocalRefCell::new(Vec::new());
static LISTENING: LocalCell<bool> = LocalCell::new(false);

/// # Safety
/// `call` must be the call that is about to run.
pub unsafe fn before_call(call: pg_sys::FunctionCallInfo) {
    // SAFETY: the caller's promise.
    let (function, Some(entry)) = (unsafe { ((*call).flinfo, record::call(call)) }) else { return };
    if !LISTENING.replace(true) {
        transaction::before_commit(write_lost);
        transaction::on_end(|committed| {
            RUNNING.with_borrow_mut(|running| match committed {
                true => running.clear(),
                false => running.iter_mut().for_each(|call| call.lost = true),
            })
        });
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
