//! What leads a search to a segment. Its terms are stored, so the way that they are made may never change.
//!
//! A term is a short hash of something that entries have, so it finds all of those and a few others.

use std::collections::BTreeSet;

use audit_entry::json;

use crate::entry::Stored;
use crate::segment::Segment;

/// A record's term has only this many bits. That keeps the index small, and a key of any length out of it.
const KEY_BITS: u32 = 22;
/// Numbers that differ only in their last bits share one term, if a segment has this many of them.
const NEIGHBOURS: (u32, usize) = (6, 16);

/// FNV-1a, mixed so that each bit of the result depends on all.
fn hash(bytes: impl IntoIterator<Item = u8>) -> u64 {
    let hash = bytes
        .into_iter()
        .fold(0xcbf2_9ce4_8422_2325_u64, |it, byte| (it ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    let hash = (hash ^ hash >> 32).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    hash ^ hash >> 29
}

/// What a search may ask for by name. `Role` is as `audit.role_of` gives it, and is indexed together with the table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Name {
    Table = 1,
    Model = 2,
    Kind = 3,
    Login = 4,
    UserId = 5,
    Role = 6,
}

/// Negative, unlike a record's.
fn name_term(name: Name, parts: &[&[u8]]) -> i32 {
    hash([name as u8].into_iter().chain(parts.iter().flat_map(|part| part.iter().copied().chain([0])))) as i32
        | i32::MIN
}

/// The term of a key, and that of its neighbourhood.
fn key_terms(key: i64) -> [i32; 2] {
    let short = |number: i64| (hash(number.to_le_bytes()) & ((1 << KEY_BITS) - 1)) as i32;
    [short(key), short(key >> NEIGHBOURS.0) | 1 << KEY_BITS]
}

/// The same for a transaction, in a range of their own.
fn txid_terms(txid: i64) -> [i32; 2] {
    key_terms(txid).map(|term| term | 2 << KEY_BITS)
}

fn add_terms(terms: &mut Vec<i32>, mut numbers: Vec<i64>, terms_of: fn(i64) -> [i32; 2]) {
    numbers.sort_unstable();
    numbers.dedup();
    for near in numbers.chunk_by(|a, b| a >> NEIGHBOURS.0 == b >> NEIGHBOURS.0) {
        match near.len() >= NEIGHBOURS.1 {
            true => terms.push(terms_of(near[0])[1]),
            false => terms.extend(near.iter().map(|&number| terms_of(number)[0])),
        }
    }
}

/// A number that is the same for keys which are equal as `jsonb`, or which differ only in names and quotes.
pub fn key_hash(key: &[u8]) -> i64 {
    let Some((&open @ (b'{' | b'['), mut rest)) = key.split_first() else { return scalar_hash(key) };
    let (mut sum, mut is_name) = (0_i64, open == b'{');
    while let Some((value, after)) = json::value_len(rest).map(|length| rest.split_at(length)) {
        if !is_name && !matches!(value[0], b'{' | b'[') {
            sum = sum.wrapping_add(hash(scalar_hash(value).to_le_bytes()) as i64);
        }
        (rest, is_name) = (after.get(1..).unwrap_or_default().trim_ascii_start(), open == b'{' && !is_name);
    }
    sum
}

/// `jsonb` writes a number in full, and holds 1.50 equal to 1.5. So only its digits and their place count.
fn decimal_hash(text: &[u8]) -> Option<i64> {
    let text = str::from_utf8(text).ok()?;
    let (sign, text) = text.strip_prefix('-').map_or((1, text), |rest| (-1, rest));
    let (number, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
    let ((whole, fraction), exponent) = (number.split_once('.').unwrap_or((number, "")), exponent.parse::<i32>().ok()?);
    let digits = number.bytes().all(|it| it == b'.' || it.is_ascii_digit()).then(|| [whole, fraction].concat())?;
    let short = digits.trim_end_matches('0');
    let (place, short) = (i64::from(exponent) + whole.len() as i64 - short.len() as i64, short.trim_start_matches('0'));
    let integer = || (sign * short.parse::<i64>().ok()?).checked_mul(10_i64.checked_pow(place.try_into().ok()?)?);
    let other = || hash(short.bytes().chain(place.to_le_bytes())) as i64;
    Some(if short.is_empty() { 0 } else { integer().unwrap_or_else(other) })
}

fn scalar_hash(value: &[u8]) -> i64 {
    let text = json::inside_quotes(value).unwrap_or(value);
    if let Some(number) = json::plain_integer(text) {
        return number;
    }
    if let Some(number) = decimal_hash(text) {
        return number;
    }
    // Escapes are left out, since one character has several.
    let mut bytes = text.iter().copied();
    hash(std::iter::from_fn(|| {
        loop {
            match bytes.next()? {
                b'\\' if bytes.next()? == b'u' => _ = bytes.nth(3),
                b'\\' => {}
                byte => return Some(byte),
            }
        }
    })) as i64
}

/// An entry's role for its table: its method or event, "rule" or "baseline".
pub fn role<'a>(entry: &Stored<'a>) -> Option<&'a [u8]> {
    match (entry.origin.model, entry.origin.action) {
        (b"audit.rule", Some(b"snapshot")) => Some(b"baseline"),
        (b"audit.rule", _) => Some(b"rule"),
        (b"audit", action) => action,
        _ => entry.columns.change.method,
    }
}

