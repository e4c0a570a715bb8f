//! Makes and drops triggers with no DDL statement, which would run other people's event triggers with our rights, and
//! would fail on a table that has trigger events pending.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary as guarded};

use super::table::Table;
use super::text::palloc_c_string;
use super::{catalog, guc, transaction};

unsafe extern "C-unwind" {
    fn RelationGetPartitionKey(relation: pg_sys::Relation) -> pg_sys::PartitionKey;
}

/// Creates or replaces a trigger. `kind` and `when` are as in `tgtype` and `tgenabled`.
pub fn put(table: Oid, name: &[u8], function: Oid, kind: u32, when: u8) {
    let mut statement = pg_sys::CreateTrigStmt {
        type_: pg_sys::NodeTag::T_CreateTrigStmt,
        replace: true,
        trigname: palloc_c_string(name),
        row: kind & pg_sys::TRIGGER_TYPE_ROW != 0,
        timing: (kind & pg_sys::TRIGGER_TYPE_TIMING_MASK) as i16,
        events: (kind & pg_sys::TRIGGER_TYPE_EVENT_MASK) as i16,
        ..Default::default()
    };
    let none = Oid::INVALID;
    // SAFETY: given the table and the function by OID, the server needs neither's name.
    unsafe {
        pg_sys::CreateTriggerFiringOn(
            &raw mut statement,
            null(),
            table,
            none,
            none,
            none,
            function,
            none,
            null_mut(),
            false,
            false,
            when as _,
        );
    }
    transaction::next_command();
}

pub fn remove(trigger: Oid) {
    let address = pg_sys::ObjectAddress { classId: pg_sys::TriggerRelationId, objectId: trigger, objectSubId: 0 };
    // SAFETY: the server locks the trigger and its table.
    unsafe {
        pg_sys::performDeletion(
            &raw const address,
            pg_sys::DropBehavior::DROP_RESTRICT,
            pg_sys::PERFORM_DELETION_INTERNAL as i32,
        )
    };
    transaction::next_command();
}

/// Opens a partitioned table and loads its key, which stays loaded while the table is open.
///
/// Loading folds the constants in the key's expression, and so can run functions of the table's owner. Here they run
/// as the owner and can change no setting, as under `VACUUM`.
pub fn load_partition_key(oid: Oid) -> Table {
    let table = Table::read(oid);
    // SAFETY: the table is open.
    guc::restricted(catalog::owner(oid), || unsafe { guarded(|| RelationGetPartitionKey(table.as_ptr())) });
    table
}

/// Takes the lock that making a trigger needs, which keeps writers out.
pub fn lock_out_writers(relation: Oid) {
    // SAFETY: any OID can be locked.
    unsafe { pg_sys::LockRelationOid(relation, pg_sys::ShareRowExclusiveLock as i32) }
}

/// Whether this transaction writes a table, and a statement that is still running has it open.
pub fn is_being_written(table: Oid) -> bool {
    let table = Table::read(table);
    // SAFETY: the table is open, which accounts for one of its references.
    unsafe {
        (*table.as_ptr()).rd_refcnt > 1
            && pg_sys::CheckRelationLockedByMe(table.as_ptr(), pg_sys::RowExclusiveLock as i32, false)
    }
}

/// Whether a table is a heap with no row. No query is planned, since that can run functions of its owner.
pub fn is_empty(table: Oid) -> bool {
    let (table, snapshot) = (Table::read(table), transaction::Snapshot::latest());
    table.is_heap() && table.is_empty(Some(&snapshot))
}
