//! Reads and writes heap tables directly, with no executor, no privilege check and no trigger.
//!
//! A value is checked against its column's layout on the way in and out, so a table whose definition was tampered
//! with gives an error, never a wild read. Locks are held until the transaction ends.

mod form;
mod load;
mod page;
mod row;
mod search;

use pgrx::pg_sys::{
    self, Oid,
    ScanDirection::{BackwardScanDirection, ForwardScanDirection},
};

pub(crate) use self::form::{Value, form_tuple, values};
pub use self::load::Loader;
pub use self::page::Found;
pub use self::row::{Row, Tid, slot_values};
pub use self::search::Overlap;
use super::{LocalCell, Scratch, Snapshot, bare, catalog, compat, error, intact, process};

/// An open relation.
pub struct Table(pg_sys::Relation);

static CHECK: LocalCell<fn(Oid)> = LocalCell::new(|_| ());

/// Has `check` called with each relation that is about to be opened here.
pub fn before_open(check: fn(Oid)) {
    CHECK.set(check);
}

impl Table {
    fn open(oid: Oid, lock: u32) -> Self {
        CHECK.get()(oid);
        // SAFETY: the server raises an error if there is no such relation.
        Self(unsafe { pg_sys::relation_open(oid, lock as i32) })
    }

    pub fn read(oid: Oid) -> Self {
        Self::open(oid, pg_sys::AccessShareLock)
    }

    /// `None` if it was dropped before the lock was granted.
    pub fn read_if_there(oid: Oid) -> Option<Self> {
        CHECK.get()(oid);
        // SAFETY: a look-up by value.
        let relation = unsafe { pg_sys::try_relation_open(oid, pg_sys::AccessShareLock as i32) };
        (!relation.is_null()).then(|| Self(relation))
    }

    pub fn write(oid: Oid) -> Self {
        Self::open(oid, pg_sys::RowExclusiveLock)
    }

    /// Opens a table with no lock, to read a definition that the caller's lock on another table keeps from changing.
    pub(super) fn unlocked(oid: Oid) -> Self {
        CHECK.get()(oid);
        // SAFETY: a look-up by value.
        let relation = unsafe { pg_sys::RelationIdGetRelation(oid) };
        assert!(!relation.is_null(), "a table is gone");
        Self(relation)
    }

    /// Whether this transaction has an `ACCESS EXCLUSIVE` lock on a table.
    pub fn is_locked_exclusively(oid: Oid) -> bool {
        let tag = pg_sys::LOCKTAG {
            locktag_field1: process::database().to_u32(),
            locktag_field2: oid.to_u32(),
            locktag_type: pg_sys::LockTagType::LOCKTAG_RELATION as u8,
            locktag_lockmethodid: pg_sys::DEFAULT_LOCKMETHOD as u8,
            ..Default::default()
        };
        compat::holds_lock(&tag, pg_sys::AccessExclusiveLock as i32)
    }

    pub fn oid(&self) -> Oid {
        // SAFETY: it is open.
        unsafe { (*self.0).rd_id }
    }

    pub const fn as_ptr(&self) -> pg_sys::Relation {
        self.0
    }

    fn class(&self) -> &pg_sys::FormData_pg_class {
        // SAFETY: an open relation has its catalog row.
        unsafe { &*(*self.0).rd_rel }
    }

    pub fn attributes(&self) -> &[pg_sys::FormData_pg_attribute] {
        // SAFETY: our lock keeps the descriptor as it is.
        unsafe { compat::attributes((*self.0).rd_att) }
    }

    /// Changes when the table is rewritten, which moves its rows.
    pub fn storage(&self) -> u32 {
        self.class().relfilenode.into()
    }

    /// Whether a statement that is still running has changed rows whose triggers are yet to fire.
    pub fn awaits_triggers(&self) -> bool {
        // SAFETY: it is open. A deferred trigger outlasts its statement, which then no longer has the table open.
        unsafe { (*self.0).rd_refcnt > 1 && pg_sys::AfterTriggerPendingOnRel(self.oid()) }
    }

