//! Lines on their way to a destination. They share one buffer, laid out as a file or an NDJSON body wants them.

use std::ops::Range;

use audit_entry::{Hash, Line, Withheld, hex};

/// Lines in `seq` order.
#[derive(Clone, Default)]
pub struct Batch {
    text: Vec<u8>,
    items: Vec<Item>,
}

#[derive(Clone)]
pub struct Item {
    pub seq: i64,
    pub hash: Hash,
    /// What follows the hash in the line's [id](Self::id). It is empty for a whole entry.
    form: &'static str,
    /// Where the line is in the buffer. Its line end follows.
    span: Range<usize>,
}

impl Item {
    /// Each form of an entry has its own, since a receiver may remember that it has had or refused an id.
    pub fn id(&self) -> String {
        hex(&self.hash) + self.form
    }
}

impl Batch {
    /// Adds the line that `write` appends, which must have no line end.
    pub fn push(&mut self, seq: i64, hash: Hash, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.text.len();
        write(&mut self.text);
        self.items.push(Item { seq, hash, form: "", span: start..self.text.len() });
        self.text.push(b'\n');
    }

    pub fn len(&self) -> usize {
        self.items.len()
    }

    pub fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    /// The size of the lines with their line ends.
    pub fn bytes(&self) -> usize {
        self.text.len()
    }

    pub fn last_seq(&self) -> Option<i64> {
        self.items.last().map(|item| item.seq)
    }

    /// The lines after the first `done`. At least one must remain.
    pub(crate) fn after(&self, done: usize) -> Lines<'_> {
        Lines { text: &self.text, items: &self.items[done..] }
    }
}

/// One or more adjacent lines of a batch.
#[derive(Clone, Copy)]
pub struct Lines<'a> {
    text: &'a [u8],
    pub items: &'a [Item],
}

impl<'a> Lines<'a> {
    pub fn first(self) -> &'a Item {
        &self.items[0]
    }

    pub fn last(self) -> &'a Item {
        &self.items[self.items.len() - 1]
    }

    /// One line, without its line end.
    pub fn line(self, item: &Item) -> &'a [u8] {
        &self.text[item.span.clone()]
    }

    pub fn parse(self, item: &Item) -> Option<Line<'a>> {
        Line::parse(self.line(item)).ok()
    }

    /// All the lines, each with its line end.
    pub fn text(self) -> &'a [u8] {
        &self.text[self.first().span.start..=self.last().span.end]
    }

    /// A batch of one line, with `text` in its place.
    fn with_text(item: &Item, form: &'static str, text: &[u8]) -> Batch {
        Batch { text: [text, b"\n"].concat(), items: vec![Item { form, span: 0..text.len(), ..*item }] }
    }

    pub fn copy_of(self, item: &Item) -> Batch {
        Self::with_text(item, item.form, self.line(item))
    }

    /// Ever shorter forms of an entry: without its values, without its `res_id` too, and at last only what identifies
    /// it. Each is one whole JSON object, and all but the last still verify.
    pub fn lesser_forms(self, item: &Item, why: Withheld) -> Vec<Batch> {
        let line = self.parse(item);
        let withheld = |keep_key| line.as_ref().map(|line| line.withhold(why, keep_key));
        let (seq, hash, why) = (item.seq, hex(&item.hash), why.as_str());
        let stub = format!(r#"{{"seq":{seq},"hash":"{hash}","withheld":"{why}"}}"#);
        let forms = [("-withheld", withheld(true)), ("-bare", withheld(false)), ("-stub", Some(stub.into()))];
        let mut forms: Vec<_> = forms.into_iter().filter_map(|(form, text)| Some((form, text?))).collect();
        forms.dedup_by(|later, earlier| later.1 == earlier.1);
        forms.retain(|(_, text)| text != self.line(item));
        forms.iter().map(|(form, text)| Self::with_text(item, form, text)).collect()
    }

    /// The first lines that fit both limits, and always at least one.
    pub fn take(self, count: usize, bytes: usize) -> Self {
        let start = self.first().span.start;
        let fit = self.items.partition_point(|item| item.span.end - start < bytes);
        Self { text: self.text, items: &self.items[..fit.min(count).max(1)] }
    }
}
