//! The permit: the one state in which SQL may write the trail's tables and make entries of its own.
//!
//! It is held only while the extension's own SQL runs. Anything that a user could have written, such as a domain's
//! check, must run through [`as_caller`].

use std::cell::Cell;
use std::ffi::CStr;

use pgrx::pg_sys;

use crate::pg::call::sql_function;
use crate::pg::{Code, Datum, Error, Finally, Local, Oid, catalog, guc, process, spi, text};
use crate::trail::Tables;

pub const READER: &CStr = c"audit_user";
pub const MANAGER: &CStr = c"audit_manager";

/// The role that `initdb` made. It cannot be dropped.
const FIRST_SUPERUSER: u32 = 10;

/// All that could change the meaning of our SQL.
const SAFE_SETTINGS: [(&CStr, Option<&CStr>); 5] = [
    (c"search_path", Some(c"pg_catalog, pg_temp")),
    (c"standard_conforming_strings", Some(c"on")),
    (c"quote_all_identifiers", Some(c"off")),
    (c"array_nulls", Some(c"on")),
    (c"transform_null_equals", Some(c"off")),
];

/// Who asked, while the permit is held.
static CALLER: Local<Cell<Option<Oid>>> = Local(Cell::new(None));

pub fn has_permit() -> bool {
    CALLER.get().is_some()
}

/// The role on whose behalf this process is working.
#[inline]
pub fn caller() -> Oid {
    CALLER.get().unwrap_or_else(process::current_role)
}

/// Runs `body` with the permit, as a superuser and with safe settings.
pub fn with_permit<T>(body: impl FnOnce() -> T) -> T {
    let outer = CALLER.replace(Some(caller()));
    let _restore = Finally(|| CALLER.set(outer));
    guc::as_role(FIRST_SUPERUSER.into(), || guc::with(&SAFE_SETTINGS, body))
}

/// Runs `body` with no more than the caller's own rights, and with no lasting effect on settings.
pub fn as_caller<T>(body: impl FnOnce() -> T) -> T {
    match CALLER.get() {
        Some(role) => without_permit(|| guc::as_role(role, || guc::contained(body))),
        None => body(),
    }
}

/// Runs `body`, which may run code of a table's owner, with that owner's rights in place of the caller's. It never
/// makes the caller a superuser.
pub fn as_owner<T>(table: Oid, body: impl FnOnce() -> T) -> T {
    let owner = catalog::owner(table);
    let role = if catalog::is_superuser(owner) { caller() } else { owner };
    without_permit(|| guc::restricted(role, body))
}

/// Runs `body` with the rights that we have now, but with no permit.
pub fn without_permit<T>(body: impl FnOnce() -> T) -> T {
    let outer = CALLER.take();
    let _restore = Finally(|| CALLER.set(outer));
    body()
}

pub fn require_permit() {
    if !has_permit() {
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, "this function is for the audit extension's own use").raise();
    }
}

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
        with_permit(|| spi::forward(&sql, call))
    }
}

sql_function! {
    fn audit_caller(_) {
        Some(Datum::from(caller()))
    }
}
