//! Times as an entry spells them. A time is a count of microseconds since 1970, in UTC.

use chrono::{DateTime, Datelike, Timelike};

/// Microseconds from the Unix epoch (1970), which entries use, to PostgreSQL's (2000).
pub const SERVER_EPOCH: i64 = 946_684_800_000_000;

/// Appends `2026-01-15T10:30:45`, and returns the microseconds that are left over.
/// Appends nothing, and returns `None`, outside the years 1 to 9999.
pub fn write_seconds(out: &mut Vec<u8>, micros: i64) -> Option<u32> {
    let time = DateTime::from_timestamp_micros(micros)?.naive_utc();
    let year = u32::try_from(time.year()).ok().filter(|year| (1..=9999).contains(year))?;
    let mut text = *b"0000-00-00T00:00:00";
    let pairs = [year / 100, year % 100, time.month(), time.day(), time.hour(), time.minute(), time.second()];
    for (at, pair) in [0, 2, 5, 8, 11, 14, 17].into_iter().zip(pairs) {
        text[at] += (pair / 10) as u8;
        text[at + 1] += (pair % 10) as u8;
    }
    out.extend_from_slice(&text);
    Some(time.nanosecond() / 1000)
}

/// A fraction of a second as `.123456`.
pub fn fraction(micros: u32) -> [u8; 7] {
    let mut text = *b".000000";
    let mut rest = micros;
    for digit in text[1..].iter_mut().rev() {
        *digit += (rest % 10) as u8;
        rest /= 10;
    }
    text
}

/// Appends `2026-01-15T10:30:45.123456+00:00`. A time outside the years 1 to 9999, which only damage can put in an
/// entry, is written as its count of microseconds, so that no two times look alike.
pub fn write(out: &mut Vec<u8>, micros: i64) {
    match write_seconds(out, micros) {
        Some(rest) => {
            out.extend_from_slice(&fraction(rest));
            out.extend_from_slice(b"+00:00");
        }
        None => crate::json::integer(out, micros),
    }
}

/// What [`write`] appends, as a string.
pub fn to_string(micros: i64) -> String {
    let mut text = Vec::new();
    write(&mut text, micros);
    String::from_utf8_lossy(&text).into_owned()
}
