//! Variable-length datums: reading, making and comparing them.

use std::marker::PhantomData;

use pgrx::varlena::{varatt_is_1b, varatt_is_1b_e, varatt_is_4b_u, vardata_any, varsize_any, varsize_any_exhdr};

use super::{Datum, compat, pg_sys};

/// A value in memory and uncompressed. A copy that was made for that is freed on drop.
pub struct Detoasted<'a> {
    pointer: *mut pg_sys::varlena,
    copied: bool,
    datum: PhantomData<&'a [u8]>,
}

/// Whether the value's bytes can be read where they are.
unsafe fn is_plain(pointer: *const pg_sys::varlena) -> bool {
    // SAFETY: the caller passes a varlena.
    unsafe { varatt_is_4b_u(pointer) || (varatt_is_1b(pointer) && !varatt_is_1b_e(pointer)) }
}

impl Detoasted<'_> {
    /// For reading the value as bytes.
    ///
    /// # Safety
    /// `datum` must be a varlena that outlives the result.
    #[inline]
    pub unsafe fn packed(datum: Datum) -> Self {
        let original = datum.cast_mut_ptr();
        // SAFETY: the caller's promise.
        let pointer = unsafe { if is_plain(original) { original } else { pg_sys::pg_detoast_datum_packed(original) } };
        Self { pointer, copied: pointer != original, datum: PhantomData }
    }

    /// For reading the value as a C struct, which needs the full header and alignment.
    ///
    /// # Safety
    /// As for [`Self::packed`].
    pub unsafe fn aligned(datum: Datum) -> Self {
        let original = datum.cast_mut_ptr();
        // SAFETY: the caller's promise.
        let pointer = unsafe { pg_sys::pg_detoast_datum(original) };
        Self { pointer, copied: pointer != original, datum: PhantomData }
    }

    #[inline]
    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the value is plain, so its header gives the length of the bytes that follow.
        unsafe { std::slice::from_raw_parts(vardata_any(self.pointer).cast(), varsize_any_exhdr(self.pointer)) }
    }

    pub const fn as_ptr<T>(&self) -> *mut T {
        self.pointer.cast()
    }
}

impl Drop for Detoasted<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.copied && !std::thread::panicking() {
            // SAFETY: the copy is ours alone.
            unsafe { pg_sys::pfree(self.pointer.cast()) }
        }
    }
}

/// A `text`, `json` or `bytea` datum in the current memory context.
pub fn make(bytes: &[u8]) -> Datum {
    let length = i32::try_from(bytes.len()).unwrap_or(i32::MAX);
    // SAFETY: at most `bytes` is read, and the server refuses a length that it cannot allocate.
    unsafe { pg_sys::cstring_to_text_with_len(bytes.as_ptr().cast(), length).into() }
}

/// Whether two varlenas hold the same bytes. An untouched out-of-line value has the same pointer in both row
/// versions, so it is never fetched.
///
/// # Safety
/// Both must be varlenas.
#[inline]
pub unsafe fn same(a: Datum, b: Datum) -> bool {
    // SAFETY: the caller's promise; `varsize_any` is the size of the datum as it is stored.
    unsafe {
        let stored =
            |datum: Datum| std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), varsize_any(datum.cast_mut_ptr()));
        if stored(a) == stored(b) {
            true
        } else if is_plain(a.cast_mut_ptr()) && is_plain(b.cast_mut_ptr()) {
            Detoasted::packed(a).bytes() == Detoasted::packed(b).bytes()
        } else {
            compat::same_image(a, b)
        }
    }
}

/// An array's elements in storage order, with `None` for a NULL.
///
/// # Safety
/// `array` must be an array, read with [`Detoasted::aligned`].
pub unsafe fn elements<'a>(array: &'a Detoasted) -> impl Iterator<Item = Option<Datum>> + 'a {
    // SAFETY: the caller's promise. The iterator's memory goes with its context.
    let iterator = unsafe { pg_sys::array_create_iterator(array.as_ptr(), 0, std::ptr::null_mut()) };
    std::iter::from_fn(move || {
        let (mut datum, mut null) = (Datum::null(), false);
        // SAFETY: the array outlives the iterator.
        unsafe { pg_sys::array_iterate(iterator, &raw mut datum, &raw mut null) }.then(|| (!null).then_some(datum))
    })
}

/// A `text[]` datum in the current memory context.
pub fn make_texts(texts: impl Iterator<Item = Vec<u8>>) -> Datum {
    let mut datums: Vec<_> = texts.map(|text| make(&text)).collect();
    let (count, alignment) = (datums.len() as i32, pg_sys::TYPALIGN_INT as _);
    // SAFETY: the datums are text, and this is its layout.
    unsafe { pg_sys::construct_array(datums.as_mut_ptr(), count, pg_sys::TEXTOID, -1, false, alignment).into() }
}

/// What follows the header of an `integer[]` that has one dimension and no NULL.
pub fn integers_as_array(integers: &[i32]) -> Vec<u8> {
    let head = [1, 0, pg_sys::INT4OID.to_u32() as i32, integers.len() as i32, 1];
    head.iter().chain(integers).flat_map(|word| word.to_ne_bytes()).collect()
}

/// The reverse. Any other array gives none.
pub fn array_as_integers(array: &[u8]) -> Vec<i32> {
    let words: Vec<_> = array.as_chunks().0.iter().map(|&word| i32::from_ne_bytes(word)).collect();
    if let [1, 0, _, _, _, integers @ ..] = &words[..] { integers.into() } else { Vec::new() }
}
