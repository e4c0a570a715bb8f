//! Builds one entry's line of a pending block, and keeps it within `max_entry_bytes`.

use std::marker::PhantomData;
use std::ops::Range;

use audit_entry::json;

use crate::out::{Out, Server, StandIn};

/// The items of a value no longer than this are not counted.
const UNCOUNTED_BYTES: usize = 1024;

/// A buffer larger than this is freed, and not reused for the next line.
const MAX_SPARE_BYTES: usize = 1 << 20;

/// The most items that an entry's JSON may have, well below what `jsonb` can be built from.
pub const MAX_ITEMS: usize = 8_000_000;

/// How many items the arrays and objects in JSON text have. Errs on the high side.
pub fn items(json: &[u8]) -> usize {
    if json.starts_with(b"\"") { 0 } else { memchr::memchr3_iter(b',', b'[', b'{', json).count() }
}

/// A value that may yet be withheld.
struct Large {
    span: Range<usize>,
    items: usize,
}

/// The line from its method on. Fields are added in the order of `audit_store::Change`.
pub struct Line<S: Server> {
    pub text: Vec<u8>,
    limit: usize,
    large: Vec<Large>,
    items: usize,
    server: PhantomData<S>,
}

impl<S: Server> Line<S> {
    #[inline]
    pub fn new(method: &[u8], limit: usize) -> Self {
        let mut text = S::swap_spare(Vec::new());
        text.clear();
        text.extend_from_slice(method);
        Self { text, limit, large: Vec::new(), items: 0, server: PhantomData }
    }

    #[inline]
    pub fn next_field(&mut self) -> &mut Vec<u8> {
        self.text.push(b'\t');
        &mut self.text
    }

    /// Adds a value that may be withheld. That is decided value by value, so a row's values are never all in memory.
    #[inline]
    pub fn value(&mut self, write: impl FnOnce(&mut Out<S>)) {
        let start = self.text.len();
        Out::within(self.limit, &mut self.text, write);
        let value = &self.text[start..];
        if value.len() > StandIn::BYTES {
            let items = if value.len() > UNCOUNTED_BYTES { items(value) } else { 0 };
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

impl<S: Server> Drop for Line<S> {
    #[inline]
    fn drop(&mut self) {
        if self.text.capacity() <= MAX_SPARE_BYTES {
            S::swap_spare(std::mem::take(&mut self.text));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::out::tests::Plain;

    #[test]
    fn the_largest_values_are_withheld_until_the_line_fits() {
        let [small, large, middle] = [200, 700, 500].map(|length| format!("\"{}\"", "x".repeat(length)));
        let mut line = Line::<Plain>::new(b"write", 1000);
        line.next_field();
        line.object(format!(r#"{{"a":{small},"b":{large},"c":{middle}}}"#).as_bytes());
        let stand_in = String::from_utf8(StandIn::of(large.as_bytes())).unwrap();
        assert_eq!(
            String::from_utf8_lossy(&line.text),
            format!("write\t{{\"a\":{small},\"b\":{stand_in},\"c\":{middle}}}")
        );
    }

    #[test]
    fn a_value_no_longer_than_a_stand_in_stays() {
        let mut line = Line::<Plain>::new(b"", 8);
        line.object(br#"{"a":123456,"b":654321}"#);
        assert_eq!(line.text, br#"{"a":123456,"b":654321}"#);
    }
}
