//! What a heap tuple's header says about this transaction's work on it: which command made it, and which ended it.

use pgrx::pg_sys::{self, CommandId, Datum, Oid};

use super::{Snapshot, Table, bare, compat};

/// A row version's header.
#[derive(Clone, Copy)]
pub struct Version(pg_sys::HeapTupleHeader);

impl Version {
    /// # Safety
    /// `tuple` must stay in memory while the result is used.
    #[inline]
    pub unsafe fn of(tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: the caller's promise.
        Self(unsafe { (*tuple).t_data })
    }

    /// The command that made it, if that was one of this transaction's. `COPY … FREEZE` leaves no trace of it.
    #[inline]
    pub fn made_by(self) -> Option<CommandId> {
        // SAFETY: the command id is read only where it is ours, as the server requires.
        unsafe {
            let ours = bare::TransactionIdIsCurrentTransactionId(compat::HeapTupleHeaderGetXmin(self.0));
            ours.then(|| bare::HeapTupleHeaderGetCmin(self.0))
        }
    }

    /// The command that updated or deleted it, if that was one of this transaction's and still stands.
    pub fn ended_by(self) -> Option<CommandId> {
        // SAFETY: as above.
        unsafe {
            let flags = u32::from((*self.0).t_infomask);
            if flags & (pg_sys::HEAP_XMAX_INVALID | pg_sys::HEAP_XMAX_LOCK_ONLY) != 0 {
                return None;
            }
            let shared = flags & pg_sys::HEAP_XMAX_IS_MULTI != 0;
            let ender = if shared { pg_sys::HeapTupleGetUpdateXid(self.0) } else { (*self.0).t_choice.t_heap.t_xmax };
            bare::TransactionIdIsCurrentTransactionId(ender).then(|| pg_sys::HeapTupleHeaderGetCmax(self.0))
        }
    }
}

impl Table {
    /// Visits every version in a heap, whether it is visible or not.
    pub fn versions(&self, mut visit: impl FnMut(Version)) {
        // SAFETY: each tuple is valid during its visit.
        self.scan_tuples(Some(&Snapshot::any()), |tuple| visit(unsafe { Version::of(tuple) }));
    }

    /// Visits the rows that have this key in a btree index. With no snapshot, it visits every version that has had it.
    ///
    /// # Safety
    /// `key` must hold a column number of this table and a value of that column, for each key column of `index`.
    pub unsafe fn scan_key(
        &self,
        index: Oid,
        key: &[(i16, Datum)],
        snapshot: Option<&Snapshot>,
        mut visit: impl FnMut(pg_sys::HeapTuple),
    ) {
        let index = Self::read(index);
        let (raw, equal) = (index.as_ptr(), pg_sys::BTEqualStrategyNumber as u16);
        // SAFETY: the caller's promise. Each column is compared by its own operator class, and each tuple is valid
        // during its visit.
        unsafe {
            if !self.is_heap() || (*(*raw).rd_rel).relam != pg_sys::BTREE_AM_OID {
                return;
            }
            let mut keys = vec![pg_sys::ScanKeyData::default(); key.len()];
            for (position, (scan_key, &(column, value))) in keys.iter_mut().zip(key).enumerate() {
                let (family, type_id) = (*(*raw).rd_opfamily.add(position), *(*raw).rd_opcintype.add(position));
                let function = pg_sys::get_opcode(pg_sys::get_opfamily_member(family, type_id, type_id, equal as i16));
                pg_sys::ScanKeyInit(scan_key, column, equal, function, value);
                scan_key.sk_collation = *(*raw).rd_indcollation.add(position);
            }
            let snapshot = snapshot.map_or(&raw mut pg_sys::SnapshotAnyData, Snapshot::as_ptr);
            let (count, forward) = (keys.len() as i32, pg_sys::ScanDirection::ForwardScanDirection);
            let scan = pg_sys::systable_beginscan_ordered(self.as_ptr(), raw, snapshot, count, keys.as_mut_ptr());
            while let Some(tuple) = pg_sys::systable_getnext_ordered(scan, forward).as_mut() {
                visit(tuple);
            }
            pg_sys::systable_endscan_ordered(scan);
        }
    }
}
