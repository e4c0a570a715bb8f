//! Makes a heap tuple from values.
//!
//! The bytes are those that `heap_form_tuple` would give. That function wants each value copied behind a header
//! first, and takes as long over a row of `audit.pending` as storing the row does.

use std::mem::offset_of;

use pgrx::pg_sys::{self, FormData_pg_attribute, HeapTupleData, HeapTupleHeaderData};

use crate::pg::{compat, error};

#[cold]
pub(super) fn wrong_columns() -> ! {
    error!(ERRCODE_DATA_CORRUPTED, "a table of the audit extension does not have the columns that it should")
        .hint("If the extension's files were just upgraded, run ALTER EXTENSION audit UPDATE.")
        .raise()
}

/// A row's values, each of any type that converts to a [`Value`].
macro_rules! values {
    ($($value:expr),* $(,)?) => { &[$($crate::pg::Value::from($value)),*] };
}
pub(crate) use values;

/// The most bytes that fit behind a one-byte varlena header.
const MAX_SHORT: usize = 126;
const MAX_ALIGN: usize = pg_sys::MAXIMUM_ALIGNOF as usize;
/// A value's padding and its header, or its padding and all of an integer, take less than this.
const SLACK: usize = 16;

/// For each letter of `attalign`, its alignment less one.
const ALIGNMENT_MASKS: [u8; 256] = {
    let mut masks = [0; _];
    masks[b's' as usize] = pg_sys::ALIGNOF_SHORT as u8 - 1;
    masks[b'i' as usize] = pg_sys::ALIGNOF_INT as u8 - 1;
    masks[b'd' as usize] = pg_sys::ALIGNOF_DOUBLE as u8 - 1;
    masks
};

#[derive(Clone, Copy)]
pub enum Value<'a> {
    Null,
    /// Any type that is passed by value: an integer, a boolean, a time.
    Int(i64),
    /// Any type of variable length: `text`, `json`, `bytea`.
    Bytes(&'a [u8]),
}

impl From<i64> for Value<'_> {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

impl From<bool> for Value<'_> {
    fn from(value: bool) -> Self {
        Self::Int(value.into())
    }
}

impl<'a> From<&'a [u8]> for Value<'a> {
    fn from(value: &'a [u8]) -> Self {
        Self::Bytes(value)
    }
}

impl<T: Into<Self>> From<Option<T>> for Value<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

/// The data of a tuple, which is all zero bytes after `end`, as padding must be.
struct Data<'a> {
    bytes: &'a mut [u8],
    end: usize,
}

impl Data<'_> {
    #[inline(always)]
    fn put(&mut self, bytes: &[u8]) {
        self.bytes[self.end..][..bytes.len()].copy_from_slice(bytes);
        self.end += bytes.len();
    }

    #[inline(always)]
    fn align(&mut self, attribute: &FormData_pg_attribute) {
        let mask = ALIGNMENT_MASKS[attribute.attalign as u8 as usize] as usize;
        self.end = (self.end + mask) & !mask;
    }

    /// It writes a whole word, with zeros after the column's own bytes, so that it needs no branch.
    #[inline(always)]
    fn put_int(&mut self, attribute: &FormData_pg_attribute, value: i64) {
        let size = (attribute.attlen as usize).clamp(1, 8);
        let (unused, bits) = (64 - 8 * size, value as u64);
        let word = if cfg!(target_endian = "little") { bits << unused >> unused } else { bits << unused };
        self.align(attribute);
        self.put(&word.to_ne_bytes());
        self.end -= 8 - size;
    }

    /// A varlena's header holds its size, with the header's own, beside one or two bits that say which kind it is.
    #[inline(always)]
    fn put_varlena(&mut self, attribute: &FormData_pg_attribute, bytes: &[u8]) {
        let is_little = cfg!(target_endian = "little");
        if bytes.len() <= MAX_SHORT && attribute.attstorage as u8 != b'p' {
            let size = bytes.len() as u8 + 1;
            self.put(&[if is_little { size << 1 | 1 } else { size | 0x80 }]);
        } else {
            let size = bytes.len() as u32 + 4;
            self.align(attribute);
            self.put(&if is_little { size << 2 } else { size }.to_ne_bytes());
        }
        self.put(bytes);
    }
}

/// Makes a tuple in the current memory context, as one allocation.
///
/// # Safety
/// `descriptor` must be valid.
pub unsafe fn form_tuple(descriptor: pg_sys::TupleDesc, values: &[Value]) -> pg_sys::HeapTuple {
    // SAFETY: the caller's promise.
    let attributes = unsafe { compat::attributes(descriptor) };
    if attributes.len() != values.len() {
        wrong_columns();
    }
    let (mut room, mut flags) = (values.len() * SLACK, 0);
    for value in values {
        match value {
            Value::Null => flags |= pg_sys::HEAP_HASNULL,
            Value::Int(_) => {}
            Value::Bytes(bytes) => (room, flags) = (room + bytes.len(), flags | pg_sys::HEAP_HASVARWIDTH),
        }
    }
    let bitmap_at = offset_of!(HeapTupleHeaderData, t_bits);
    let bitmap_size = if flags & pg_sys::HEAP_HASNULL == 0 { 0 } else { values.len().div_ceil(8) };
    let header_at = size_of::<HeapTupleData>().next_multiple_of(MAX_ALIGN);
    let data_at = (bitmap_at + bitmap_size).next_multiple_of(MAX_ALIGN);
    // SAFETY: the allocation holds the three parts, one after the other. The server refuses one of a gigabyte, so
    // every size fits its field.
    unsafe {
        let tuple = pg_sys::palloc0(header_at + data_at + room).cast::<HeapTupleData>();
        let header = tuple.byte_add(header_at).cast::<HeapTupleHeaderData>();
        let bitmap = std::slice::from_raw_parts_mut(header.cast::<u8>().add(bitmap_at), bitmap_size);
        let mut data = Data { bytes: std::slice::from_raw_parts_mut(header.cast::<u8>().add(data_at), room), end: 0 };
        for (index, (value, attribute)) in values.iter().zip(attributes).enumerate() {
            match *value {
                Value::Null => continue,
                Value::Int(value) if attribute.attbyval => data.put_int(attribute, value),
                Value::Bytes(bytes) if attribute.attlen == -1 => data.put_varlena(attribute, bytes),
                _ => wrong_columns(),
            }
            if let Some(present) = bitmap.get_mut(index / 8) {
                *present |= 1 << (index % 8);
            }
        }
        (*header).t_infomask = flags as u16;
        (*header).t_infomask2 = values.len() as u16;
        (*header).t_hoff = data_at as u8;
        pgrx::itemptr::item_pointer_set_all(&mut (*header).t_ctid, pg_sys::InvalidBlockNumber, 0);
        (*tuple).t_self = (*header).t_ctid;
        (*tuple).t_len = (data_at + data.end) as u32;
        (*tuple).t_data = header;
        tuple
    }
}
