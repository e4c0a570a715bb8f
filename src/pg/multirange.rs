//! Takes a multirange apart.

use std::ffi::c_void;

use super::{Datum, Oid, intact, pg_sys};

unsafe extern "C-unwind" {
    fn multirange_deserialize(
        range_type: *mut pg_sys::TypeCacheEntry,
        multirange: *const c_void,
        count: *mut i32,
        ranges: *mut *mut Datum,
    );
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
