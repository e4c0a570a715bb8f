//! Makes and drops triggers with no DDL statement, which would run other people's event triggers, and would fail on a
//! table that has trigger events pending.

use std::ptr::{null, null_mut};

use pgrx::pg_sys::{self, DependencyType, EventTriggerRelationId, ExtensionRelationId, ObjectAddress, Oid};

use super::{Table, catalog, palloc_c_string, partition, transaction, varlena, wrappers};

/// Creates or replaces a trigger, and the copies that partitions have of a row trigger. `kind` and `when` are as in
/// `tgtype` and `tgenabled`.
///
/// To find the partitions, the server would load the partition key, and run the functions in it. So each trigger is
/// made as one for statements, which it does not copy, and is then marked as one for rows.
pub fn put(table: Oid, name: &[u8], function: Oid, kind: u32, when: u8) {
    let (none, mut next) = (Oid::INVALID, vec![(table, Oid::INVALID)]);
    while let Some((table, parent)) = next.pop() {
        let mut statement = pg_sys::CreateTrigStmt {
            type_: pg_sys::NodeTag::T_CreateTrigStmt,
            replace: true,
            trigname: palloc_c_string(name),
            timing: (kind & pg_sys::TRIGGER_TYPE_TIMING_MASK) as i16,
            events: (kind & pg_sys::TRIGGER_TYPE_EVENT_MASK) as i16,
            ..Default::default()
        };
        // SAFETY: given the table and the function by OID, the server needs neither's name.
        let made = unsafe {
            pg_sys::CreateTriggerFiringOn(
                &raw mut statement,
                null(),
                table,
                none,
                none,
                none,
                function,
                parent,
                null_mut(),
                false,
                parent != none,
                when as _,
            )
        };
        transaction::next_command();
        if kind & pg_sys::TRIGGER_TYPE_ROW != 0 {
            change(made.objectId, |row| row.tgtype = kind as i16);
            next.extend(partition::lock_children(table).into_iter().rev().map(|child| (child, made.objectId)));
        }
    }
}

/// Has a trigger fire whatever `session_replication_role` is. Its table must be locked.
pub fn enable_always(trigger: Oid) {
    change(trigger, |row| row.tgenabled = pg_sys::TRIGGER_FIRES_ALWAYS as _);
}

/// Gives `visit` a copy of a trigger's row, if there is one.
fn with_row<T>(catalog: &Table, trigger: Oid, visit: impl FnOnce(&mut pg_sys::HeapTupleData) -> T) -> Option<T> {
    let column = pg_sys::Anum_pg_trigger_oid as i16;
    // SAFETY: the server gives a copy of the row or null.
    unsafe { pg_sys::get_catalog_object_by_oid(catalog.as_ptr(), column, trigger).as_mut() }.map(visit)
}

/// `edit` returns the row's new version, which may be the one that it was given.
fn replace_row(trigger: Oid, edit: impl FnOnce(pg_sys::HeapTuple, pg_sys::TupleDesc) -> pg_sys::HeapTuple) {
    let triggers = Table::write(pg_sys::TriggerRelationId);
    // SAFETY: both versions are rows of `pg_trigger`, which start with this struct.
    with_row(&triggers, trigger, |old| unsafe {
        let new = edit(old, (*triggers.as_ptr()).rd_att);
        pg_sys::CatalogTupleUpdate(triggers.as_ptr(), &raw mut old.t_self, new);
        catalog::invalidate((*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(new)).tgrelid);
    });
    transaction::next_command();
}

fn change(trigger: Oid, edit: impl FnOnce(&mut pg_sys::FormData_pg_trigger)) {
    replace_row(trigger, |row, _| {
        // SAFETY: the row starts with this struct.
        edit(unsafe { &mut *pg_sys::heap_tuple_get_struct(row) });
        row
    });
}

