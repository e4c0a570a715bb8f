//! Writes a datum as compact JSON that means what `to_jsonb` gives under UTC and default output settings.
//!
//! No user-defined cast runs, and no value makes it fail. The text is in the database's encoding.

mod encoder;
mod json;
mod printed;
mod server;

pub use self::encoder::Encoder;
pub use self::json::normalize;
pub use self::server::{Line, Out};
use crate::pg::{Typed, error};

/// A longer key column is recorded as its stand-in. This is no setting, so that a record's `res_id` never changes.
const MAX_KEY_BYTES: usize = 1 << 20;

/// The longest text of a value that has to be whole. `jsonb` holds no longer string.
const MAX_WHOLE_BYTES: usize = 256 << 20;

/// Adds one column of a key.
#[inline]
pub fn key_part(text: &mut Vec<u8>, write: impl FnOnce(&mut Out)) {
    Out::within(MAX_KEY_BYTES, text, write);
}

/// An argument of any type, or its stand-in if it is longer than `limit`.
pub fn typed_within(limit: usize, value: Typed) -> Vec<u8> {
    let mut text = Vec::new();
    // SAFETY: the datum is of the type beside it.
    Out::within(limit, &mut text, |out| unsafe { Encoder::of(value.type_id).write(value.datum, out) });
    text
}

/// All that `write` gives, or an error. It is not for the values of a write, which must not fail.
pub fn whole(write: impl FnOnce(&mut Out)) -> Vec<u8> {
    let mut refuse = |_: &[u8]| {
        error!(ERRCODE_PROGRAM_LIMIT_EXCEEDED, "a value is too large for audit to read as JSON")
            .detail(format!("Its text is longer than {} MB, or it is nested too deeply.", MAX_WHOLE_BYTES >> 20))
            .hint("Work on that value with ordinary SQL.")
            .raise()
    };
    let mut text = Vec::new();
    Out::fill(&mut text, MAX_WHOLE_BYTES, &mut refuse, write);
    text
}

/// The [`whole`] of an argument of any type.
pub fn typed(value: Typed) -> Vec<u8> {
    // SAFETY: the datum is of the type beside it.
    whole(|out| unsafe { Encoder::of(value.type_id).write(value.datum, out) })
}
