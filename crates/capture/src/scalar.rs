//! The common scalar types, written without a call into the server wherever that is simple.

use std::iter::repeat_n;

use audit_entry::{json, time};

use crate::out::{Out, Server};

const MICROS_A_DAY: i64 = 86_400_000_000;
static ZEROS: [u8; 1024] = [b'0'; _];

/// A float's shortest text, as a `numeric` would print it: with no exponent, and no sign on zero.
#[inline]
pub fn float(text: &[u8], out: &mut Vec<u8>) {
    if text.last().is_some_and(u8::is_ascii_alphabetic) {
        return json::string(out, text);
    }
    let Some(at) = text.iter().position(|&byte| byte == b'e') else {
        return out.extend_from_slice(if text == b"-0" { b"0" } else { text });
    };
    let exponent: isize = String::from_utf8_lossy(&text[at + 1..]).parse().unwrap_or_default();
    let digits: Vec<u8> = text[..at].iter().copied().filter(u8::is_ascii_digit).collect();
    out.extend(text.first().filter(|&&sign| sign == b'-'));
    match usize::try_from(exponent).map(|exponent| exponent + 1) {
        Ok(whole) if whole >= digits.len() => {
            out.extend(digits.iter().copied().chain(repeat_n(b'0', whole - digits.len())))
        }
        Ok(whole) => out.extend([&digits[..whole], b".", &digits[whole..]].concat()),
        Err(_) => out.extend(b"0.".iter().copied().chain(repeat_n(b'0', exponent.unsigned_abs() - 1)).chain(digits)),
    }
}

/// A `numeric` from its stored form, which `pg_upgrade` keeps fixed: a header with the sign, the scale and the weight
/// of the first digit, and then digits in base 10,000.
#[inline]
pub fn numeric(stored: &[u8], out: &mut Vec<u8>) {
    let words = stored.as_chunks().0;
    let word = |at: usize| words.get(at).map_or(0, |&bytes| u16::from_ne_bytes(bytes));
    let header = word(0);
    let (negative, scale, weight, first) = match header >> 12 {
        0b1100 => return out.extend_from_slice(b"\"NaN\""),
        0b1101 => return out.extend_from_slice(b"\"Infinity\""),
        0b1110.. => return out.extend_from_slice(b"\"-Infinity\""),
        // The short form has its weight in the header's last seven bits.
        0b1000.. => (header & 0x2000 != 0, header >> 7 & 0x3f, (header << 9) as i16 >> 9, 1),
        _ => (header & 0x4000 != 0, header & 0x3fff, word(1) as i16, 2),
    };
    let digit = |power: i32| usize::try_from(i32::from(weight) - power).map_or(0, |at| word(first + at));
    let padded = |digit: u16| [1000, 100, 10, 1].map(|unit| b'0' + (digit / unit % 10) as u8);
    out.extend(negative.then_some(b'-'));
    let top = i32::from(weight).max(0);
    json::integer(out, digit(top).into());
    // Zeros at the end are not stored, and there may be a hundred thousand.
    let unstored = (i32::from(weight) + 1 - words.len().saturating_sub(first) as i32).clamp(0, top);
    (unstored..top).rev().for_each(|power| out.extend(padded(digit(power))));
    let mut zeros = 4 * unstored as usize;
    while zeros > 0 {
        out.extend_from_slice(&ZEROS[..zeros.min(ZEROS.len())]);
        zeros = zeros.saturating_sub(ZEROS.len());
    }
    if scale > 0 {
        out.push(b'.');
        out.extend((1..).flat_map(|place| padded(digit(-place))).take(scale.into()));
    }
}

