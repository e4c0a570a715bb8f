//! Server functions that pgrx does not declare, and those that differ between server versions.

use std::ffi::{c_char, c_int};

// From 18 on, the server's headers give these names too, which makes them ambiguous in `pg_sys`.
pub use pgrx::pg_sys::htup::{HeapTupleHeaderGetXmin, HeapTupleHeaderXminInvalid};

use super::{Datum, Oid, guarded, pg_sys, text, wrappers};

unsafe extern "C-unwind" {
    pub static mut bytea_output: c_int;
    fn Async_Notify(channel: *const c_char, payload: *const c_char);
    fn datum_image_eq(a: Datum, b: Datum, by_value: bool, length: c_int) -> bool;
    fn find_all_inheritors(relation: Oid, lock: c_int, parents: *mut *mut pg_sys::List) -> *mut pg_sys::List;
    #[cfg(feature = "pg15")]
    fn pg_database_ownercheck(database: Oid, role: Oid) -> bool;
    #[cfg(any(feature = "pg17", feature = "pg18"))]
    static mut event_triggers: bool;
}

pub const BYTEA_OUTPUT_HEX: c_int = 1;

/// Compares two varlenas of any form.
///
/// # Safety
/// Both must be varlenas.
pub unsafe fn same_image(a: Datum, b: Datum) -> bool {
    // SAFETY: the caller's promise.
    unsafe { guarded(|| datum_image_eq(a, b, false, -1)) }
}

/// The cells of a server list.
///
/// # Safety
/// `list` must be null or a list that stays as it is for `'a`.
pub unsafe fn cells<'a>(list: *const pg_sys::List) -> &'a [pg_sys::ListCell] {
    // SAFETY: the caller's promise.
    unsafe { list.as_ref().map_or(&[], |list| std::slice::from_raw_parts(list.elements, list.length as usize)) }
}

/// A copy of a server list of OIDs.
///
/// # Safety
/// `list` must be null or a list of OIDs.
pub unsafe fn oids(list: *const pg_sys::List) -> Vec<Oid> {
    // SAFETY: the caller's promise.
    unsafe { cells(list).iter().map(|cell| cell.oid_value).collect() }
}

/// The records of all configuration variables.
pub fn variables() -> Vec<*mut pg_sys::config_generic> {
    // SAFETY: the server gives an array and its length.
    unsafe {
        cfg_select! {
            feature = "pg15" => {
                std::slice::from_raw_parts(pg_sys::get_guc_variables(), pg_sys::GetNumConfigOptions() as usize).to_vec()
            }
            _ => {
                let mut count = 0;
                let first = pg_sys::get_guc_variables(&raw mut count);
                std::slice::from_raw_parts(first, count as usize).to_vec()
            }
        }
    }
}

wrappers! {
    may_use_schema(schema: Oid, role: Oid) -> bool = pg_sys::AclResult::ACLCHECK_OK == cfg_select! {
        feature = "pg15" => pg_sys::pg_namespace_aclcheck(schema, role, pg_sys::ACL_USAGE),
        _ => pg_sys::object_aclcheck(pg_sys::NamespaceRelationId, schema, role, pg_sys::ACL_USAGE.into()),
    };
    owns_database(database: Oid, role: Oid) -> bool = cfg_select! {
        feature = "pg15" => guarded(|| pg_database_ownercheck(database, role)),
        _ => pg_sys::object_ownercheck(pg_sys::DatabaseRelationId, database, role),
    };
    /// Whether this process has the lock in exactly this mode.
    holds_lock(tag: &pg_sys::LOCKTAG, mode: c_int) -> bool = cfg_select! {
        any(feature = "pg15", feature = "pg16") => pg_sys::LockHeldByMe(tag, mode),
        _ => pg_sys::LockHeldByMe(tag, mode, false),
    };
    /// A table and all tables below it, without locking them.
    table_tree(relation: Oid) -> Vec<Oid> =
        oids(guarded(|| find_all_inheritors(relation, pg_sys::NoLock as c_int, std::ptr::null_mut())));
}

