//! The entry as it leaves the database: one line of JSON, chained to the line before it.
//!
//! `docs/format.md` is the specification. Every byte that [`Entry::seal`] writes is hashed and stored for good, so a
//! change to its output is a new format version.

pub mod checkpoint;
pub mod event;
pub mod json;
pub mod key;
mod line;
mod parse;
mod record;
pub mod time;

pub use line::{Body, Digests, Entry, Values, Withheld};
pub use parse::{Line, Malformed};
pub use record::record_key;

/// The value of `v` in every line that this crate writes.
const FORMAT_VERSION: i64 = 1;

/// A SHA-256 value.
pub type Hash = [u8; 32];

/// The random bytes that make one entry's digests unguessable once they are erased.
pub type Salt = [u8; 16];

/// The salt of an entry with no key and no values. No digest could detect a change to it, so it is fixed.
pub const IDLE_SALT: Salt = [0; 16];

/// The `prev` of the entry with `seq` 1.
pub const GENESIS: Hash = [0; 32];

/// The version 4 UUID of these random bytes.
pub fn uuid(mut bytes: [u8; 16]) -> String {
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&bytes[part])).join("-")
}

/// Lower-case hexadecimal.
pub fn hex(bytes: &[u8]) -> String {
    faster_hex::hex_string(bytes)
}

/// Reads exactly `N` bytes of lower-case hexadecimal. Upper case is refused, so that a value has one spelling.
pub fn unhex<const N: usize>(text: &[u8]) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let lower = text.iter().fold(true, |all, byte| all & !byte.is_ascii_uppercase());
    (lower && text.len() == 2 * N && faster_hex::hex_decode(text, &mut bytes).is_ok()).then_some(bytes)
}