/// Gives a trigger one argument, in place of any that it has.
pub fn set_argument(trigger: Oid, argument: &[u8]) {
    let mut columns = [pg_sys::Anum_pg_trigger_tgnargs as i32, pg_sys::Anum_pg_trigger_tgargs as i32];
    let (mut values, mut nulls) = ([1_i16.into(), varlena::make(&[argument, b"\0"].concat())], [false; 2]);
    // SAFETY: the two columns are a `smallint` and a `bytea` in which a zero byte ends each argument.
    replace_row(trigger, |row, layout| unsafe {
        pg_sys::heap_modify_tuple_by_cols(row, layout, 2, columns.as_mut_ptr(), values.as_mut_ptr(), nulls.as_mut_ptr())
    });
}

/// The function of a table's trigger of this name, if it has one.
pub fn function(table: Oid, name: &[u8]) -> Option<Oid> {
    // SAFETY: a look-up by value. The row starts with this struct.
    unsafe {
        let trigger = catalog::valid(pg_sys::get_trigger_oid(table, palloc_c_string(name), true))?;
        let read = |row: &mut _| (*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(row)).tgfoid;
        with_row(&Table::read(pg_sys::TriggerRelationId), trigger, read)
    }
}

const fn address(class: Oid, object: Oid) -> ObjectAddress {
    ObjectAddress { classId: class, objectId: object, objectSubId: 0 }
}

/// Drops a trigger or an event trigger. `class` is its catalog.
pub fn remove(class: Oid, trigger: Oid) {
    let (behavior, flags) = (pg_sys::DropBehavior::DROP_RESTRICT, pg_sys::PERFORM_DELETION_INTERNAL as i32);
    // SAFETY: the server locks the object, and a trigger's table.
    unsafe { pg_sys::performDeletion(&address(class, trigger), behavior, flags) };
    transaction::next_command();
}

/// Creates or replaces an event trigger of an extension's, enabled always. `function` is its schema and its name.
pub fn put_for_event(extension: Oid, name: &[u8], event: &[u8], function: [&[u8]; 2]) {
    let (trigname, membership) = (palloc_c_string(name), DependencyType::DEPENDENCY_EXTENSION);
    // SAFETY: the statements are as the parser would make them.
    unsafe {
        if let Some(old) = catalog::valid(pg_sys::get_event_trigger_oid(trigname, true)) {
            pg_sys::deleteDependencyRecordsForClass(EventTriggerRelationId, old, ExtensionRelationId, membership as _);
            transaction::next_command();
            remove(EventTriggerRelationId, old);
        }
        let add = |list, part: &[u8]| pg_sys::lappend(list, pg_sys::makeString(palloc_c_string(part)).cast());
        let new = pg_sys::CreateEventTrigger(&mut pg_sys::CreateEventTrigStmt {
            type_: pg_sys::NodeTag::T_CreateEventTrigStmt,
            trigname,
            eventname: palloc_c_string(event),
            whenclause: null_mut(),
            funcname: function.into_iter().fold(null_mut(), add),
        });
        transaction::next_command();
        if catalog::extension_of(EventTriggerRelationId, new).is_none() {
            let (member, whole) = (address(EventTriggerRelationId, new), address(ExtensionRelationId, extension));
            pg_sys::recordDependencyOn(&raw const member, &raw const whole, membership);
        }
        let (type_, tgenabled) = (pg_sys::NodeTag::T_AlterEventTrigStmt, pg_sys::TRIGGER_FIRES_ALWAYS as _);
        pg_sys::AlterEventTrigger(&mut pg_sys::AlterEventTrigStmt { type_, trigname, tgenabled });
    }
    transaction::next_command();
}

wrappers! {
    /// Takes the lock that making a trigger needs, which keeps writers out.
    lock_out_writers(relation: Oid) = pg_sys::LockRelationOid(relation, pg_sys::ShareRowExclusiveLock as i32);
    /// Whether a table has AFTER triggers that are still to fire.
    is_pending(table: Oid) -> bool = pg_sys::AfterTriggerPendingOnRel(table);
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
