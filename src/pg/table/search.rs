//! Finds rows by the indexes that give them in no order.

use pgrx::pg_sys::{self, Oid};

use super::{Table, Tid};
use crate::pg::{Datum, Snapshot, compat, guc, varlena};

/// What an index's one column must overlap.
pub enum Overlap<'a> {
    /// For GIN on an `integer[]`: each of these.
    Integers(&'a [Vec<i32>]),
    /// For GiST on a `tstzrange`: this closed range.
    Period(i64, i64),
}

/// The strategy numbers of `&&`.
const GIN_OVERLAP: u16 = 1;
const GIST_OVERLAP: u16 = 3;

impl Overlap<'_> {
    fn keys(&self, index: &Table) -> Vec<pg_sys::ScanKeyData> {
        let key = |kind: Oid, strategy, function: u32, argument: Datum| {
            // SAFETY: an open index has the input type of each column.
            assert!(unsafe { *(*index.0).rd_opcintype } == kind, "an index of the extension has been replaced");
            let (mut key, none) = (pg_sys::ScanKeyData::default(), Oid::INVALID);
            // SAFETY: the function is that of the operator, for the argument's type.
            unsafe {
                pg_sys::ScanKeyEntryInitialize(&raw mut key, 0, 1, strategy, none, none, function.into(), argument)
            };
            key
        };
        match *self {
            Self::Integers(lists) => {
                let array = |list| varlena::make(&varlena::integers_as_array(list));
                lists
                    .iter()
                    .map(|it| key(pg_sys::ANYARRAYOID, GIN_OVERLAP, pg_sys::F_ARRAYOVERLAP, array(it)))
                    .collect()
            }
            Self::Period(low, high) => {
                let bound =
                    |time: i64, lower| pg_sys::RangeBound { val: time.into(), infinite: false, inclusive: true, lower };
                let range = compat::make_period(&mut bound(low.min(high), true), &mut bound(high.max(low), false));
                vec![key(pg_sys::ANYRANGEOID, GIST_OVERLAP, pg_sys::F_RANGE_OVERLAPS, range)]
            }
        }
    }
}

impl Table {
    /// The rows that `snapshot` sees and that all of these indexes find, with some that they do not.
    pub fn search(&self, searches: &[(Oid, Overlap)], snapshot: &Snapshot) -> Vec<Tid> {
        // SAFETY: the keys are of each index's type. A bitmap turns lossy before it passes its size.
        unsafe {
            let bitmap_of = |(index, overlap): &(Oid, Overlap)| {
                let (index, found) = (Self::read(*index), pg_sys::tbm_create(64 << 20, std::ptr::null_mut()));
                let mut keys = overlap.keys(&index);
                let scan = compat::begin_bitmap_scan(index.0, snapshot.as_ptr(), keys.len() as i32);
                pg_sys::index_rescan(scan, keys.as_mut_ptr(), keys.len() as i32, std::ptr::null_mut(), 0);
                // With a limit, which any user may set, GIN leaves out rows at random.
                guc::with(&[(c"gin_fuzzy_search_limit", c"0")], || pg_sys::index_getbitmap(scan, found));
                pg_sys::index_endscan(scan);
                found
            };
            let both = |all, more: *mut _| {
                pg_sys::tbm_intersect(all, more);
                all
            };
            let mut rows = Vec::new();
            let found = searches.iter().map(bitmap_of).reduce(both).expect("a search has an index");
            compat::bitmap_pages(found, |block, offsets| {
                let every: Vec<_> = if offsets.is_some() { Vec::new() } else { (1..=MAX_OFFSET).collect() };
                for &offset in offsets.unwrap_or(&every) {
                    // This moves the pointer to the version that the snapshot sees.
                    let (mut pointer, snapshot) = (Tid { block, offset }.pointer(), snapshot.as_ptr());
                    if pg_sys::table_index_fetch_tuple_check(
                        self.heap(),
                        &raw mut pointer,
                        snapshot,
                        std::ptr::null_mut(),
                    ) {
                        rows.push(Tid::of(pointer));
                    }
                }
            });
            rows
        }
    }
}

/// More rows than a page can hold.
const MAX_OFFSET: u16 = (pg_sys::BLCKSZ / 28) as u16;
