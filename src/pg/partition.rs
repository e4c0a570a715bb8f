//! Partition trees. A writer of one partition need not lock the others, so what it calls here takes no lock.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, List, Oid, Relation};

use super::{Table, c_bytes, catalog, compat, guarded, text};

unsafe extern "C-unwind" {
    fn find_inheritance_children_extended(
        parent: Oid,
        omit_detached: bool,
        lock: c_int,
        has_detached: *mut c_void,
        detached_by: *mut c_void,
    ) -> *mut List;
    fn get_partition_parent(relation: Oid, even_if_detached: bool) -> Oid;
    fn map_partition_varattnos(expression: *mut List, table: c_int, to: Relation, from: Relation) -> *mut List;
    fn RelationGetPartitionKey(relation: Relation) -> pg_sys::PartitionKey;
}

/// A table, the one that it is a partition of, and so on. A partition counts until it is fully detached.
pub fn lineage(table: Oid) -> Vec<Oid> {
    // SAFETY: a look-up by value, and only for a partition.
    let parent =
        |&table: &Oid| catalog::is_partition(table).then(|| unsafe { guarded(|| get_partition_parent(table, true)) });
    std::iter::successors(Some(table), parent).collect()
}

/// A table and its partitions, without the tables that merely inherit from it.
pub fn tree(table: Oid) -> Vec<Oid> {
    if catalog::is_partitioned(table) { compat::table_tree(table) } else { vec![table] }
}

/// A table's own partitions, those that are being detached too, locked as for making a trigger.
pub fn lock_children(table: Oid) -> Vec<Oid> {
    let (lock, unwanted) = (pg_sys::ShareRowExclusiveLock as c_int, std::ptr::null_mut::<c_void>());
    // SAFETY: the function returns a list of OIDs, and needs neither of its last two arguments.
    let children = || unsafe {
        compat::oids(guarded(|| find_inheritance_children_extended(table, false, lock, unwanted, unwanted)))
    };
    if catalog::is_partitioned(table) { children() } else { Vec::new() }
}

/// Opens a partitioned table and loads its key, which stays loaded while the table is open. The caller must have a
/// lock on the table or on one of its partitions. Loading can run functions that the key calls.
pub fn load_key(oid: Oid) -> Table {
    let table = Table::unlocked(oid);
    // SAFETY: the table is open.
    unsafe { guarded(|| RelationGetPartitionKey(table.as_ptr())) };
    table
}

/// The condition that a partition's rows meet, as SQL. `above` is the rest of its lineage, from [`load_key`].
pub fn constraint(partition: &Table, above: &[Table]) -> Option<String> {
    let mut conditions = std::ptr::null_mut();
    // SAFETY: each table is open, and each but the last is a partition of the next, so it has a bound.
    unsafe {
        for (child, parent) in std::iter::once(partition).chain(above).zip(above) {
            let cache = pg_sys::SysCacheIdentifier::RELOID as c_int;
            let row = pg_sys::SearchSysCache1(cache, child.oid().into());
            let bound = pg_sys::SysCacheGetAttr(cache, row, pg_sys::Anum_pg_class_relpartbound as i16, &mut false);
            let bound = pg_sys::stringToNode(pg_sys::text_to_cstring(bound.cast_mut_ptr()));
            pg_sys::ReleaseSysCache(row);
            let own = pg_sys::get_qual_from_partbound(parent.as_ptr(), bound.cast());
            let own = guarded(|| map_partition_varattnos(own, 1, partition.as_ptr(), parent.as_ptr()));
            conditions = pg_sys::list_concat(own, conditions);
        }
        (!conditions.is_null()).then(|| {
            let context = pg_sys::deparse_context_for(pg_sys::get_rel_name(partition.oid()), partition.oid());
            let sql = pg_sys::deparse_expression(pg_sys::make_ands_explicit(conditions).cast(), context, false, false);
            text::to_utf8(c_bytes(sql)).into_owned()
        })
    }
}
