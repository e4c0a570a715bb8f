//! Background processes: starting them, and what they must do for themselves.

use std::ffi::{CStr, c_char, c_int};
use std::mem::MaybeUninit;

use super::{Datum, Finally, Oid, Scratch, compat, guc, pg_sys, process};

// Declared without pgrx's wrapper, which must not run in a signal handler.
unsafe extern "C-unwind" {
    fn die(signal: c_int);
    fn SignalHandlerForConfigReload(signal: c_int);
}

/// `name` is its `backend_type`, and `function` a symbol of this library. None runs on a standby.
fn describe(name: &str, function: &str, restart_seconds: c_int) -> pg_sys::BackgroundWorker {
    fn fill(field: &mut [c_char], text: &str) {
        field.iter_mut().zip(text.bytes()).for_each(|(place, byte)| *place = byte as c_char);
    }
    let mut worker = pg_sys::BackgroundWorker {
        bgw_flags: (pg_sys::BGWORKER_SHMEM_ACCESS | pg_sys::BGWORKER_BACKEND_DATABASE_CONNECTION) as c_int,
        bgw_start_time: pg_sys::BgWorkerStartTime::BgWorkerStart_RecoveryFinished,
        bgw_restart_time: restart_seconds,
        ..Default::default()
    };
    fill(&mut worker.bgw_name, name);
    fill(&mut worker.bgw_type, name);
    fill(&mut worker.bgw_library_name, "audit");
    fill(&mut worker.bgw_function_name, function);
    worker
}

/// Has the server keep a process running. Only while the library is being preloaded.
pub fn keep_running(name: &str, function: &str) {
    // SAFETY: the server copies the description.
    unsafe { pg_sys::RegisterBackgroundWorker(&mut describe(name, function, 1)) }
}

/// A process that this one has started. Its start and its end set our latch.
pub struct Child(*mut pg_sys::BackgroundWorkerHandle);

impl Child {
    /// `None` if `max_worker_processes` leaves no room. Not for use in a transaction, whose memory would hold it.
    pub fn start(name: &str, function: &str, argument: usize) -> Option<Self> {
        let mut worker = describe(name, function, pg_sys::BGW_NEVER_RESTART);
        (worker.bgw_main_arg, worker.bgw_notify_pid) = (Datum::from(argument), process::pid());
        let mut handle = std::ptr::null_mut();
        // SAFETY: the server copies the description, and fills in the handle.
        unsafe { pg_sys::RegisterDynamicBackgroundWorker(&raw mut worker, &raw mut handle) }.then(|| Self(handle))
    }

    pub fn terminate(&self) {
        // SAFETY: the handle is ours.
        unsafe { pg_sys::TerminateBackgroundWorker(self.0) }
    }

    pub fn has_ended(&self) -> bool {
        // SAFETY: the handle is ours.
        unsafe { pg_sys::GetBackgroundWorkerPid(self.0, &mut 0) == pg_sys::BgwHandleStatus::BGWH_STOPPED }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // SAFETY: the handle is ours, and used no further.
        unsafe { pg_sys::pfree(self.0.cast()) }
    }
}

/// The settings that could stall a background process or make it fail. A database's owner may set most of them. Those
/// that bear on our SQL are fixed with the permit, and the other time limits apply only to clients.
const PINNED: &[(&CStr, &CStr)] = &[
    // Commits need not wait: delivery itself waits until the entries are flushed and replicated.
    (c"synchronous_commit", c"off"),
    (c"default_transaction_isolation", c"read committed"),
    (c"default_transaction_read_only", c"off"),
    (c"role", c"none"),
    (c"client_encoding", c"SQL_ASCII"),
    (c"search_path", c"pg_catalog, pg_temp"),
    (c"session_replication_role", c"origin"),
    (c"check_function_bodies", c"on"),
    (c"exit_on_error", c"off"),
    (c"lock_timeout", c"0"),
    (c"transaction_timeout", c"0"),
    (c"temp_file_limit", c"-1"),
    (c"vacuum_cost_delay", c"0"),
    // A vacuum that has to freeze waits for any open cursor.
    (c"vacuum_freeze_table_age", c"150000000"),
    (c"vacuum_multixact_freeze_table_age", c"150000000"),
];

