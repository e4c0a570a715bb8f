//! Transactions, snapshots and memory scopes.

use pgrx::pg_sys::{self, CommandId, SubTransactionId, TransactionId};

use super::{bare, wrappers};

/// Runs `body` in a transaction of its own, in a background process.
pub fn run<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the calls are paired, and an error in between is cleaned up by `recover` or ends the process.
    unsafe {
        pg_sys::SetCurrentStatementStartTimestamp();
        pg_sys::StartTransactionCommand();
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = body();
        pg_sys::PopActiveSnapshot();
        pg_sys::CommitTransactionCommand();
        result
    }
}

/// The top-level transaction's 64-bit id, which it is given now if it has none.
#[inline]
pub fn id() -> i64 {
    // SAFETY: the server raises an error where no id can be given.
    unsafe {
        match bare::GetTopFullTransactionIdIfAny().value {
            0 => pg_sys::GetTopFullTransactionId().value as i64,
            id => id as i64,
        }
    }
}

wrappers! {
    has_id() -> bool = bare::GetTopFullTransactionIdIfAny().value != 0;
    subtransaction() -> SubTransactionId = bare::GetCurrentSubTransactionId();
    command() -> CommandId = pg_sys::GetCurrentCommandId(false);
    /// Makes what this transaction has written visible to its later snapshots.
    next_command() = pg_sys::CommandCounterIncrement();
    start_time() -> i64 = pg_sys::GetCurrentTransactionStartTimestamp();
    in_block() -> bool = pg_sys::IsTransactionBlock();
}

/// Takes a command id that nothing before this moment has, and nothing after it.
pub fn own_command() -> CommandId {
    next_command();
    // SAFETY: allowed wherever the transaction may write.
    let command = unsafe { pg_sys::GetCurrentCommandId(true) };
    next_command();
    command
}

/// Calls `callback` when a transaction ends, with whether it committed or was prepared. It must not raise: an error
/// at that point restarts the server.
pub fn on_end(callback: fn(bool)) {
    unsafe extern "C-unwind" fn ended(event: pg_sys::XactEvent::Type, callback: *mut std::ffi::c_void) {
        use pg_sys::XactEvent::{XACT_EVENT_ABORT, XACT_EVENT_COMMIT, XACT_EVENT_PREPARE};
        if matches!(event, XACT_EVENT_COMMIT | XACT_EVENT_PREPARE | XACT_EVENT_ABORT) {
            // SAFETY: the argument is the function pointer that was registered below.
            let callback = unsafe { std::mem::transmute::<*mut std::ffi::c_void, fn(bool)>(callback) };
            callback(event != XACT_EVENT_ABORT);
        }
    }
    // SAFETY: `ended` has the signature that the server expects.
    unsafe { pg_sys::RegisterXactCallback(Some(ended), callback as *mut _) }
}

/// Calls `callback` when a transaction is about to commit or be prepared, after its deferred triggers. It may write,
/// inside [`with_snapshot`].
pub fn before_commit(callback: fn()) {
    unsafe extern "C-unwind" fn ending(event: pg_sys::XactEvent::Type, callback: *mut std::ffi::c_void) {
        if matches!(event, pg_sys::XactEvent::XACT_EVENT_PRE_COMMIT | pg_sys::XactEvent::XACT_EVENT_PRE_PREPARE) {
            // SAFETY: the argument is the function pointer that was registered below.
            super::boundary(unsafe { std::mem::transmute::<*mut std::ffi::c_void, fn()>(callback) });
        }
    }
    // SAFETY: `ending` has the signature that the server expects.
    unsafe { pg_sys::RegisterXactCallback(Some(ending), callback as *mut _) }
}

/// For a write between statements: a server built with assertions stops at a heap insert that has no snapshot.
pub fn with_snapshot<T>(write: impl FnOnce() -> T) -> T {
    let _snapshot = Snapshot::latest();
    write()
}

/// For SQL that may run between statements. It keeps the snapshot of the statement that is running, if one is.
pub fn with_active_snapshot<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the calls are paired, and an abort takes the snapshot away too.
    unsafe {
        if pg_sys::ActiveSnapshotSet() {
            return body();
        }
        pg_sys::PushActiveSnapshot(pg_sys::GetTransactionSnapshot());
        let result = body();
        pg_sys::PopActiveSnapshot();
        result
    }
}