    pub fn is_unlogged(&self) -> bool {
        self.class().relpersistence as u8 == pg_sys::RELPERSISTENCE_UNLOGGED
    }

    pub fn is_heap(&self) -> bool {
        // SAFETY: compares two pointers.
        unsafe { (*self.0).rd_tableam == bare::GetHeapamTableAmRoutine() }
    }

    fn heap(&self) -> pg_sys::Relation {
        assert!(self.is_heap(), "one of the extension's tables is not a heap");
        self.0
    }

    pub fn blocks(&self) -> u32 {
        // SAFETY: a heap has a main fork.
        unsafe { pg_sys::RelationGetNumberOfBlocksInFork(self.heap(), pg_sys::ForkNumber::MAIN_FORKNUM) }
    }

    /// Adds a row to a table that has no index. Logical decoding does not see it.
    pub fn insert(&self, values: &[Value]) -> Tid {
        // SAFETY: reads process state.
        debug_assert!(unsafe { pg_sys::HaveRegisteredOrActiveSnapshot() }, "a server with assertions would stop here");
        // SAFETY: the tuple is made for this table's descriptor.
        unsafe {
            let (heap, tuple) = (self.heap(), form_tuple((*self.0).rd_att, values));
            let options = pg_sys::HEAP_INSERT_NO_LOGICAL as i32;
            Tid::of(intact(|| {
                bare::heap_insert(heap, tuple, bare::GetCurrentCommandId(true), options, std::ptr::null_mut());
                let place = (*tuple).t_self;
                bare::heap_freetuple(tuple);
                place
            }))
        }
    }

    /// Deletes a row that this transaction has just read, under a lock that keeps others from changing it.
    pub fn delete(&self, tid: Tid) {
        // SAFETY: the row is there, because it is visible to us.
        unsafe { pg_sys::simple_heap_delete(self.heap(), &mut tid.pointer()) }
    }

    /// Deletes and inserts, because a logical subscriber could not apply an update to a table that has no key.
    pub fn replace(&self, old: Option<Tid>, values: &[Value]) -> Tid {
        old.into_iter().for_each(|tid| self.delete(tid));
        self.insert(values)
    }

    /// Reads the row at `tid`, if there is one that `snapshot` sees.
    pub fn fetch<T>(&self, tid: Tid, snapshot: &Snapshot, read: impl FnOnce(&Row) -> T) -> Option<T> {
        let mut tuple = pg_sys::HeapTupleData { t_self: tid.pointer(), ..Default::default() };
        let mut buffer = 0;
        // SAFETY: the buffer stays pinned while the row is read.
        unsafe {
            pg_sys::heap_fetch(self.heap(), snapshot.as_ptr(), &raw mut tuple, &raw mut buffer, false).then(|| {
                let result = read(&Row::new(self.0, &raw mut tuple));
                pg_sys::ReleaseBuffer(buffer);
                result
            })
        }
    }

    /// Visits every tuple, which is valid during its visit.
    pub fn scan_tuples(&self, snapshot: Option<&Snapshot>, mut visit: impl FnMut(pg_sys::HeapTuple)) {
        self.scan_tuples_while(snapshot, |tuple| {
            visit(tuple);
            true
        });
    }

    /// Visits tuples until `visit` returns false. Returns whether the scan reached the end.
    fn scan_tuples_while(&self, snapshot: Option<&Snapshot>, mut visit: impl FnMut(pg_sys::HeapTuple) -> bool) -> bool {
        // An MVCC scan's predicate locks can fail a serializable transaction, so scan all versions and filter them.
        let takes_locks = snapshot.is_none() && process::is_serializable() && !catalog::is_built_in(self.oid());
        let (any, filter) = (Snapshot::any(), takes_locks.then(|| Snapshot::of_catalog(self.oid())));
        let snapshot = snapshot.or(takes_locks.then_some(&any)).map_or(std::ptr::null_mut(), Snapshot::as_ptr);
        // SAFETY: the scan has no keys, and each tuple is valid until the next is fetched.
        unsafe {
            let scan = pg_sys::systable_beginscan(self.heap(), Oid::INVALID, false, snapshot, 0, std::ptr::null_mut());
            let sees =
                |filter: &Snapshot| pg_sys::table_tuple_satisfies_snapshot(self.0, (*scan).slot, filter.as_ptr());
            let tuples = std::iter::from_fn(|| pg_sys::systable_getnext(scan).as_mut());
            let is_whole = tuples.filter(|_| filter.as_ref().is_none_or(sees)).all(|tuple| visit(tuple));
            pg_sys::systable_endscan(scan);
            is_whole
        }
    }

