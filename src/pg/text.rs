//! Text between the database's encoding and UTF-8. No conversion here can fail.
//!
//! Stored entries are in the database's encoding, and lines are hashed in UTF-8, so [`to_utf8`] and [`json_to_utf8`]
//! must give the same result for ever.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::ffi::{CStr, c_char, c_int};
use std::fmt::Write;

use pgrx::pg_sys::{self, Oid, ffi::pg_guard_ffi_boundary as guarded, pg_enc};

use super::{Local, bare};

unsafe extern "C-unwind" {
    fn FindDefaultConversion(namespace: Oid, from: c_int, to: c_int) -> Oid;
}

const UTF8: c_int = pg_enc::PG_UTF8 as c_int;
const CHUNK: usize = 8192;

/// A pair of the server's built-in conversions. One that a user made the default is never used.
#[derive(Clone, Copy)]
struct Conversions {
    encoding: c_int,
    to_utf8: Oid,
    from_utf8: Oid,
}

static CONVERSIONS: Local<OnceCell<Conversions>> = Local(OnceCell::new());

/// `None` where `text` is taken as it is. That includes outside a transaction, where only log messages are written.
fn conversions(text: &[u8]) -> Option<Conversions> {
    if text.is_ascii() {
        return None;
    }
    // SAFETY: reads process state.
    let (encoding, in_transaction) = unsafe { (pg_sys::GetDatabaseEncoding(), pg_sys::IsTransactionState()) };
    if encoding == UTF8 || encoding == pg_enc::PG_SQL_ASCII as c_int || !in_transaction {
        return None;
    }
    // SAFETY: a catalog look-up by value.
    let find = |from, to| unsafe { guarded(|| FindDefaultConversion(pg_sys::PG_CATALOG_NAMESPACE.into(), from, to)) };
    let load = || Conversions { encoding, to_utf8: find(encoding, UTF8), from_utf8: find(UTF8, encoding) };
    Some(*CONVERSIONS.get_or_init(load))
}

/// Converts as much of the start of `text` as it can into `out`, and returns how many bytes that was.
fn convert_some(function: Oid, from: c_int, to: c_int, text: &[u8], out: &mut Vec<u8>) -> usize {
    let source = &text[..text.len().min(CHUNK)];
    // SAFETY: the buffer has room for the largest growth, and the function ends what it writes with a zero byte.
    unsafe {
        if function == Oid::INVALID {
            let ascii = source.iter().take_while(|byte| byte.is_ascii()).count();
            out.extend_from_slice(&source[..ascii]);
            return ascii;
        }
        let mut buffer = vec![0_u8; source.len() * pg_sys::MAX_CONVERSION_GROWTH as usize + 1];
        let (length, room) = (source.len() as c_int, buffer.len() as c_int);
        let source = source.as_ptr().cast_mut();
        let used =
            pg_sys::pg_do_encoding_conversion_buf(function, from, to, source, length, buffer.as_mut_ptr(), room, true);
        out.extend_from_slice(c_bytes(buffer.as_ptr().cast()));
        used as usize
    }
}

#[inline]
fn decode<'a>(text: &'a [u8], escape: &str) -> Cow<'a, str> {
    // SAFETY: ASCII is UTF-8.
    if text.is_ascii() { Cow::Borrowed(unsafe { str::from_utf8_unchecked(text) }) } else { convert(text, escape) }
}

fn convert<'a>(text: &'a [u8], escape: &str) -> Cow<'a, str> {
    let conversions = conversions(text);
    if let (None, Ok(text)) = (conversions, str::from_utf8(text)) {
        return Cow::Borrowed(text);
    }
    let mut out = String::with_capacity(text.len());
    let spell = |out: &mut String, bytes: &[u8]| bytes.iter().for_each(|byte| _ = write!(out, "{escape}{byte:02x}"));
    let Some(Conversions { encoding, to_utf8, .. }) = conversions else {
        for chunk in text.utf8_chunks() {
            out.push_str(chunk.valid());
            spell(&mut out, chunk.invalid());
        }
        return Cow::Owned(out);
    };
    let (mut rest, mut converted) = (text, Vec::new());
    while !rest.is_empty() {
        converted.clear();
        let mut used = convert_some(to_utf8, encoding, UTF8, rest, &mut converted);
        out.push_str(&String::from_utf8_lossy(&converted));
        if used == 0 {
            // SAFETY: in a server encoding, the first byte alone gives a character's length.
            let length = unsafe { pg_sys::pg_encoding_mblen(encoding, rest.as_ptr().cast()) } as usize;
            used = rest.iter().take(length).take_while(|byte| !byte.is_ascii()).count().max(1);
            spell(&mut out, &rest[..used]);
        }
        rest = &rest[used..];
    }
    Cow::Owned(out)
}

