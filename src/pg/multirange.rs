//! Takes a multirange apart.

use std::ffi::c_void;

use pgrx::pg_sys::{self, Datum, Oid};

use super::intact;

unsafe extern "C-unwind" {
    fn multirange_deserialize(
        range_type: *mut pg_sys::TypeCacheEntry,
        multirange: *const c_void,
        count: *mut i32,
        ranges: *mut *mut Datum,
    );
}

/// The type of the ranges, if this is a multirange's type.
pub fn range_type(type_id: Oid) -> Option<Oid> {
    // SAFETY: a look-up by value.
    super::catalog::valid(unsafe { pg_sys::get_multirange_range(type_id) })
}

/// # Safety
/// `datum` must be a multirange of this type of range. The result lasts as long as the current memory context.
pub unsafe fn ranges<'a>(range_type: Oid, datum: Datum) -> &'a [Datum] {
    let (mut count, mut ranges) = (0, std::ptr::null_mut());
    // SAFETY: the caller's promise. The server makes an array of `count` pointers, unless that is 0.
    unsafe {
        let known = pg_sys::lookup_type_cache(range_type, pg_sys::TYPECACHE_RANGE_INFO as i32);
        let whole = super::varlena::Detoasted::aligned(datum);
        intact(|| multirange_deserialize(known, whole.as_ptr(), &raw mut count, &raw mut ranges));
        if count == 0 { &[] } else { std::slice::from_raw_parts(ranges, count as usize) }
    }
}
