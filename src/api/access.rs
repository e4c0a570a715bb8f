//! What the public functions ask of their callers, and the way from a management function to its SQL.

use std::ffi::CStr;

use pgrx::pg_sys;

use crate::permit::{self, caller};
use crate::pg::call::sql_function;
use crate::pg::{Code, Datum, Error, catalog, process, spi, text};
use crate::trail::Tables;

pub const READER: &CStr = c"audit_user";
pub const MANAGER: &CStr = c"audit_manager";

pub fn require_role(role: &CStr, function: &str) {
    if !catalog::has_role(caller(), role) {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("permission denied for function {function}"))
            .hint(format!("It needs membership in the role \"{}\".", role.to_string_lossy()))
            .raise();
    }
}

pub fn require_superuser(to: &str) {
    if !catalog::is_superuser(caller()) {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("must be superuser to {to}")).raise();
    }
}

/// `reading_suffices` is for what records only that something was read.
pub fn require_writable(function: &str, reading_suffices: bool) {
    let refuse =
        |place| Error::new(Code::ERRCODE_READ_ONLY_SQL_TRANSACTION, format!("cannot execute {function}() {place}"));
    if process::is_standby() {
        refuse("on a standby").hint("Call it on the primary, which keeps the trail.").raise();
    } else if process::is_read_only() && !reading_suffices {
        refuse("in a read-only transaction").raise();
    }
}

pub fn null_argument(name: &str) -> ! {
    Error::new(Code::ERRCODE_NULL_VALUE_NOT_ALLOWED, format!("argument \"{name}\" must not be NULL")).raise()
}

sql_function! {
    /// Every public management function: see `sql/15_library.sql`.
    fn audit_manage(call) {
        let name = catalog::function_name(call.function()).unwrap_or_default();
        let name = text::to_utf8(&name);
        let is_ours = catalog::extension_of(pg_sys::ProcedureRelationId, call.function()) == Some(Tables::get().extension);
        let Some(inner) = name.strip_prefix("audit_").filter(|_| is_ours) else {
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, format!("function {name} is not the audit extension's")).raise();
        };
        require_role(MANAGER, &name);
        require_writable(&name, false);
        crate::trail::restore::rebase(&Tables::get());
        let parameters: Vec<_> = (1..=call.count()).map(|number| format!("${number}")).collect();
        let sql = format!("SELECT audit.\"{}\"({})", inner.replace('"', "\"\""), parameters.join(", "));
        permit::hold(|| spi::forward(&sql, call))
    }
}

sql_function! {
    fn audit_caller(_) {
        Some(Datum::from(caller()))
    }
}

sql_function! {
    /// For the upgrade script, which must not run while an earlier library is still loaded.
    fn audit_library_version(_) {
        Some(crate::pg::varlena::make(env!("CARGO_PKG_VERSION").as_bytes()))
    }
}