/// The database's text as UTF-8. A byte with no equivalent becomes `\xNN`.
pub fn to_utf8(text: &[u8]) -> Cow<'_, str> {
    decode(text, r"\x")
}

/// The same for JSON text, where such a byte can only be inside a string.
pub fn json_to_utf8(text: &[u8]) -> Cow<'_, str> {
    decode(text, r"\\x")
}

/// Gives `write` all of `text`, with `\xNN` for each zero byte and each that is no part of a character. The server
/// stores such text if a function makes it, but reads none back, as from a dump.
#[inline]
pub fn escape_invalid(mut text: &[u8], mut write: impl FnMut(&[u8])) {
    // Testing all without a branch lets the compiler use vector instructions.
    if text.iter().fold(true, |plain, &byte| plain & (byte as i8 > 0)) {
        return write(text);
    }
    while !text.is_empty() {
        let length = c_int::try_from(text.len()).unwrap_or(c_int::MAX);
        // SAFETY: the pointer and length describe `text`.
        let valid = unsafe { bare::pg_encoding_verifymbstr(bare::GetDatabaseEncoding(), text.as_ptr().cast(), length) };
        let (valid, rest) = text.split_at(valid as usize);
        write(valid);
        let Some((byte, rest)) = rest.split_first() else { return };
        write(format!(r"\x{byte:02x}").as_bytes());
        text = rest;
    }
}

pub fn escaped(text: &[u8]) -> Vec<u8> {
    let mut whole = Vec::new();
    escape_invalid(text, |piece| whole.extend_from_slice(piece));
    whole
}

/// Our own text in the database's encoding. A character that it lacks becomes `?`.
pub fn from_utf8(text: &str) -> Cow<'_, [u8]> {
    let conversions = conversions(text.as_bytes());
    let Some(Conversions { encoding, from_utf8, .. }) = conversions else { return Cow::Borrowed(text.as_bytes()) };
    let (mut rest, mut out) = (text, Vec::new());
    while let Some(next) = rest.chars().next() {
        let mut used = convert_some(from_utf8, UTF8, encoding, rest.as_bytes(), &mut out);
        if used == 0 {
            out.push(b'?');
            used = next.len_utf8();
        }
        rest = &rest[used..];
    }
    Cow::Owned(out)
}

/// The database's text as a string that [`from_lossless`] turns back into the same bytes. Outside UTF-8 each byte
/// becomes one character, so the string is fit only for comparing and for parsing by its ASCII.
pub fn to_lossless(text: &[u8]) -> String {
    if is_utf8() { String::from_utf8_lossy(text).into_owned() } else { text.iter().copied().map(char::from).collect() }
}

pub fn from_lossless(text: &str) -> Vec<u8> {
    if is_utf8() { text.into() } else { text.chars().map(|letter| letter as u8).collect() }
}

fn is_utf8() -> bool {
    // SAFETY: reads process state.
    unsafe { pg_sys::GetDatabaseEncoding() == UTF8 }
}

/// The bytes of a C string, or none for a null pointer.
///
/// # Safety
/// The string must stay as it is for `'a`.
pub unsafe fn c_bytes<'a>(string: *const c_char) -> &'a [u8] {
    // SAFETY: the caller's promise.
    if string.is_null() { &[] } else { unsafe { CStr::from_ptr(string) }.to_bytes() }
}

/// Copies a C string that the server allocated for us, and frees it.
///
/// # Safety
/// `string` must be null, or from `palloc` and used no further.
pub unsafe fn take_c_string(string: *mut c_char) -> Option<Vec<u8>> {
    // SAFETY: the caller's promise.
    (!string.is_null()).then(|| unsafe {
        let bytes = c_bytes(string).to_vec();
        pg_sys::pfree(string.cast());
        bytes
    })
}

/// A C string in the current memory context.
pub fn palloc_c_string(bytes: &[u8]) -> *mut c_char {
    // SAFETY: the pointer and length describe `bytes`.
    unsafe { pg_sys::pnstrdup(bytes.as_ptr().cast(), bytes.len()) }
}