fn name_terms(entry: &Stored) -> impl Iterator<Item = i32> + use<> {
    let (origin, table) = (entry.origin, entry.origin.table_id.map(|id| id.to_string()));
    let (author, table) = (origin.author, table.as_deref().map(str::as_bytes));
    let term = |name, value: Option<&[u8]>| Some(name_term(name, &[value?]));
    let terms = [
        term(Name::Table, table),
        term(Name::Model, Some(origin.model)),
        term(Name::Kind, entry.columns.change.method),
        term(Name::Kind, origin.action),
        term(Name::Login, author.user_login),
        term(Name::Login, author.db_user),
        term(Name::UserId, author.user_id),
        table.zip(role(entry)).map(|(table, role)| name_term(Name::Role, &[table, role])),
    ];
    terms.into_iter().flatten()
}

/// The columns of `audit.segment` that are worked out from its entries.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Summary {
    /// The least and the greatest `ts` or `tx_ts`.
    pub period: (i64, i64),
    /// Each method and action, as a JSON array.
    pub kinds: String,
    pub terms: Vec<i32>,
}

impl Summary {
    pub fn of(segment: &Segment) -> Self {
        let (mut period, mut kinds) = ((i64::MAX, i64::MIN), BTreeSet::new());
        let (mut terms, mut keys, mut has_seen) = (Vec::new(), Vec::new(), vec![false; segment.len()]);
        for at in 0..segment.len() {
            period = segment.times(at).iter().fold(period, |(low, high), &time| (low.min(time), high.max(time)));
            keys.extend(segment.keys(at).map(key_hash));
            if !std::mem::replace(&mut has_seen[segment.subject(at)], true) {
                segment.peek(at, |entry| {
                    terms.extend(name_terms(&entry));
                    kinds.extend(entry.columns.change.method.or(entry.origin.action).map(<[u8]>::to_vec));
                });
            }
        }
        add_terms(&mut terms, keys, key_terms);
        add_terms(&mut terms, (0..segment.len()).map(|at| segment.txid(at)).collect(), txid_terms);
        terms.sort_unstable();
        terms.dedup();
        let kinds: Vec<_> = kinds.iter().map(|kind| String::from_utf8_lossy(kind)).collect();
        Self { period, kinds: serde_json::to_string(&kinds).unwrap_or_default(), terms }
    }
}

/// What a search wants. It lets through every entry that meets its conditions, and some that do not.
#[derive(Clone, Debug)]
pub struct Filter {
    pub seqs: (i64, i64),
    /// If only some of those are wanted, they in order.
    only: Option<Vec<i64>>,
    /// The ranges of `ts` and of `tx_ts`.
    pub times: [(i64, i64); 2],
    /// In each of these three, an entry must have one item of every list.
    names: Vec<Vec<i32>>,
    keys: Vec<Vec<i64>>,
    txids: Vec<Vec<i64>>,
    tables_and_roles: [Option<Vec<Vec<u8>>>; 2],
}

impl Filter {
    pub const ALL: (i64, i64) = (i64::MIN, i64::MAX);

    pub fn new(seqs: (i64, i64)) -> Self {
        let (names, keys, txids) = (Vec::new(), Vec::new(), Vec::new());
        Self { seqs, only: None, times: [Self::ALL; 2], names, keys, txids, tables_and_roles: [None, None] }
    }