#[inline]
pub fn bytea(bytes: &[u8], out: &mut Out<impl Server>) {
    out.text.extend_from_slice(br#""\\x"#);
    out.pieces(bytes, json::hex);
    out.text.push(b'"');
}

/// A bit string from its stored form: the number of bits, and then the bits.
#[inline]
pub fn bits(stored: &[u8], out: &mut Out<impl Server>) {
    let (count, bytes) = stored.split_first_chunk().expect("it starts with its length");
    let count = u32::from_ne_bytes(*count) as usize;
    let digits = |byte: &u8| [7, 6, 5, 4, 3, 2, 1, 0].map(|shift| b'0' + (byte >> shift & 1));
    let (full, last) = bytes.split_at(count / 8);
    out.text.push(b'"');
    out.pieces(full, |text, piece| piece.iter().for_each(|byte| text.extend_from_slice(&digits(byte))));
    out.text.extend(last.iter().flat_map(digits).take(count % 8));
    out.text.push(b'"');
}

#[inline]
pub fn uuid(bytes: &[u8; 16], out: &mut Vec<u8>) {
    for (before, part) in [(b'"', 0..4), (b'-', 4..6), (b'-', 6..8), (b'-', 8..10), (b'-', 10..16)] {
        out.push(before);
        json::hex(out, &bytes[part]);
    }
    out.push(b'"');
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Time {
    Date,
    Timestamp,
    TimestampTz,
}

/// A date or a time as the server stores it. Outside the years 1 to 9999, `unusual` must add its text.
#[inline]
pub fn time(value: i64, kind: Time, out: &mut Vec<u8>, unusual: impl FnOnce(&mut Vec<u8>)) {
    out.push(b'"');
    let micros = if kind == Time::Date { value.checked_mul(MICROS_A_DAY) } else { Some(value) };
    match micros.and_then(|micros| time::write_seconds(out, micros.checked_add(time::SERVER_EPOCH)?)) {
        None => unusual(out),
        Some(_) if kind == Time::Date => out.truncate(out.len() - "T00:00:00".len()),
        Some(rest) => {
            let fraction = time::fraction(rest);
            let end = fraction.iter().rposition(|&digit| digit > b'0').map_or(0, |last| last + 1);
            out.extend_from_slice(&fraction[..end]);
            if kind == Time::TimestampTz {
                out.extend_from_slice(b"+00:00");
            }
        }
    }
    out.push(b'"');
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::out::tests::written;

    fn text(write: impl FnOnce(&mut Vec<u8>)) -> String {
        written(usize::MAX, |out| write(out.text))
    }

    #[test]
    fn a_float_has_no_exponent() {
        let cases =
            [("1.5e+20", "150000000000000000000"), ("-1.25e-05", "-0.0000125"), ("-0", "0"), ("NaN", "\"NaN\"")];
        for (given, wanted) in cases {
            assert_eq!(text(|out| float(given.as_bytes(), out)), wanted);
        }
    }

    #[test]
    fn a_numeric_is_read_in_its_short_and_its_long_form() {
        let cases: [(&[u16], &str); 5] = [
            (&[0x8000], "0"),
            (&[0xa101, 1, 2345, 6700], "-12345.67"),
            (&[0x82fe, 1000], "0.00001"),
            (&[0x0002, 2, 7], "700000000.00"),
            (&[0xf000], "\"-Infinity\""),
        ];
        for (words, wanted) in cases {
            let stored: Vec<u8> = words.iter().flat_map(|word| word.to_ne_bytes()).collect();
            assert_eq!(text(|out| numeric(&stored, out)), wanted);
        }
    }

    #[test]
    fn bits_end_where_their_count_says() {
        let stored = [&10_u32.to_ne_bytes()[..], &[0b1010_0001, 0b0100_0000]].concat();
        assert_eq!(written(usize::MAX, |out| bits(&stored, out)), "\"1010000101\"");
    }

    #[test]
    fn a_time_counts_from_2000_and_drops_trailing_zeros() {
        let at = |value, kind| text(|out| time(value, kind, out, |out| out.extend(b"unusual")));
        assert_eq!(at(-1, Time::Date), "\"1999-12-31\"");
        assert_eq!(at(1_500_000, Time::TimestampTz), "\"2000-01-01T00:00:01.5+00:00\"");
        assert_eq!(at(0, Time::Timestamp), "\"2000-01-01T00:00:00\"");
        assert_eq!(at(i64::MAX, Time::Timestamp), "\"unusual\"");
    }
}
