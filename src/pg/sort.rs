//! Sorts fixed-size keys in bounded memory: a few in a vector, and many with the server's sort, which spills to disk.

use super::{Detoasted, Oid, compat, pg_sys, varlena};
use crate::fault;

const MAX_IN_MEMORY: usize = 200_000;
const SPILL_AT_KB: i32 = 16 * 1024;

/// Keys are compared word by word.
#[derive(Default)]
pub struct Sorter<const N: usize> {
    few: Vec<[u64; N]>,
    many: Option<*mut pg_sys::Tuplesortstate>,
}

impl<const N: usize> Sorter<N> {
    pub fn push(&mut self, key: [u64; N]) {
        self.few.push(key);
        if self.few.len() == fault::size("AUDIT_FAULT_SORT", MAX_IN_MEMORY) {
            self.spill();
        }
    }

    fn spill(&mut self) {
        let (bytea, less) = (pg_sys::BYTEAOID, Oid::from(pg_sys::ByteaLessOperator));
        let work_mem = fault::size("AUDIT_FAULT_SORT", SPILL_AT_KB);
        // SAFETY: the sort is of `bytea`, and copies each datum that it is given.
        unsafe {
            let begin =
                || pg_sys::tuplesort_begin_datum(bytea, less, Oid::INVALID, false, work_mem, std::ptr::null_mut(), 0);
            let sort = *self.many.get_or_insert_with(begin);
            for key in self.few.drain(..) {
                let datum = varlena::make(key.map(u64::to_be_bytes).as_flattened());
                pg_sys::tuplesort_putdatum(sort, datum, false);
                pg_sys::pfree(datum.cast_mut_ptr());
            }
        }
    }

    /// Visits the keys in rising order.
    pub fn drain(mut self, mut visit: impl FnMut([u64; N])) {
        let Some(sort) = self.many else {
            self.few.sort_unstable();
            return self.few.into_iter().for_each(visit);
        };
        self.spill();
        // SAFETY: each datum is a copy of one that `spill` made.
        unsafe {
            pg_sys::tuplesort_performsort(sort);
            while let Some(datum) = compat::next_sorted(sort) {
                let stored = Detoasted::packed(datum);
                let key = std::array::from_fn(|word| u64::from_be_bytes(stored.bytes().as_chunks().0[word]));
                pg_sys::pfree(datum.cast_mut_ptr());
                visit(key);
            }
            pg_sys::tuplesort_end(sort);
        }
    }
}