    /// A segment's period must not end before the first of these, nor begin after the second.
    pub fn period(&self) -> (i64, i64) {
        let [ts, tx_ts] = self.times;
        (ts.0.max(tx_ts.0), ts.1.min(tx_ts.1))
    }

    pub fn only_seqs(&mut self, mut seqs: Vec<i64>) {
        seqs.sort_unstable();
        self.only = Some(seqs);
    }

    /// Asks for one of these [`key_hash`]es, as `res_id` or `old_res_id`.
    pub fn any_key(&mut self, mut keys: Vec<i64>) {
        keys.sort_unstable();
        self.keys.push(keys);
    }

    pub fn any_txid(&mut self, mut txids: Vec<i64>) {
        txids.sort_unstable();
        self.txids.push(txids);
    }

    /// Asks for one of these values, in UTF-8. A table is given by the digits of its `table_id`.
    pub fn any_name(&mut self, name: Name, values: Vec<Vec<u8>>) {
        if name != Name::Role {
            self.names.push(values.iter().map(|value| name_term(name, &[value])).collect());
        }
        if matches!(name, Name::Table | Name::Role) {
            self.tables_and_roles[usize::from(name == Name::Role)] = Some(values);
            if let [Some(tables), Some(roles)] = &self.tables_and_roles {
                let pairs = tables.iter().flat_map(|table| roles.iter().map(move |role| [&table[..], role]));
                self.names.push(pairs.map(|pair| name_term(Name::Role, &pair)).collect());
            }
        }
    }

    /// Whether it asks for records or transactions, which few segments have.
    pub const fn is_narrow(&self) -> bool {
        self.only.is_none() && !(self.keys.is_empty() && self.txids.is_empty())
    }

    /// A segment must have one term of each list.
    pub fn terms(&self) -> Vec<Vec<i32>> {
        let keys = self.keys.iter().map(|keys| keys.iter().flat_map(|&key| key_terms(key)).collect());
        let txids = self.txids.iter().map(|txids| txids.iter().flat_map(|&txid| txid_terms(txid)).collect());
        keys.chain(txids).chain(self.names.iter().cloned()).collect()
    }

    /// The nearest `seq` that is wanted, from this one on or back.
    pub fn nearest(&self, seq: i64, backward: bool) -> Option<i64> {
        let seq = if backward { seq.min(self.seqs.1) } else { seq.max(self.seqs.0) };
        let seq = match &self.only {
            None => seq,
            Some(only) if backward => *only[..only.partition_point(|&it| it <= seq)].last()?,
            Some(only) => *only.get(only.partition_point(|&it| it < seq))?,
        };
        (self.seqs.0..=self.seqs.1).contains(&seq).then_some(seq)
    }

    pub fn overlaps(&self, (first_seq, last_seq): (i64, i64), period: (i64, i64)) -> bool {
        self.nearest(first_seq, false).is_some_and(|seq| seq <= last_seq)
            && period.1 >= self.period().0
            && period.0 <= self.period().1
    }

    /// The places of a segment's entries that it lets through, in order.
    pub fn places(&self, segment: &Segment) -> Vec<usize> {
        let (mut verdicts, mut places, mut next) = (Vec::new(), Vec::new(), Some(segment.first_seq()));
        while let Some(seq) = next.and_then(|seq| self.nearest(seq, false)).filter(|&seq| seq <= segment.last_seq()) {
            let at = (seq - segment.first_seq()) as usize;
            let (subject, times) = (segment.subject(at), segment.times(at));
            verdicts.resize(verdicts.len().max(subject + 1), None);
            let has_names = || {
                let terms: Vec<_> = segment.peek(at, |entry| name_terms(&entry)).collect();
                self.names.iter().all(|wanted| wanted.iter().any(|term| terms.contains(term)))
            };
            let has_key = |keys: &Vec<i64>| segment.keys(at).any(|key| keys.binary_search(&key_hash(key)).is_ok());
            if (self.names.is_empty() || *verdicts[subject].get_or_insert_with(has_names))
                && times.iter().zip(self.times).all(|(time, (low, high))| (low..=high).contains(time))
                && self.txids.iter().all(|txids| txids.binary_search(&segment.txid(at)).is_ok())
                && self.keys.iter().all(has_key)
            {
                places.push(at);
            }
            next = seq.checked_add(1);
        }
        places
    }
}