/// Has `check` called with each relation of a query or a `COPY`, before any is read.
pub fn before_query(check: fn(Oid, bool)) {
    static mut NEXT: pg_sys::ExecutorCheckPerms_hook_type = None;
    static mut CHECK: fn(Oid, bool) = |_, _| ();
    unsafe extern "C-unwind" fn hook(
        tables: *mut pg_sys::List,
        #[cfg(not(feature = "pg15"))] privileges: *mut pg_sys::List,
        must_raise: bool,
    ) -> bool {
        // SAFETY: the list holds `RangeTblEntry`s, and the earlier hook gets what this one got.
        unsafe {
            let entries = cells(tables).iter().map(|cell| &*cell.ptr_value.cast::<pg_sys::RangeTblEntry>());
            super::boundary(|| {
                entries.for_each(|it| CHECK(it.relid, it.rellockmode == pg_sys::RowExclusiveLock as i32))
            });
            NEXT.is_none_or(|next| {
                cfg_select! {
                    feature = "pg15" => next(tables, must_raise),
                    _ => next(tables, privileges, must_raise),
                }
            })
        }
    }
    // SAFETY: hooks are chained while libraries load.
    unsafe {
        CHECK = check;
        NEXT = (&raw mut pg_sys::ExecutorCheckPerms_hook).replace(Some(hook));
    }
}

pub fn may_create_in(tablespace: &std::ffi::CStr, role: Oid) -> bool {
    // SAFETY: catalog look-ups by a C string and by value.
    unsafe {
        let oid = pg_sys::get_tablespace_oid(tablespace.as_ptr(), true);
        let check = || {
            cfg_select! {
                feature = "pg15" => pg_sys::pg_tablespace_aclcheck(oid, role, pg_sys::ACL_CREATE),
                _ => pg_sys::object_aclcheck(pg_sys::TableSpaceRelationId, oid, role, pg_sys::ACL_CREATE.into()),
            }
        };
        oid != Oid::INVALID && check() == pg_sys::AclResult::ACLCHECK_OK
    }
}

/// Whether the setting `event_triggers`, new in 17, has switched them all off.
pub fn event_triggers_are_off() -> bool {
    cfg_select! {
        any(feature = "pg15", feature = "pg16") => false,
        _ => {
            // SAFETY: reads a setting.
            unsafe { !event_triggers }
        }
    }
}

/// # Safety
/// `descriptor` must stay as it is for `'a`.
#[inline]
pub unsafe fn attributes<'a>(descriptor: pg_sys::TupleDesc) -> &'a [pg_sys::FormData_pg_attribute] {
    // SAFETY: a descriptor is followed by `natts` attributes; from 18 on, after as many compact ones.
    unsafe {
        let count = (*descriptor).natts as usize;
        let first = cfg_select! {
            feature = "pg18" => (*descriptor).compact_attrs.as_ptr().add(count).cast(),
            _ => (*descriptor).attrs.as_ptr(),
        };
        std::slice::from_raw_parts(first, count)
    }
}

/// # Safety
/// The arguments must be as `ExecInsertIndexTuples` wants them for a plain insert.
pub unsafe fn insert_index_tuples(
    target: *mut pg_sys::ResultRelInfo,
    slot: *mut pg_sys::TupleTableSlot,
    state: *mut pg_sys::EState,
) {
    let (conflict, arbiters) = (std::ptr::null_mut(), std::ptr::null_mut());
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::ExecInsertIndexTuples(target, slot, state, false, false, conflict, arbiters),
            _ => pg_sys::ExecInsertIndexTuples(target, slot, state, false, false, conflict, arbiters, false),
        }
    };
}

/// The next datum of a sort, which the caller frees.
///
/// # Safety
/// `sort` must be a finished sort of datums.
pub unsafe fn next_sorted(sort: *mut pg_sys::Tuplesortstate) -> Option<Datum> {
    let (mut datum, mut null, abbreviated) = (Datum::null(), false, std::ptr::null_mut());
    // SAFETY: the caller's promise.
    let found = unsafe {
        cfg_select! {
            feature = "pg15" => pg_sys::tuplesort_getdatum(sort, true, &raw mut datum, &raw mut null, abbreviated),
            _ => pg_sys::tuplesort_getdatum(sort, true, true, &raw mut datum, &raw mut null, abbreviated),
        }
    };
    found.then_some(datum)
}

/// # Safety
/// `handler` must be fit to run in a signal handler.
pub unsafe fn handle_signal(signal: c_int, handler: unsafe extern "C-unwind" fn(c_int)) {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => pg_sys::pqsignal_be(signal, Some(handler)),
            _ => pg_sys::pqsignal(signal, Some(handler)),
        }
    };
}