    /// Visits every row of a table of any access method, in a slot that holds it during its visit.
    pub fn scan_slots(&self, snapshot: &Snapshot, mut visit: impl FnMut(*mut pg_sys::TupleTableSlot)) {
        // SAFETY: the slot is made for this table.
        unsafe {
            let slot = pg_sys::table_slot_create(self.0, std::ptr::null_mut());
            let scan = pg_sys::table_beginscan(self.0, snapshot.as_ptr(), 0, std::ptr::null_mut());
            let scratch = Scratch::enter();
            while scratch.outside(|| pg_sys::table_scan_getnextslot(scan, ForwardScanDirection, slot)) {
                process::check_for_interrupts();
                visit(slot);
            }
            drop(scratch);
            pg_sys::table_endscan(scan);
            pg_sys::ExecDropSingleTupleTableSlot(slot);
        }
    }

    pub fn is_empty(&self, snapshot: Option<&Snapshot>) -> bool {
        self.scan_tuples_while(snapshot, |_| false)
    }

    /// Visits every row. With no snapshot it sees all that has committed, as a catalog look-up does.
    pub fn scan(&self, snapshot: Option<&Snapshot>, mut visit: impl FnMut(&Row)) {
        // SAFETY: the tuple is one of this table's.
        self.scan_tuples(snapshot, |tuple| visit(&unsafe { Row::new(self.0, tuple) }));
    }

    /// Visits rows in the order of the primary key, a `bigint`, on or back from `start` until `visit` returns false.
    pub fn scan_from(&self, start: i64, backward: bool, snapshot: &Snapshot, mut visit: impl FnMut(&Row) -> bool) {
        let Some(index) = catalog::primary_key_index(self.oid()).map(Self::read) else {
            let name = catalog::display_name(self.oid());
            error!(ERRCODE_DATA_CORRUPTED, "table \"{name}\" has lost its primary key").raise();
        };
        let (strategy, function, direction) = match backward {
            true => (pg_sys::BTLessEqualStrategyNumber, pg_sys::F_INT8LE, BackwardScanDirection),
            false => (pg_sys::BTGreaterEqualStrategyNumber, pg_sys::F_INT8GE, ForwardScanDirection),
        };
        assert!(index.attributes()[0].atttypid == pg_sys::INT8OID, "the index is not on a bigint");
        // SAFETY: the key is of the index's type, and each tuple is valid until the next is fetched.
        unsafe {
            let mut key = pg_sys::ScanKeyData::default();
            let column = *(*(*index.0).rd_index).indkey.values.as_ptr();
            pg_sys::ScanKeyInit(&raw mut key, column, strategy as u16, function.into(), start.into());
            let scan = pg_sys::systable_beginscan_ordered(self.heap(), index.0, snapshot.as_ptr(), 1, &raw mut key);
            while let Some(tuple) = pg_sys::systable_getnext_ordered(scan, direction).as_mut() {
                process::check_for_interrupts();
                if !visit(&Row::new(self.0, tuple)) {
                    break;
                }
            }
            pg_sys::systable_endscan_ordered(scan);
        }
    }
}

impl Drop for Table {
    fn drop(&mut self) {
        // After an error, the transaction's abort closes it.
        if !std::thread::panicking() {
            // SAFETY: it is open, and used no further.
            unsafe { pg_sys::relation_close(self.0, pg_sys::NoLock as i32) }
        }
    }
}
