//! This server process: who it serves, what state the server is in, and how it waits.

use std::ffi::c_int;
use std::os::fd::RawFd;
use std::sync::OnceLock;

use super::{Oid, bare, c_bytes, error, pg_sys, take_c_string, wrappers};

wrappers! {
    is_application(name: &[u8]) -> bool = c_bytes(pg_sys::application_name) == name;
    database() -> Oid = pg_sys::MyDatabaseId;
    pid() -> i32 = pg_sys::MyProcPid;
    /// The role whose privileges apply now.
    current_role() -> Oid = bare::GetUserId();
    /// That role outside every `SECURITY DEFINER` function.
    outer_role() -> Oid = pg_sys::GetOuterUserId();
    /// The role that signed in, whatever it has become since.
    authenticated_role() -> Oid = pg_sys::GetAuthenticatedUserId();
    application() -> Vec<u8> = c_bytes(pg_sys::application_name).to_vec();
    data_directory() -> String = String::from_utf8_lossy(c_bytes(pg_sys::DataDir)).into_owned();
    system_identifier() -> u64 = bare::GetSystemIdentifier();
    /// Not for a standby.
    timeline() -> u32 = pg_sys::GetWALInsertionTimeLine();
    is_standby() -> bool = pg_sys::RecoveryInProgress();
    is_preloading() -> bool = pg_sys::process_shared_preload_libraries_in_progress;
    /// Whether `pg_upgrade` is running the server.
    is_upgrading() -> bool = pg_sys::IsBinaryUpgrade;
    /// Whether this process applies a logical subscription.
    is_subscriber() -> bool = pg_sys::IsLogicalWorker();
    is_read_only() -> bool = pg_sys::XactReadOnly;
    /// Whether this connection has switched `check_function_bodies` off, as every dump does and hardly anything else.
    /// Where off is the default, `row_security` tells.
    has_dump_settings() -> bool = !pg_sys::check_function_bodies
        && (!pg_sys::row_security
            || c_bytes(pg_sys::GetConfigOptionResetString(c"check_function_bodies".as_ptr())) == b"on");
    in_parallel_query() -> bool = pg_sys::IsInParallelMode();
    /// Whether logical decoding has this process look at the catalogs as they were in the past.
    is_decoding() -> bool = pg_sys::HistoricSnapshotActive();
    is_serializable() -> bool = pg_sys::XactIsoLevel == pg_sys::XACT_SERIALIZABLE as c_int;
    /// The value of `shared_preload_libraries` that the server started with.
    preloaded_libraries() -> Vec<u8> = c_bytes(pg_sys::shared_preload_libraries_string).to_vec();
    is_stack_full() -> bool = pg_sys::stack_is_too_deep();
    /// Asks a background process to end.
    terminate(pid: i32) -> bool = libc::kill(pid, libc::SIGTERM) == 0;
    in_transaction() -> bool = pg_sys::IsTransactionState();
    /// The extension whose install or upgrade script is running.
    installing() -> Option<Oid> = pg_sys::creating_extension.then_some(pg_sys::CurrentExtensionObject);
}

/// The client's IP address, if it came over TCP.
pub fn client_address() -> Option<Vec<u8>> {
    static ADDRESS: OnceLock<Option<Vec<u8>>> = OnceLock::new();
    // SAFETY: the function takes no argument, and returns an `inet` or NULL.
    let ask = || unsafe {
        let address = pgrx::direct_function_call_as_datum(pg_sys::inet_client_addr, &[])?;
        take_c_string(pg_sys::OidOutputFunctionCall(pg_sys::F_INET_OUT.into(), address))
    };
    ADDRESS.get_or_init(ask).clone()
}

#[inline]
pub fn check_for_interrupts() {
    pg_sys::check_for_interrupts!();
}

/// Sleeps until the latch is set, `socket` is readable or `micros` have passed, and then serves any interrupt.
pub fn wait(micros: i64, socket: Option<RawFd>) {
    let always = pg_sys::WL_LATCH_SET | pg_sys::WL_TIMEOUT | pg_sys::WL_EXIT_ON_PM_DEATH;
    let events = (always | socket.map_or(0, |_| pg_sys::WL_SOCKET_READABLE)) as c_int;
    let millis = micros.max(0).unsigned_abs().div_ceil(1000).min(3_600_000) as i64;
    // SAFETY: the latch is this process's own.
    unsafe {
        pg_sys::WaitLatchOrSocket(pg_sys::MyLatch, events, socket.unwrap_or(-1), millis, pg_sys::PG_WAIT_EXTENSION);
        pg_sys::ResetLatch(pg_sys::MyLatch);
    }
    check_for_interrupts();
}

/// Whether this connection has ever had a temporary object.
pub fn has_temporary_schema() -> bool {
    let (mut schema, mut toast) = (Oid::INVALID, Oid::INVALID);
    // SAFETY: the server fills in both.
    unsafe { pg_sys::GetTempNamespaceState(&raw mut schema, &raw mut toast) };
    schema != Oid::INVALID
}

/// Bytes from the server's source of secure randomness.
pub fn random_bytes(buffer: &mut [u8]) {
    // SAFETY: the pointer and length describe `buffer`.
    if !unsafe { pg_sys::pg_strong_random(buffer.as_mut_ptr().cast(), buffer.len()) } {
        error!(ERRCODE_INTERNAL_ERROR, "could not generate random bytes").raise();
    }
}
