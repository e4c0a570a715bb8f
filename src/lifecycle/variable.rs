//! The variable `audit.restoring`. With it a dump can create its mandatory tables before it has loaded their rules.

use std::ffi::c_void;

use pgrx::pg_sys::{self, GucContext, GucSource};

use crate::pg::{boundary, guc, process};
use crate::store::{Presence, Tables};

static mut RESTORING: bool = false;

pub fn init() {
    unsafe extern "C-unwind" fn check(value: *mut bool, _: *mut *mut c_void, source: GucSource::Type) -> bool {
        // SAFETY: the server passes the proposed value. A parallel worker takes its leader's, whatever it is.
        let asked = unsafe { *value && source == GucSource::PGC_S_SESSION && !pg_sys::InitializingParallelWorker };
        boundary(|| match asked && process::in_transaction() && is_at_home() {
            true => guc::verdict(Err("audit.restoring cannot be set in a database whose trail has begun".into())),
            false => true,
        })
    }
    let name = c"audit.restoring".as_ptr();
    let about = c"Leaves mandatory tables alone, so that a dump can be restored.".as_ptr();
    let (none, value, context) = (std::ptr::null(), &raw mut RESTORING, GucContext::PGC_SUSET);
    // SAFETY: the strings and the variable live as long as the process.
    unsafe { pg_sys::DefineCustomBoolVariable(name, about, none, value, false, context, 0, Some(check), None, None) }
}

fn is_at_home() -> bool {
    Tables::find().is_some_and(|tables| tables.presence() == Presence::Home)
}

/// Whether the variable is on, and counts: it does not once the trail has begun here.
pub fn is_expected() -> bool {
    // SAFETY: reads a setting.
    let on = unsafe { RESTORING };
    on && !is_at_home()
}
