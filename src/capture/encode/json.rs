//! Values of the types `json` and `jsonb`.

use audit_capture::{MAX_ITEMS, items, scalar};

use super::server::Out;
use crate::pg::jsonb::{self, Token};
use crate::pg::{Datum, Detoasted};

/// Reading anything deeper back as `jsonb` could run out of stack. Such JSON is recorded as a string, and such arrays
/// and rows as a stand-in.
pub const MAX_DEPTH: usize = 1000;

/// The longest `json` that is parsed. Anything longer is past the greatest `max_entry_bytes`, and could need an
/// allocation that the server refuses.
const MAX_PARSED_BYTES: usize = 128 << 20;

/// JSON text in the form that `jsonb` gives it, or else as a string.
pub fn normalize(text: &[u8], out: &mut Out) {
    let is_too_large = text.len() > MAX_PARSED_BYTES || (text.len() > MAX_ITEMS && items(text) > MAX_ITEMS);
    match if is_too_large { None } else { jsonb::parse(text) } {
        // SAFETY: it is a `jsonb`.
        Some(datum) => unsafe { jsonb(datum, out) },
        None => out.string(text),
    }
}

pub unsafe fn jsonb(datum: Datum, out: &mut Out) {
    // SAFETY: the caller passes a `jsonb`.
    unsafe {
        let whole = Detoasted::aligned(datum);
        if jsonb::is_deeper(&whole, MAX_DEPTH - out.depth) {
            out.quoted(|out| tokens(&whole, out))
        } else {
            tokens(&whole, out)
        }
    }
}

unsafe fn tokens(whole: &Detoasted, out: &mut Out) {
    let mut follows = false;
    let write = |token: Token| {
        if follows && !matches!(token, Token::Close(_)) {
            out.text.push(b',');
        }
        follows = !matches!(token, Token::Open(_) | Token::Key(_));
        match token {
            Token::Open(bracket) | Token::Close(bracket) => out.text.push(bracket),
            Token::Key(name) => {
                out.string(name);
                out.text.push(b':');
            }
            Token::String(string) => out.string(string),
            // SAFETY: it is a `numeric`.
            Token::Numeric(number) => scalar::numeric(unsafe { Detoasted::packed(number) }.bytes(), out.text),
            Token::Word(word) => out.text.extend_from_slice(word),
        }
        out.drain_if_full();
    };
    // SAFETY: the caller passes a `jsonb`.
    unsafe { jsonb::walk(whole, write) };
}