/// Sets a background process up: on a database, or on the shared catalogs alone.
pub fn connect(database: Option<Oid>) {
    // Set before connecting, since some take effect during that.
    let known = PINNED.iter().filter(|(name, _)| guc::exists(name));
    known.for_each(|(name, value)| guc::set(name, value));
    // SAFETY: these are the server's own handlers. With `die`, a process ends at its next check for interrupts.
    unsafe {
        compat::handle_signal(libc::SIGTERM, die);
        compat::handle_signal(libc::SIGHUP, SignalHandlerForConfigReload);
        pg_sys::BackgroundWorkerUnblockSignals();
        let flags = pg_sys::BGWORKER_BYPASS_ALLOWCONN;
        pg_sys::BackgroundWorkerInitializeConnectionByOid(database.unwrap_or(Oid::INVALID), Oid::INVALID, flags);
        // A database can set `session_authorization` too.
        pg_sys::SetSessionAuthorization(pg_sys::GetAuthenticatedUserId(), true);
    }
}

/// Calls `callback` when this process ends, however it does, short of a crash. It must not raise.
pub fn on_exit(callback: fn()) {
    unsafe extern "C-unwind" fn exiting(_status: c_int, callback: Datum) {
        // SAFETY: the datum is the function pointer that was registered below.
        let callback = unsafe { std::mem::transmute::<*mut (), fn()>(callback.cast_mut_ptr()) };
        callback();
    }
    // SAFETY: `exiting` has the signature that the server expects.
    unsafe { pg_sys::on_shmem_exit(Some(exiting), Datum::from(callback as *mut ())) }
}

/// Reads the config file if the server has said to or the caller does, and tells whether it did.
pub fn reload_config(is_asked: bool) -> bool {
    // SAFETY: the signal handler only ever sets the flag.
    unsafe {
        let asked = is_asked || (&raw const pg_sys::ConfigReloadPending).read_volatile() != 0;
        if asked {
            (&raw mut pg_sys::ConfigReloadPending).write_volatile(0);
            pg_sys::ProcessConfigFile(pg_sys::GucContext::PGC_SIGHUP);
        }
        asked
    }
}

/// Runs a `VACUUM` statement, which SPI cannot. Not for use in a transaction.
pub fn vacuum(statement: &CStr) {
    // SAFETY: the statement is one of ours, and a VACUUM. VACUUM commits its transaction and starts another, so it
    // keeps its state in `PortalContext`. A worker has no portal, so our scratch context stands in.
    unsafe {
        let _scratch = Scratch::enter();
        let memory = pg_sys::CurrentMemoryContext;
        pg_sys::PortalContext = memory;
        let _restore = Finally(|| pg_sys::PortalContext = std::ptr::null_mut());
        pg_sys::StartTransactionCommand();
        pg_sys::CurrentMemoryContext = memory;
        let parsed = compat::cells(pg_sys::pg_parse_query(statement.as_ptr()))[0].ptr_value.cast::<pg_sys::RawStmt>();
        pg_sys::ExecVacuum(pg_sys::make_parsestate(std::ptr::null_mut()), (*parsed).stmt.cast(), true);
        pg_sys::CommitTransactionCommand();
    }
}

/// Hands this process's counts to the statistics that autovacuum goes by.
pub fn report_statistics() {
    // SAFETY: allowed outside a transaction.
    unsafe { pg_sys::pgstat_report_stat(true) };
}

/// Runs `spawn` with all signals blocked. Threads inherit that, so no handler of the server's ever runs on one.
pub fn without_signals<T>(spawn: impl FnOnce() -> T) -> T {
    let (mut all, mut before) = (MaybeUninit::uninit(), MaybeUninit::uninit());
    // SAFETY: each set is filled in before it is read.
    unsafe {
        libc::sigfillset(all.as_mut_ptr());
        libc::pthread_sigmask(libc::SIG_SETMASK, all.as_ptr(), before.as_mut_ptr());
        let _restore = Finally(|| _ = libc::pthread_sigmask(libc::SIG_SETMASK, before.as_ptr(), std::ptr::null_mut()));
        spawn()
    }
}
