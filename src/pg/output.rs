//! The server's own text for a value, whatever output settings the connection has.

use std::ffi::{c_char, c_int};

use super::{Datum, Finally, Oid, c_bytes, compat, pg_sys};

unsafe extern "C" {
    fn double_to_shortest_decimal_bufn(value: f64, buffer: *mut c_char) -> c_int;
    fn float_to_shortest_decimal_bufn(value: f32, buffer: *mut c_char) -> c_int;
}

/// Room for any float, date or time.
pub type Buffer = [u8; 160];

pub fn float8(value: f64, buffer: &mut Buffer) -> &[u8] {
    // SAFETY: it writes at most 24 bytes, and raises nothing.
    let length = unsafe { double_to_shortest_decimal_bufn(value, buffer.as_mut_ptr().cast()) };
    &buffer[..length as usize]
}

pub fn float4(value: f32, buffer: &mut Buffer) -> &[u8] {
    // SAFETY: as above.
    let length = unsafe { float_to_shortest_decimal_bufn(value, buffer.as_mut_ptr().cast()) };
    &buffer[..length as usize]
}

/// A `date`, `timestamp` or `timestamptz` as JSON spells it in UTC.
pub fn time(value: i64, type_id: Oid, buffer: &mut Buffer) -> &[u8] {
    // SAFETY: it writes at most `MAXDATELEN` bytes and a zero, and refuses any other type.
    unsafe { c_bytes(pg_sys::JsonEncodeDateTime(buffer.as_mut_ptr().cast(), value.into(), type_id, &0)) }
}

/// Gives `read` what an output function makes of a value under the connection's settings.
///
/// # Safety
/// `function` must be the output function of the datum's type.
pub unsafe fn text<T>(function: Oid, datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the caller's promise. An output function allocates its result.
    unsafe {
        let string = pg_sys::OidOutputFunctionCall(function, datum);
        let result = read(c_bytes(string));
        pg_sys::pfree(string.cast());
        result
    }
}

/// Runs `body` under UTC and the default styles. Setting the server's variables directly is many times cheaper than
/// going through its settings machinery.
pub fn with_default_styles<T>(body: impl FnOnce() -> T) -> T {
    // SAFETY: each gets a value that it may have, and gets its own back.
    unsafe {
        let zone = (&raw mut pg_sys::session_timezone).replace(pg_sys::pg_tzset(c"GMT".as_ptr()));
        let date = (&raw mut pg_sys::DateStyle).replace(pg_sys::USE_ISO_DATES as c_int);
        let interval = (&raw mut pg_sys::IntervalStyle).replace(pg_sys::INTSTYLE_POSTGRES as c_int);
        let digits = (&raw mut pg_sys::extra_float_digits).replace(1);
        let bytea = (&raw mut compat::bytea_output).replace(compat::BYTEA_OUTPUT_HEX);
        let quotes = (&raw mut pg_sys::quote_all_identifiers).replace(false);
        let _restore = Finally(|| {
            (pg_sys::session_timezone, pg_sys::DateStyle, pg_sys::IntervalStyle) = (zone, date, interval);
            (pg_sys::extra_float_digits, compat::bytea_output, pg_sys::quote_all_identifiers) = (digits, bytea, quotes);
        });
        body()
    }
}
