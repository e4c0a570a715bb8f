//! Whether this connection is running a dump. It says so with the variable `audit.restoring`, or as every dump does.

use std::ffi::c_void;

use pgrx::pg_sys::{self, GucContext, GucSource};

use crate::pg::{LocalCell, boundary, guc, process};
use crate::store::{Presence, Tables};

static mut RESTORING: bool = false;
/// The answer for the last command outside an extension's script.
static WAS_RUNNING: LocalCell<bool> = LocalCell::new(false);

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
    let about = c"Marks this connection as part of a restore.".as_ptr();
    let (none, value, context) = (std::ptr::null(), &raw mut RESTORING, GucContext::PGC_SUSET);
    // SAFETY: the strings and the variable live as long as the process.
    unsafe { pg_sys::DefineCustomBoolVariable(name, about, none, value, false, context, 0, Some(check), None, None) }
}

fn is_at_home() -> bool {
    Tables::find().is_some_and(|tables| tables.presence() == Presence::Home)
}

/// Any role can claim this, so it gives no right by itself.
#[inline]
pub fn is_running() -> bool {
    // An extension's script has a dump's settings too.
    if process::installing().is_some() {
        return WAS_RUNNING.get();
    }
    // SAFETY: reads a setting.
    process::has_dump_settings() || unsafe { RESTORING }
}

pub fn before_command() {
    WAS_RUNNING.set(is_running());
}