/// Calls `callback` with each subtransaction that is rolled back. It must not raise.
pub fn on_rollback_to(callback: fn(SubTransactionId)) {
    unsafe extern "C-unwind" fn ended(
        event: pg_sys::SubXactEvent::Type,
        id: SubTransactionId,
        _parent: SubTransactionId,
        callback: *mut std::ffi::c_void,
    ) {
        if event == pg_sys::SubXactEvent::SUBXACT_EVENT_ABORT_SUB {
            // SAFETY: the argument is the function pointer that was registered below.
            let callback = unsafe { std::mem::transmute::<*mut std::ffi::c_void, fn(SubTransactionId)>(callback) };
            callback(id);
        }
    }
    // SAFETY: `ended` has the signature that the server expects.
    unsafe { pg_sys::RegisterSubXactCallback(Some(ended), callback as *mut _) }
}

pub struct Snapshot {
    pointer: pg_sys::Snapshot,
    registered: bool,
}

impl Snapshot {
    /// Sees all that has committed, whatever the isolation level.
    pub fn latest() -> Self {
        // SAFETY: registering makes a copy that lives until it is unregistered.
        Self { pointer: unsafe { pg_sys::RegisterSnapshot(pg_sys::GetLatestSnapshot()) }, registered: true }
    }

    /// The calling query's snapshot.
    pub fn active() -> Self {
        // SAFETY: as above; a function that SQL calls has an active snapshot.
        Self { pointer: unsafe { pg_sys::RegisterSnapshot(pg_sys::GetActiveSnapshot()) }, registered: true }
    }

    /// What a look-up in this table would see if it were a catalog.
    pub(super) fn of_catalog(table: pg_sys::Oid) -> Self {
        // SAFETY: as above.
        Self { pointer: unsafe { pg_sys::RegisterSnapshot(pg_sys::GetCatalogSnapshot(table)) }, registered: true }
    }

    /// # Safety
    /// The snapshot must outlive the result.
    pub(super) const unsafe fn borrowed(pointer: pg_sys::Snapshot) -> Self {
        Self { pointer, registered: false }
    }

    pub(super) fn any() -> Self {
        Self { pointer: &raw mut pg_sys::SnapshotAnyData, registered: false }
    }

    pub const fn as_ptr(&self) -> pg_sys::Snapshot {
        self.pointer
    }

    /// Whether the transaction had not ended when this snapshot was taken.
    pub fn is_running(&self, transaction: TransactionId) -> bool {
        // SAFETY: a registered snapshot is an MVCC one.
        self.registered && unsafe { pg_sys::XidInMVCCSnapshot(transaction, self.pointer) }
    }
}

impl Drop for Snapshot {
    fn drop(&mut self) {
        if self.registered && !std::thread::panicking() {
            // SAFETY: it is registered, and used no further.
            unsafe { pg_sys::UnregisterSnapshot(self.pointer) }
        }
    }
}

/// While this lives, the server allocates in a memory context that is freed with it.
pub struct Scratch {
    outer: pg_sys::MemoryContext,
    own: pg_sys::MemoryContext,
}

impl Scratch {
    pub fn enter() -> Self {
        let (first, largest) = (pg_sys::ALLOCSET_DEFAULT_INITSIZE as usize, pg_sys::ALLOCSET_DEFAULT_MAXSIZE as usize);
        // SAFETY: the new context is a child of the current one, so an abort frees it too.
        unsafe {
            let outer = pg_sys::CurrentMemoryContext;
            let own = pg_sys::AllocSetContextCreateInternal(outer, c"audit scratch".as_ptr(), 0, first, largest);
            pg_sys::CurrentMemoryContext = own;
            Self { outer, own }
        }
    }

    /// Frees all that it holds, and runs `body` in the outer context.
    ///
    /// # Safety
    /// It must be the current context, and nothing in it may be used again.
    #[inline]
    pub unsafe fn outside<T>(&self, body: impl FnOnce() -> T) -> T {
        // SAFETY: the caller's promise.
        unsafe {
            pg_sys::CurrentMemoryContext = self.outer;
            if !(*self.own).isReset {
                pg_sys::MemoryContextReset(self.own);
            }
            let result = body();
            pg_sys::CurrentMemoryContext = self.own;
            result
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        // SAFETY: scopes nest, so `outer` still exists.
        unsafe {
            pg_sys::CurrentMemoryContext = self.outer;
            if !std::thread::panicking() {
                pg_sys::MemoryContextDelete(self.own);
            }
        }
    }
}
