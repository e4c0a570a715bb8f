//! What the public functions ask of their callers.

use std::ffi::CStr;

use crate::permit::caller;
use crate::pg::{catalog, error, process};

pub const READER: &CStr = c"audit_user";
pub const MANAGER: &CStr = c"audit_manager";

pub fn require_role(role: &CStr, function: &str) {
    if !catalog::has_role(caller(), role) {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "permission denied for function {function}")
            .hint(format!("It needs membership in the role \"{}\".", role.to_string_lossy()))
            .raise();
    }
}

pub fn require_superuser(to: &str) {
    if !catalog::is_superuser(caller()) {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "must be superuser to {to}").raise();
    }
}

/// `reading_suffices` allows a read-only transaction, as for a `download` action. A standby is always refused.
pub fn require_writable(function: &str, reading_suffices: bool) {
    let refuse = |place| error!(ERRCODE_READ_ONLY_SQL_TRANSACTION, "cannot execute {function}() {place}");
    if process::is_standby() {
        refuse("on a standby").hint("Call it on the primary, which keeps the trail.").raise();
    } else if process::is_read_only() && !reading_suffices {
        refuse("in a read-only transaction").raise();
    }
}

pub fn null_argument(name: &str) -> ! {
    error!(ERRCODE_NULL_VALUE_NOT_ALLOWED, "argument \"{name}\" must not be NULL").raise()
}
