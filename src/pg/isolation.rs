//! Steps out of the transaction's isolation level, so that our tables behave as the catalogs do.
//!
//! The server has no call for this. We use the calls that it has for a parallel worker, which takes over a snapshot and
//! a serializable transaction from its leader, and gives them up again.

use std::ffi::{c_int, c_void};
use std::ptr::null_mut;

use pgrx::pg_sys::{self, SnapshotData, TransactionId};

use super::{Finally, LocalCell, bare, guarded, transaction};

unsafe extern "C-unwind" {
    fn ShareSerializableXact() -> *mut c_void;
    fn AttachSerializableXact(handle: *mut c_void);
    fn ReleasePredicateLocks(is_commit: bool, is_read_only_safe: bool);
    fn RegisterPredicateLockingXid(id: TransactionId);
    fn CheckForSerializableConflictIn(table: pg_sys::Relation, row: pg_sys::ItemPointer, page: pg_sys::BlockNumber);
}

/// The serializable transaction that is set aside, and whether it had an id then.
static SET_ASIDE: LocalCell<Option<(*mut c_void, bool)>> = LocalCell::new(None);
/// Whether this transaction was ever set aside. The server then forgets that it wrote, so [`note_write`] tells it.
static WAS_SET_ASIDE: LocalCell<bool> = LocalCell::new(false);

/// Must come before any other callback is registered, since the server calls the first one last.
pub fn init() {
    transaction::before_commit(|| {
        if WAS_SET_ASIDE.get() && transaction::has_id() {
            note_write();
        }
    });
    // A process that is terminated aborts its transaction without unwinding.
    transaction::on_end(|_| {
        take_back();
        WAS_SET_ASIDE.set(false);
    });
}

/// Runs `body` at `READ COMMITTED`: each statement sees all that has committed, and none is in a serialization
/// conflict. Afterwards the transaction has its own snapshot again.
pub fn read_committed<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: the transaction's snapshot stays registered until it ends, so it and the rows that it sees remain. At
    // READ COMMITTED the server turns to a static snapshot with arrays of the greatest size, and keeps to it
    // afterwards. So that one is given the content of the first, as `SET TRANSACTION SNAPSHOT` would do.
    unsafe {
        if pg_sys::XactIsoLevel < pg_sys::XACT_REPEATABLE_READ as c_int || pg_sys::IsInParallelMode() {
            return body();
        }
        let own = *pg_sys::GetTransactionSnapshot();
        let ids = |first: *mut TransactionId, count| (0..count).map(|at| *first.add(at)).collect::<Vec<_>>();
        let (running, subtransactions) = (ids(own.xip, own.xcnt as usize), ids(own.subxip, own.subxcnt as usize));
        let level = (&raw mut pg_sys::XactIsoLevel).replace(pg_sys::XACT_READ_COMMITTED as c_int);
        let _level = Finally(|| pg_sys::XactIsoLevel = level);
        let current = pg_sys::GetTransactionSnapshot();
        let _snapshot = Finally(|| {
            let SnapshotData { xip, subxip, copied, curcid, active_count, regd_count, ph_node, .. } = *current;
            xip.copy_from(running.as_ptr(), running.len());
            subxip.copy_from(subtransactions.as_ptr(), subtransactions.len());
            *current = SnapshotData { xip, subxip, copied, curcid, active_count, regd_count, ph_node, ..own };
            (*current).snapXactCompletionCount = 0;
        });
        set_aside();
        let _serializable = Finally(take_back);
        body()
    }
}

fn set_aside() {
    // SAFETY: in a parallel worker the call frees only local predicate locks, which are hints, and raises nothing.
    unsafe {
        let handle = ShareSerializableXact();
        if !handle.is_null() {
            let number = (&raw mut pg_sys::ParallelWorkerNumber).replace(0);
            ReleasePredicateLocks(false, false);
            pg_sys::ParallelWorkerNumber = number;
            SET_ASIDE.set(Some((handle, transaction::has_id())));
            WAS_SET_ASIDE.set(true);
        }
    }
}

fn take_back() {
    let Some((handle, had_id)) = SET_ASIDE.take() else { return };
    // SAFETY: the transaction has not ended, and has no other handle. An id that it got meanwhile is unregistered.
    unsafe {
        pg_sys::XactIsoLevel = pg_sys::XACT_SERIALIZABLE as c_int;
        AttachSerializableXact(handle);
        if !had_id && transaction::has_id() {
            RegisterPredicateLockingXid((bare::GetTopFullTransactionIdIfAny().value as u32).into());
        }
    }
}

/// Marks the transaction as one that has written, by a write to a made-up table, which can conflict with no read.
fn note_write() {
    let mut class =
        pg_sys::FormData_pg_class { relpersistence: pg_sys::RELPERSISTENCE_PERMANENT as _, ..Default::default() };
    let mut table = pg_sys::RelationData { rd_id: u32::MAX.into(), rd_rel: &raw mut class, ..Default::default() };
    // SAFETY: the server reads only the table's OID, its database and its persistence.
    unsafe { guarded(|| CheckForSerializableConflictIn(&raw mut table, null_mut(), pg_sys::InvalidBlockNumber)) }
}
