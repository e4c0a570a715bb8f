//! A segment: adjacent entries that are stored together, in UTF-8 and column by column.
//!
//! What can be worked out is not stored. The salts come from one seed, and the hashes from every sixteenth.

mod codec;

use std::cell::RefCell;
use std::collections::HashMap;
use std::ops::Range;

use audit_entry::{Body, Digests, Entry, Hash, IDLE_SALT, Salt, event, time};
use sha2::{Digest, Sha256};

use crate::entry::{Author, Change, Columns, Origin, Stored, Utf8};

/// Readers rely on both limits, and a segment that passes one is damaged.
pub const MAX_ENTRIES: usize = 512;
const MAX_TEXT: usize = 1 << 20;
/// A look-up decompresses a whole segment, so it ends at this many bytes.
const FULL_TEXT: usize = 96 << 10;
/// An entry with more text stays a row.
pub const MAX_ENTRY_TEXT: usize = 256 << 10;
/// An index holds the list of a segment's methods and actions, which must therefore be short.
const FULL_KINDS: usize = 800;
pub const MAX_KIND: usize = 200;
/// Entries for each stored hash.
const GROUP: usize = 16;

/// A part of a segment's text.
type Span = Option<Range<u32>>;

/// What many entries have in common.
struct Subject {
    table_id: Option<i64>,
    /// As [`names`] lists them.
    names: [Span; 11],
}

fn names<'a>(entry: &Entry<'a>) -> [Option<&'a str>; 11] {
    [
        Some(entry.node),
        Some(entry.database),
        Some(entry.model),
        entry.method,
        entry.action,
        entry.user_id,
        entry.user_login.filter(|&login| Some(login) != entry.db_user),
        entry.db_user,
        entry.db_role,
        entry.client_addr,
        entry.application,
    ]
}

struct Item {
    subject: usize,
    /// Its number within its run, from 1.
    in_run: i64,
    txid: i64,
    statement: i64,
    tx_ts: i64,
    ts: i64,
    /// `res_id`, `old_res_id`, `context`, `old_values`, `new_values` and `extra_data`.
    values: [Span; 6],
    secret: Secret,
}

#[derive(Clone, Copy)]
enum Secret {
    /// The entry has no body, or its salt comes from the seed.
    Derived,
    Salt(Salt),
    Erased(Digests),
}

#[derive(Default)]
pub struct Segment {
    first_seq: i64,
    chain: String,
    prev: Hash,
    /// It gives every salt, so a segment that has had an erasure has none.
    seed: Option<Hash>,
    text: Vec<u8>,
    subjects: Vec<Subject>,
    items: Vec<Item>,
    /// The hash of the last entry of each group.
    marks: Vec<Hash>,
    /// While it is being filled: each subject's number, and the bytes of their methods and actions.
    known: HashMap<Vec<u8>, usize>,
    kind_bytes: usize,
    /// The hashes of one group, and the place of its first entry.
    hashes: RefCell<(usize, Vec<Hash>)>,
}

impl Segment {
    /// An empty segment. With a seed, each entry with a body must have the salt that [`Self::next_salt`] gives.
    pub fn new(seed: Option<Hash>) -> Self {
        Self { seed, ..Self::default() }
    }

    pub const fn len(&self) -> usize {
        self.items.len()
    }

    pub const fn is_empty(&self) -> bool {
        self.items.is_empty()
    }

    pub const fn is_full(&self) -> bool {
        self.len() >= MAX_ENTRIES || self.text.len() >= FULL_TEXT || self.kind_bytes >= FULL_KINDS
    }

    pub const fn first_seq(&self) -> i64 {
        self.first_seq
    }

    pub const fn last_seq(&self) -> i64 {
        self.first_seq + (self.len() as i64 - 1)
    }

    /// Whether an entry would continue this segment.
    pub fn is_followed_by(&self, entry: &Entry) -> bool {
        self.marks.last().is_none_or(|&hash| (hash, self.last_seq() + 1) == (entry.prev, entry.seq))
    }

    fn salt(&self, at: usize) -> Salt {
        let digest = Sha256::new_with_prefix(self.seed.unwrap_or_default()).chain_update((at as u32).to_be_bytes());
        *digest.finalize().first_chunk().expect("a hash is longer than a salt")
    }

    pub fn next_salt(&self) -> Salt {
        self.salt(self.len())
    }

