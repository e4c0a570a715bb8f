//! Reads a row's values out of a tuple.

use std::cell::RefCell;

use pgrx::varlena::{vardata_any, varsize_any_exhdr};

use super::form::wrong_columns;
use crate::pg::{Datum, Detoasted, bare, compat, pg_sys, text};

/// More than any of the extension's tables has.
const MAX_COLUMNS: usize = 40;

/// A slot's values, and which of them are NULL.
///
/// # Safety
/// The slot must hold a row, and keep it for `'a`.
#[inline]
pub unsafe fn slot_values<'a>(slot: *mut pg_sys::TupleTableSlot) -> (&'a [Datum], &'a [bool]) {
    // SAFETY: the caller's promise. The slot has as many values as it has been asked for.
    unsafe {
        let width = (*(*slot).tts_tupleDescriptor).natts;
        if i32::from((*slot).tts_nvalid) < width {
            if (*slot).tts_ops == &raw const pg_sys::TTSOpsBufferHeapTuple {
                bare::slot_getsomeattrs_int(slot, width);
            } else {
                pg_sys::slot_getsomeattrs_int(slot, width);
            }
        }
        let width = width as usize;
        (std::slice::from_raw_parts((*slot).tts_values, width), std::slice::from_raw_parts((*slot).tts_isnull, width))
    }
}

/// Where a row is stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tid {
    pub block: u32,
    pub offset: u16,
}

impl Tid {
    pub fn of(pointer: pg_sys::ItemPointerData) -> Self {
        let (block, offset) = pgrx::itemptr::item_pointer_get_both(pointer);
        Self { block, offset }
    }

    pub(super) fn pointer(self) -> pg_sys::ItemPointerData {
        let mut pointer = pg_sys::ItemPointerData::default();
        pgrx::itemptr::item_pointer_set_all(&mut pointer, self.block, self.offset);
        pointer
    }
}

/// A row that is being visited. Columns count from 0.
pub struct Row<'a> {
    pub tid: Tid,
    attributes: &'a [pg_sys::FormData_pg_attribute],
    datums: [Datum; MAX_COLUMNS],
    nulls: [bool; MAX_COLUMNS],
    detoasted: RefCell<Vec<Detoasted<'a>>>,
}

impl<'a> Row<'a> {
    /// # Safety
    /// `tuple` must be one of `table`'s. It must stay in memory, and the table open, while the result is used.
    pub(super) unsafe fn new(table: pg_sys::Relation, tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: the caller's promise.
        let attributes = unsafe { compat::attributes((*table).rd_att) };
        if attributes.len() > MAX_COLUMNS {
            wrong_columns();
        }
        let (mut datums, mut nulls) = ([Datum::null(); MAX_COLUMNS], [true; MAX_COLUMNS]);
        // SAFETY: the caller's promise, and the arrays are long enough.
        let tid = unsafe {
            pg_sys::heap_deform_tuple(tuple, (*table).rd_att, datums.as_mut_ptr(), nulls.as_mut_ptr());
            Tid::of((*tuple).t_self)
        };
        Self { tid, attributes, datums, nulls, detoasted: RefCell::default() }
    }

    /// The column of this name, if the table has one.
    pub fn column(&self, name: &str) -> Option<usize> {
        // SAFETY: a name ends in a zero byte.
        self.attributes.iter().position(|it| unsafe { text::c_bytes(it.attname.data.as_ptr()) } == name.as_bytes())
    }

    fn datum(&self, column: usize, fits: fn(&pg_sys::FormData_pg_attribute) -> bool) -> Option<Datum> {
        if !self.attributes.get(column).is_some_and(fits) {
            wrong_columns();
        }
        (!self.nulls[column]).then_some(self.datums[column])
    }

    #[inline]
    pub fn int(&self, column: usize) -> Option<i64> {
        self.datum(column, |attribute| attribute.attbyval).map(|datum| datum.value() as i64)
    }

    /// A boolean, with NULL as false.
    pub fn flag(&self, column: usize) -> bool {
        self.int(column).is_some_and(|value| value != 0)
    }

    #[inline]
    pub fn bytes(&self, column: usize) -> Option<&[u8]> {
        let datum = self.datum(column, |attribute| attribute.attlen == -1)?;
        // SAFETY: the column is a varlena. Its bytes are in the tuple, or in a copy that lives as long as this row.
        unsafe {
            let value = Detoasted::packed(datum);
            let bytes =
                std::slice::from_raw_parts(vardata_any(value.as_ptr()).cast(), varsize_any_exhdr(value.as_ptr()));
            if Datum::from(value.as_ptr::<u8>()) != datum {
                self.detoasted.borrow_mut().push(value);
            }
            Some(bytes)
        }
    }

    pub fn string(&self, column: usize) -> Option<String> {
        self.bytes(column).map(|bytes| text::to_utf8(bytes).into_owned())
    }

    /// A `jsonb` as text in the database's encoding.
    pub fn jsonb(&self, column: usize) -> Option<Vec<u8>> {
        let datum = self.datum(column, |attribute| attribute.atttypid == pg_sys::JSONBOID)?;
        // SAFETY: the function is that of the column's type.
        Some(unsafe { crate::pg::output::text(pg_sys::F_JSONB_OUT.into(), datum, <[u8]>::to_vec) })
    }

    /// The elements of a `text[]`, less any NULLs.
    pub fn texts(&self, column: usize) -> Option<Vec<Vec<u8>>> {
        let datum = self.datum(column, |attribute| attribute.atttypid == pg_sys::TEXTARRAYOID)?;
        // SAFETY: the column is an array, and its elements are text.
        unsafe {
            let array = Detoasted::aligned(datum);
            let elements = crate::pg::varlena::elements(&array).flatten();
            Some(elements.map(|element| Detoasted::packed(element).bytes().to_vec()).collect())
        }
    }
}
