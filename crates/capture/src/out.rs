//! Where a value's text goes. It can be ten thousand times the stored size, so no more than a set amount is kept.

use audit_entry::json;
use sha2::{Digest, Sha256};

use crate::pg::{process, text};

/// How much of a long input is written between two looks at the room that is left.
const PIECE_BYTES: usize = 16 * 1024;

/// The end of a buffer, with room for so much of one value. Each time that the value outgrows it, it is drained.
pub struct Out<'a> {
    /// For a short piece. Whoever adds many calls [`Self::relieve`] between them.
    pub text: &'a mut Vec<u8>,
    /// How many arrays and objects are open.
    pub depth: usize,
    start: usize,
    room: usize,
    drain: &'a mut dyn FnMut(&[u8]),
    has_drained: bool,
}

impl<'a> Out<'a> {
    /// Either all that `write` gives is added to `text`, or all of it goes to `drain`.
    #[inline]
    pub fn fill(text: &'a mut Vec<u8>, room: usize, drain: &'a mut dyn FnMut(&[u8]), write: impl FnOnce(&mut Self)) {
        let mut out = Self { start: text.len(), text, depth: 0, room, drain, has_drained: false };
        write(&mut out);
        if out.has_drained || out.is_full() {
            out.empty();
        }
    }

    #[inline]
    fn is_full(&self) -> bool {
        self.text.len() - self.start > self.room
    }

    #[inline]
    pub fn relieve(&mut self) {
        if self.is_full() {
            self.empty();
        }
    }

    #[cold]
    fn empty(&mut self) {
        process::check_for_interrupts();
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
            self.relieve();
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
        text::mend(text, |piece| {
            self.pieces(piece, json::escape);
            self.relieve();
        });
        self.text.push(b'"');
    }

    /// Stands for a part that cannot be written, given as it is stored. The whole value then counts as too large.
    #[cold]
    pub fn withhold(&mut self, stored: &[u8]) {
        self.json(stored);
        self.empty();
    }

    /// Adds all that `write` gives as one string.
    pub fn quoted(&mut self, write: impl FnOnce(&mut Out)) {
        self.text.push(b'"');
        let mut escape = |text: &[u8]| {
            self.pieces(text, json::escape);
            self.relieve();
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

/// Adds a value to `text`, or its stand-in if it is longer than `limit`.
#[inline]
pub fn within(limit: usize, text: &mut Vec<u8>, write: impl FnOnce(&mut Out)) {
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