    #[inline]
    fn get(&self, span: &Span) -> Option<&[u8]> {
        span.as_ref().map(|span| &self.text[span.start as usize..span.end as usize])
    }

    #[inline]
    fn keep(&mut self, text: Option<&str>) -> Span {
        let start = self.text.len() as u32;
        self.text.extend_from_slice(text?.as_bytes());
        Some(start..self.text.len() as u32)
    }

    fn subject_of(&mut self, entry: &Entry) -> usize {
        let names = names(entry);
        let is_same = |subject: &Subject| {
            subject.table_id == entry.table_id
                && subject.names.iter().zip(names).all(|(span, name)| self.get(span) == name.map(str::as_bytes))
        };
        if let Some(last) = self.items.last().map(|item| item.subject).filter(|&last| is_same(&self.subjects[last])) {
            return last;
        }
        let mut key = entry.table_id.unwrap_or(i64::MIN).to_ne_bytes().to_vec();
        for name in names {
            key.extend(name.map_or(usize::MAX, str::len).to_ne_bytes());
            key.extend(name.unwrap_or_default().bytes());
        }
        let number = *self.known.entry(key).or_insert(self.subjects.len());
        if number == self.subjects.len() {
            let kind = entry.method.or(entry.action).unwrap_or_default();
            let mut key = b"kind".to_vec();
            key.extend_from_slice(kind.as_bytes());
            if self.known.insert(key, 0).is_none() {
                self.kind_bytes += kind.len() + 3;
            }
            let names = names.map(|name| self.keep(name));
            self.subjects.push(Subject { table_id: entry.table_id, names });
        }
        number
    }

    /// The number that an entry with this subject would have in its run. Each event is a run by itself.
    fn next_in_run(&self, subject: usize) -> i64 {
        let is_event = self.get(&self.subjects[subject].names[2]) == Some(event::MODEL.as_bytes());
        self.items.last().filter(|last| last.subject == subject && !is_event).map_or(1, |last| last.in_run + 1)
    }

    pub fn push(&mut self, entry: &Entry, hash: Hash) {
        if self.is_empty() {
            (self.first_seq, self.chain, self.prev) = (entry.seq, entry.chain.into(), entry.prev);
        }
        let (values, secret) = match entry.body {
            Body::Whole(salt, it) => (
                [it.res_id, it.old_res_id, it.context, it.old_values, it.new_values, it.extra_data],
                if self.seed.is_some() || salt == IDLE_SALT { Secret::Derived } else { Secret::Salt(salt) },
            ),
            Body::Erased(digests) => ([None; 6], Secret::Erased(digests)),
        };
        let values = std::array::from_fn(|column| match self.items.last().map(|last| &last.values[column]) {
            Some(span) if self.get(span) == values[column].map(str::as_bytes) => span.clone(),
            _ => self.keep(values[column]),
        });
        let subject = self.subject_of(entry);
        let [ts, tx_ts] = [entry.ts, entry.tx_ts].map(|it| it.wrapping_sub(time::SERVER_EPOCH));
        let (in_run, txid, statement) = (self.next_in_run(subject), entry.txid, entry.statement);
        self.marks.truncate(self.len() / GROUP);
        self.marks.push(hash);
        self.items.push(Item { subject, in_run, txid, statement, tx_ts, ts, values, secret });
    }

    /// The number of an entry's subject. Entries with one number differ only in their times, ids and values.
    #[inline]
    pub fn subject(&self, at: usize) -> usize {
        self.items[at].subject
    }

    #[inline]
    pub fn txid(&self, at: usize) -> i64 {
        self.items[at].txid
    }

    /// An entry's `ts` and `tx_ts`.
    #[inline]
    pub fn times(&self, at: usize) -> [i64; 2] {
        [self.items[at].ts, self.items[at].tx_ts]
    }

    /// An entry's `res_id` and `old_res_id`.
    #[inline]
    pub fn keys(&self, at: usize) -> impl Iterator<Item = &[u8]> {
        self.items[at].values[..2].iter().filter_map(|span| self.get(span))
    }

    /// Gives `read` an entry whose hashes and salt are blank, and which lacks `record` and `old_record`.
    #[inline]
    pub fn peek<T>(&self, at: usize, read: impl FnOnce(Stored) -> T) -> T {
        self.with_seal(at, &IDLE_SALT, [&[0; 32]; 2], read)
    }

