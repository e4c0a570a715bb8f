//! Builds one entry's line of a pending block, and keeps it within `max_entry_bytes`.

use std::cell::Cell;
use std::ops::Range;

use audit_entry::json;

use super::encode::{self, MAX_ITEMS, Out, StandIn};
use crate::pg::Local;

/// The items of a value no longer than this are not counted.
const UNCOUNTED_BYTES: usize = 1024;

/// More than this is not kept from one line to the next.
const MAX_SPARE_BYTES: usize = 1 << 20;

static SPARE: Local<Cell<Vec<u8>>> = Local(Cell::new(Vec::new()));

/// A value that may yet be withheld.
struct Large {
    span: Range<usize>,
    items: usize,
}

/// The line from its method on. Fields are added in the order of [`crate::trail::pending::Change`].
pub struct Line {
    pub text: Vec<u8>,
    limit: usize,
    large: Vec<Large>,
    items: usize,
}

impl Line {
    #[inline]
    pub fn new(method: &[u8], limit: usize) -> Self {
        let mut text = SPARE.take();
        text.clear();
        text.extend_from_slice(method);
        Self { text, limit, large: Vec::new(), items: 0 }
    }

    #[inline]
    pub fn next_field(&mut self) -> &mut Vec<u8> {
        self.text.push(b'\t');
        &mut self.text
    }

    /// Adds a value that may be withheld. That is decided as they come, so a row's values are never all in memory.
    #[inline]
    pub fn value(&mut self, write: impl FnOnce(&mut Out)) {
        let start = self.text.len();
        encode::within(self.limit, &mut self.text, write);
        let value = &self.text[start..];
        if value.len() > StandIn::BYTES {
            let items = if value.len() > UNCOUNTED_BYTES { encode::items(value) } else { 0 };
            self.large.push(Large { span: start..self.text.len(), items });
            self.items += items;
        }
        if self.is_too_large() {
            self.shrink();
        }
    }

    /// Adds compact JSON. If that is an object, each of its values may be withheld by itself.
    pub fn object(&mut self, json: &[u8]) {
        if !json.starts_with(b"{\"") {
            return self.value(|out| out.json(json));
        }
        for (position, (name, value)) in json::members(json).enumerate() {
            self.text.push(if position == 0 { b'{' } else { b',' });
            self.text.extend_from_slice(name);
            self.text.push(b':');
            self.value(|out| out.json(value));
        }
        self.text.push(b'}');
    }

    #[inline]
    fn is_too_large(&self) -> bool {
        self.text.len() > self.limit || self.items > MAX_ITEMS
    }

    #[cold]
    fn shrink(&mut self) {
        while self.is_too_large() {
            let weight = |value: &Large| if self.text.len() > self.limit { value.span.len() } else { value.items };
            let Some(largest) = (0..self.large.len()).max_by_key(|&at| weight(&self.large[at])) else { return };
            let Large { span, items } = self.large.remove(largest);
            let stand_in = StandIn::of(&self.text[span.clone()]);
            let saved = span.len() - stand_in.len();
            for later in &mut self.large[largest..] {
                later.span = later.span.start - saved..later.span.end - saved;
            }
            self.text.splice(span, stand_in);
            self.items -= items;
        }
    }
}

impl Drop for Line {
    #[inline]
    fn drop(&mut self) {
        if self.text.capacity() <= MAX_SPARE_BYTES {
            SPARE.set(std::mem::take(&mut self.text));
        }
    }
}
