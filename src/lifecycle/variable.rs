//! The variable `audit.restoring`. With it a dump can create its mandatory tables before it has loaded their rules.

use std::ffi::c_void;

use audit_store::lifecycle::Presence;
use pgrx::pg_sys::{self, GucContext, GucSource};

use crate::pg::{boundary, guc, process};
use crate::store::Tables;

static mut RESTORING: bool = false;

pub fn init() {
    unsafe extern "C-unwind" fn check(value: *mut bool, _: *mut *mut c_void, source: GucSource::Type) -> bool {
        // SAFETY: the server passes the proposed value. A parallel worker takes its leader's, whatever it is.
        let asked = unsafe { *value && source == GucSource::PGC_S_SESSION && !pg_sys::InitializingParallelWorker };
        boundary(|| {
            let refused = asked && process::in_transaction() && is_at_home();
            guc::verdict(if refused {
                Err("audit.restoring cannot be set in a database whose trail has begun".into())
            } else {
                Ok(())
            })
        })
    }
    let (name, description) = (c"audit.restoring", c"Leaves mandatory tables alone, so that a dump can be restored.");
    // SAFETY: the strings and the variable live as long as the process.
    unsafe {
        pg_sys::DefineCustomBoolVariable(
            name.as_ptr(),
            description.as_ptr(),
            std::ptr::null(),
            &raw mut RESTORING,
            false,
            GucContext::PGC_SUSET,
            0,
            Some(check),
            None,
            None,
        );
    }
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