    #[inline]
    fn with_seal<T>(&self, at: usize, salt: &Salt, [prev, hash]: [&Hash; 2], read: impl FnOnce(Stored) -> T) -> T {
        let item @ &Item { txid, statement, tx_ts, ts, .. } = &self.items[at];
        let Subject { table_id, ref names } = self.subjects[item.subject];
        let [node, database, model, method, action, user_id, user_login, db_user, db_role, client_addr, application] =
            names.each_ref().map(|span| self.get(span));
        let [res_id, old_res_id, context, old_values, new_values, extra_data] =
            item.values.each_ref().map(|span| self.get(span));
        let [node, database, model] = [node, database, model].map(Option::unwrap_or_default);
        let author = Author { user_id, user_login, db_user, db_role, client_addr, application };
        let (salt, digests) = match &item.secret {
            Secret::Derived => (Some(&salt[..]), [None; 2]),
            Secret::Salt(salt) => (Some(&salt[..]), [None; 2]),
            Secret::Erased(it) => (None, [&it.key, &it.values].map(|digest| digest.as_ref().map(|it| &it[..]))),
        };
        let columns = Columns {
            seq: self.first_seq + at as i64,
            ts,
            record: None,
            old_record: None,
            run: self.items.get(at + 1).is_none_or(|next| next.in_run == 1).then_some(item.in_run),
            transient: None,
            prev: Some(prev),
            hash,
            salt,
            digests,
            change: Change { offset: 0, method, res_id, old_res_id, old_values, new_values, extra_data },
        };
        let origin = Origin { txid, tx_ts, statement, table_id, node, database, model, action, author, context };
        read(Stored { origin, columns, hash_before: None, chain: &self.chain, is_packed: true })
    }

    fn derived_salt(&self, at: usize) -> Salt {
        let has_body = self.items[at].values.iter().any(Option::is_some);
        if has_body && self.seed.is_some() { self.salt(at) } else { IDLE_SALT }
    }

    /// An entry's `prev` and `hash`. If a group does not lead to its stored hash, each of its entries gets that one, so
    /// that all their lines fail their check.
    fn hashes(&self, at: usize) -> [Hash; 2] {
        let (group, first) = (at / GROUP, at - at % GROUP);
        let before = group.checked_sub(1).map_or(self.prev, |group| self.marks[group]);
        let (start, hashes) = &mut *self.hashes.borrow_mut();
        if *start != first || hashes.is_empty() {
            let (mut prev, mut scratch) = (before, Vec::new());
            let seal = |at| {
                let seal = |it: Stored| it.with_entry::<Utf8, _>(|entry| entry.seal(&mut scratch));
                prev = self.with_seal(at, &self.derived_salt(at), [&prev, &prev], seal);
                prev
            };
            (*start, *hashes) = (first, (first..self.len().min(first + GROUP)).map(seal).collect());
            if prev != self.marks[group] {
                hashes.fill(self.marks[group]);
            }
        }
        [(at - first).checked_sub(1).map_or(before, |earlier| hashes[earlier]), hashes[at - first]]
    }

    /// Gives `read` a whole entry, but for `record` and `old_record`.
    pub fn read<T>(&self, at: usize, read: impl FnOnce(Stored) -> T) -> T {
        let [prev, hash] = self.hashes(at);
        self.with_seal(at, &self.derived_salt(at), [&prev, &hash], read)
    }

    /// A copy with the entries from `first_seq` on, in which those that `erases` picks have lost their body. It has no
    /// seed, so nothing in it leads to a salt that has gone. It may be in several parts, since entries that were
    /// parted by an erasure no longer share their values.
    pub fn rewritten(&self, first_seq: i64, mut erases: impl FnMut(i64) -> bool) -> Vec<Self> {
        let mut parts: Vec<Self> = Vec::new();
        for at in (0..self.len()).filter(|&at| self.first_seq + at as i64 >= first_seq) {
            let part = match parts.last_mut() {
                Some(part) if !part.is_full() => part,
                _ => parts.push_mut(Self::new(None)),
            };
            self.read(at, |stored| {
                stored.with_entry::<Utf8, _>(|entry| match entry.body {
                    Body::Whole(..) if erases(entry.seq) => {
                        part.push(&Entry { body: Body::Erased(entry.body.digests()), ..entry.clone() }, stored.hash());
                    }
                    _ => part.push(entry, stored.hash()),
                });
            });
        }
        parts
    }
}