/// Sends a notification when this transaction commits.
pub fn notify(channel: &std::ffi::CStr, payload: &str) {
    let payload = text::palloc_c_string(payload.as_bytes());
    // SAFETY: both are C strings, which the server copies.
    unsafe { guarded(|| Async_Notify(channel.as_ptr(), payload)) }
}

/// A closed `tstzrange`, whose lower bound must not be above the upper.
pub fn make_period(lower: &mut pg_sys::RangeBound, upper: &mut pg_sys::RangeBound) -> Datum {
    // SAFETY: a time is passed by value.
    unsafe {
        let kind = pg_sys::lookup_type_cache(pg_sys::TSTZRANGEOID, pg_sys::TYPECACHE_RANGE_INFO as _);
        cfg_select! {
            feature = "pg15" => pg_sys::make_range(kind, lower, upper, false).into(),
            _ => pg_sys::make_range(kind, lower, upper, false, std::ptr::null_mut()).into(),
        }
    }
}

/// # Safety
/// The index must be open, and the snapshot valid.
pub unsafe fn begin_bitmap_scan(
    index: pg_sys::Relation,
    snapshot: pg_sys::Snapshot,
    keys: c_int,
) -> pg_sys::IndexScanDesc {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => pg_sys::index_beginscan_bitmap(index, snapshot, std::ptr::null_mut(), keys),
            _ => pg_sys::index_beginscan_bitmap(index, snapshot, keys),
        }
    }
}

/// Visits each page of a bitmap, with its offsets unless it has lost them.
///
/// # Safety
/// The bitmap must be valid.
pub unsafe fn bitmap_pages(bitmap: *mut pg_sys::TIDBitmap, mut visit: impl FnMut(u32, Option<&[u16]>)) {
    // SAFETY: the caller's promise. The iterator's memory goes with its context.
    unsafe {
        cfg_select! {
            feature = "pg18" => {
                let iterator = pg_sys::tbm_begin_private_iterate(bitmap);
                let (mut page, mut offsets) = (pg_sys::TBMIterateResult::default(), [0; pg_sys::BLCKSZ as usize / 28]);
                while pg_sys::tbm_private_iterate(iterator, &raw mut page) {
                    let (start, room) = (offsets.as_mut_ptr(), offsets.len() as u32);
                    let count = (!page.lossy).then(|| pg_sys::tbm_extract_page_tuple(&raw mut page, start, room));
                    visit(page.blockno, count.map(|count| &offsets[..count as usize]));
                }
            }
            _ => {
                let iterator = pg_sys::tbm_begin_iterate(bitmap);
                while let Some(page) = pg_sys::tbm_iterate(iterator).as_ref() {
                    visit(page.blockno, usize::try_from(page.ntuples).ok().map(|count| page.offsets.as_slice(count)));
                }
            }
        }
    }
}

/// The order of an expression by an operator, or null if the query has no use for it.
///
/// # Safety
/// The pointers must be the planner's own.
pub unsafe fn order_by(
    root: *mut pg_sys::PlannerInfo,
    expression: *mut pg_sys::Expr,
    operator: Oid,
    relations: pg_sys::Relids,
) -> *mut pg_sys::List {
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg15" => {
                pg_sys::build_expression_pathkey(root, expression, std::ptr::null_mut(), operator, relations, false)
            }
            _ => pg_sys::build_expression_pathkey(root, expression, operator, relations, false),
        }
    }
}

/// # Safety
/// The pointers must be the planner's own.
pub unsafe fn foreign_path(
    root: *mut pg_sys::PlannerInfo,
    rel: *mut pg_sys::RelOptInfo,
    rows: f64,
    (start, total): (f64, f64),
    order: *mut pg_sys::List,
    outer: pg_sys::Relids,
    private: *mut pg_sys::List,
) -> *mut pg_sys::ForeignPath {
    use std::ptr::null_mut as none;

    use pg_sys::create_foreignscan_path as create;
    // SAFETY: the caller's promise.
    unsafe {
        cfg_select! {
            feature = "pg18" => create(root, rel, none(), rows, 0, start, total, order, outer, none(), none(), private),
            feature = "pg17" => create(root, rel, none(), rows, start, total, order, outer, none(), none(), private),
            _ => create(root, rel, none(), rows, start, total, order, outer, none(), private),
        }
    }
}
