//! Where a value's text goes. It can be ten thousand times the stored size, so no more than a set amount is kept.

use std::marker::PhantomData;

use audit_entry::json;
use sha2::{Digest, Sha256};

/// What capture needs of the server's process.
pub trait Server {
    /// Lets a statement be cancelled while a huge value is written.
    fn check_for_interrupts();
    /// Gives `write` all of `text`, with an escape for each byte that is not valid in the database's encoding.
    fn escape_invalid(text: &[u8], write: impl FnMut(&[u8]));
    /// Swaps the buffer that is kept between lines, which saves an allocation for each row.
    fn swap_spare(buffer: Vec<u8>) -> Vec<u8>;
}

/// How much of a long input is written between two looks at the room that is left.
const PIECE_BYTES: usize = 16 * 1024;

/// Appends one value to a buffer. Whenever the value takes more than `room` bytes there, they are moved to `drain`.
pub struct Out<'a, S> {
    /// Short pieces may be added directly. Call [`Self::drain_if_full`] between them if there are many.
    pub text: &'a mut Vec<u8>,
    /// How many arrays and objects are open.
    pub depth: usize,
    start: usize,
    room: usize,
    drain: &'a mut dyn FnMut(&[u8]),
    has_drained: bool,
    server: PhantomData<S>,
}

impl<'a, S: Server> Out<'a, S> {
    /// Either all that `write` gives is added to `text`, or all of it goes to `drain`.
    #[inline]
    pub fn fill(text: &'a mut Vec<u8>, room: usize, drain: &'a mut dyn FnMut(&[u8]), write: impl FnOnce(&mut Self)) {
        let mut out = Self { start: text.len(), text, depth: 0, room, drain, has_drained: false, server: PhantomData };
        write(&mut out);
        if out.has_drained || out.is_full() {
            out.empty();
        }
    }

    /// Adds a value to `text`, or its stand-in if it is longer than `limit`.
    #[inline]
    pub fn within(limit: usize, text: &mut Vec<u8>, write: impl FnOnce(&mut Out<S>)) {
        let mut stand_in: Option<StandIn> = None;
        let mut drain = |piece: &[u8]| {
            let stand_in = stand_in.get_or_insert_default();
            stand_in.bytes += piece.len();
            stand_in.digest.update(piece);
        };
        Out::fill(text, limit, &mut drain, write);
        if let Some(stand_in) = stand_in {
            text.extend(stand_in.finish());
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.text.len() - self.start > self.room
    }

    #[inline]
    pub fn drain_if_full(&mut self) {
        if self.is_full() {
            self.empty();
        }
    }

    #[cold]
    fn empty(&mut self) {
        S::check_for_interrupts();
        (self.drain)(&self.text[self.start..]);
        self.text.truncate(self.start);
        self.has_drained = true;
    }

    /// Adds what `write` makes of `input`, which may be cut anywhere.
    #[inline]
    pub fn pieces(&mut self, input: &[u8], write: impl Fn(&mut Vec<u8>, &[u8])) {
        if input.len() <= PIECE_BYTES {
            return write(self.text, input);
        }
        for piece in input.chunks(PIECE_BYTES) {
            write(self.text, piece);
            self.drain_if_full();
        }
    }

    /// Adds what is JSON already.
    #[inline]
    pub fn json(&mut self, json: &[u8]) {
        self.pieces(json, Vec::extend_from_slice);
    }

    #[inline]
    pub fn string(&mut self, text: &[u8]) {
        self.text.push(b'"');
        S::escape_invalid(text, |piece| {
            self.pieces(piece, json::escape);
            self.drain_if_full();
        });
        self.text.push(b'"');
    }

    /// For a part that cannot be written as JSON. Its stored bytes are hashed instead, and the whole value is withheld.
    #[cold]
    pub fn withhold(&mut self, stored: &[u8]) {
        self.json(stored);
        self.empty();
    }

    /// Adds all that `write` gives as one string.
    pub fn quoted(&mut self, write: impl FnOnce(&mut Out<S>)) {
        self.text.push(b'"');
        let mut escape = |text: &[u8]| {
            self.pieces(text, json::escape);
            self.drain_if_full();
        };
        let mut short = Vec::new();
        Out::fill(&mut short, PIECE_BYTES, &mut escape, write);
        self.pieces(&short, json::escape);
        self.text.push(b'"');
    }
}

/// What is recorded in place of a value that is too large.
#[derive(Default)]
pub struct StandIn {
    bytes: usize,
    digest: Sha256,
}

impl StandIn {
    /// A value no longer than this is never withheld, since its stand-in could be as long.
    pub const BYTES: usize = 120;

    pub fn of(value: &[u8]) -> Vec<u8> {
        Self { bytes: value.len(), digest: Sha256::new_with_prefix(value) }.finish()
    }

    fn finish(self) -> Vec<u8> {
        let mut text = format!(r#"{{"withheld":"size","bytes":{},"sha256":""#, self.bytes).into_bytes();
        json::hex(&mut text, &self.digest.finalize());
        text.extend_from_slice(b"\"}");
        text
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;

    pub struct Plain;

    impl Server for Plain {
        fn check_for_interrupts() {}

        fn escape_invalid(text: &[u8], mut write: impl FnMut(&[u8])) {
            write(text);
        }

        fn swap_spare(_: Vec<u8>) -> Vec<u8> {
            b"left over".into()
        }
    }

    pub fn written(limit: usize, write: impl FnOnce(&mut Out<Plain>)) -> String {
        let mut text = Vec::new();
        Out::within(limit, &mut text, write);
        String::from_utf8(text).unwrap()
    }

    #[test]
    fn a_value_past_the_limit_has_the_same_stand_in_however_it_was_drained() {
        let value = "a\"".repeat(3 * PIECE_BYTES);
        let whole = written(usize::MAX, |out| out.string(value.as_bytes()));
        assert_eq!(written(whole.len(), |out| out.string(value.as_bytes())), whole);
        for limit in [0, 1000, whole.len() - 1] {
            assert_eq!(written(limit, |out| out.string(value.as_bytes())).as_bytes(), StandIn::of(whole.as_bytes()));
        }
    }

    #[test]
    fn quoted_text_is_escaped_once_whether_short_or_long() {
        for count in [1, PIECE_BYTES] {
            let text = written(usize::MAX, |out| out.quoted(|out| out.json(&b"\"\n".repeat(count))));
            assert_eq!(text, format!("\"{}\"", "\\\"\\n".repeat(count)));
        }
    }
}
