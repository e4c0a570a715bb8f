//! The permit: the one state in which SQL has the extension's rights, may write the trail and may make entries.
//!
//! It takes the superuser's id, since that is the only one that is in every cluster, and the checks here cut it down:
//!
//! - It reads the catalogs, and reads and writes the trail. Any other table is refused, to SQL and to Rust alike.
//! - It calls the server's functions and ours. Any other is stopped before it runs. The check is made when a function
//!   is looked up, and the server caches those of types, so no value of a user's type may be cast, compared or checked
//!   with the permit.
//! - It runs no command but `LOCK`.
//! - It has the server's built-in settings and `READ COMMITTED`, whatever the caller has.
//!
//! Work on a user's table goes through [`as_owner`], which gives the permit up for that time.

use std::ffi::{CStr, CString};

use crate::pg::{
    Finally, LocalCell, LocalRefCell, NodeTag, Oid, catalog, database, defaults, error, guc, isolation, object, pg_sys,
    process, spi, transaction,
};

/// The role that `initdb` made. It cannot be dropped.
const FIRST_SUPERUSER: u32 = 10;
const SEARCH_PATH: &CStr = c"search_path";

/// Settings whose built-in value will not do, or that belong to a library and so are not reset.
const PINNED: [(&CStr, &CStr); 6] = [
    (SEARCH_PATH, c"pg_catalog, pg_temp"),
    (c"jit", c"off"),
    // A parallel worker would run as the superuser without this file's checks.
    (c"max_parallel_workers_per_gather", c"0"),
    (c"plpgsql.extra_errors", c"none"),
    (c"plpgsql.extra_warnings", c"none"),
    (c"plpgsql.variable_conflict", c"error"),
];

/// Who asked, while the permit is held.
static CALLER: LocalCell<Option<Oid>> = LocalCell::new(None);
static CALLERS_PATH: LocalRefCell<Vec<u8>> = LocalRefCell::new(Vec::new());

#[inline]
pub fn is_held() -> bool {
    CALLER.get().is_some()
}

/// The role on whose behalf this process is working.
#[inline]
pub fn caller() -> Oid {
    CALLER.get().unwrap_or_else(process::current_role)
}

pub fn require() {
    if !is_held() {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "this function is for the audit extension's own use").raise();
    }
}

/// Runs `body` with the permit.
pub fn hold<T>(body: impl FnOnce() -> T) -> T {
    if is_held() {
        return body();
    }
    let outer_path = CALLERS_PATH.replace(guc::get(SEARCH_PATH));
    CALLER.set(Some(process::current_role()));
    let _restore = Finally(|| {
        CALLER.set(None);
        CALLERS_PATH.set(outer_path.clone());
    });
    let with_settings = || defaults::with(&PINNED, || transaction::with_active_snapshot(body));
    isolation::read_committed(|| guc::as_role(FIRST_SUPERUSER.into(), with_settings))
}

/// Runs one statement with the permit. Its parameters are text, and so is the result: its first value.
pub fn query(sql: &str, arguments: &[&str]) -> Option<String> {
    hold(|| spi::query(sql, arguments))
}

fn without_permit<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    let outer = CALLER.take();
    let _restore = Finally(|| CALLER.set(outer));
    guc::restricted(role, body)
}

/// Runs `body` with no more than the caller's own rights.
pub fn as_caller<T>(body: impl FnOnce() -> T) -> T {
    match CALLER.get() {
        Some(role) => without_permit(role, body),
        None => body(),
    }
}

/// Runs `body`, which may run a table's code, such as a domain's check, with its owner's rights. If the owner is a
/// superuser, it gets the caller's rights instead.
///
/// That code may name things without their schema, so it gets the owner's own `search_path`. The caller's path comes
/// before that and the table's schema after it, each only if that lets no other role shadow a name.
pub fn as_owner<T>(table: Oid, body: impl FnOnce() -> T) -> T {
    let (caller, owner) = (caller(), catalog::owner(table).unwrap_or_else(caller));
    let role = if catalog::is_superuser(owner) { caller } else { owner };
    let callers = match catalog::has_privileges_of(caller, role) {
        true if is_held() => CALLERS_PATH.with_borrow(Clone::clone),
        true => guc::get(SEARCH_PATH),
        false => Vec::new(),
    };
    let owners = defaults::configured(SEARCH_PATH, Some(owner)).into_bytes();
    let schema = catalog::schema_of(table);
    let beside = if catalog::only_creatable_by(schema, owner) { catalog::quoted_schema(schema) } else { Vec::new() };
    let parts = [callers, owners, beside, b"pg_temp".into()];
    let parts: Vec<_> = parts.into_iter().filter(|part| !part.trim_ascii().is_empty()).collect();
    let path = CString::new(parts.join(&b',')).unwrap_or_default();
    without_permit(role, || guc::with(&[(SEARCH_PATH, &path)], body))
}

/// Whether the permit is held, and this function must not run with it.
#[inline]
pub fn forbids(function: Oid) -> bool {
    is_held()
        && !catalog::is_built_in(function)
        && !catalog::is_our_function(function)
        && !catalog::is_part_of_server(function)
}

pub fn check_call(function: Oid) {
    if forbids(function) {
        refuse(&format!("run {}", object::describe(pg_sys::ProcedureRelationId, function).unwrap_or_default()));
    }
}

/// The schema of an earlier release reads users' tables and runs commands, and must work until it is updated.
fn is_outdated() -> bool {
    database::outdated_version().is_some()
}

/// Called for each relation that a query or our own code opens.
#[inline]
pub fn check_table(table: Oid) {
    if is_held()
        && !catalog::is_built_in(table)
        && Some(catalog::schema_of(table)) != catalog::schema(c"audit")
        && !is_outdated()
    {
        refuse(&format!("open \"{}\"", catalog::display_name(table)));
    }
}

pub fn check_command(tag: NodeTag) {
    if is_held() && tag != NodeTag::T_LockStmt && !is_outdated() {
        refuse("run a command");
    }
}

fn refuse(attempt: &str) -> ! {
    let error = error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "cannot {attempt} with the rights of the audit extension")
        .detail("They are only for the server's functions and the extension's own, on the catalogs and the trail.");
    if is_outdated() { error.hint("Run ALTER EXTENSION audit UPDATE.") } else { error }.raise()
}
