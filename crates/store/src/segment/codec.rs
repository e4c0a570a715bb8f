//! A segment's bytes. `docs/storage.md` describes them. They are stored, so a change needs a new [`VERSION`].

use std::cell::RefCell;
use std::ops::Range;

use audit_entry::Digests;
use zstd::bulk::{Compressor, Decompressor};
use zstd::zstd_safe::CParameter;

use super::{GROUP, Item, MAX_ENTRIES, MAX_TEXT, Secret, Segment, Span, Subject};

const VERSION: u8 = 1;
const LEVEL: i32 = 1;
/// The subjects, six columns of numbers, and a column of lengths and one of text for each of six values.
const COLUMNS: usize = 19;
const VALUES: usize = 7;

thread_local! {
    static ZSTD: RefCell<(Compressor<'static>, Decompressor<'static>)> = RefCell::default();
}

fn put(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

/// Puts a number so that one near `base` is short.
fn put_near(out: &mut Vec<u8>, number: i64, base: i64) {
    let step = number.wrapping_sub(base);
    put(out, (step << 1 ^ step >> 63) as u64);
}

fn put_text(out: &mut Vec<u8>, text: Option<&[u8]>) {
    put(out, text.map_or(0, |text| text.len() as u64 + 1));
    out.extend_from_slice(text.unwrap_or_default());
}

/// Reads a part of `bytes`. Each method gives `None` where that is damaged.
struct Reader<'a> {
    bytes: &'a [u8],
    left: Range<usize>,
}

impl Reader<'_> {
    #[inline]
    fn take(&mut self, length: u64) -> Option<Range<usize>> {
        let start = self.left.start;
        self.left.start += usize::try_from(length).ok().filter(|&length| length <= self.left.len())?;
        Some(start..self.left.start)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes[self.take(N as u64)?].try_into().ok()
    }

    /// An array if `is_there`.
    fn array_if<const N: usize>(&mut self, is_there: bool) -> Option<Option<[u8; N]>> {
        if is_there { self.array().map(Some) } else { Some(None) }
    }

    #[inline]
    fn number(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.bytes[self.left.next()?];
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    #[inline]
    fn near(&mut self, base: i64) -> Option<i64> {
        self.number().map(|number| base.wrapping_add((number >> 1) as i64 ^ -((number & 1) as i64)))
    }

    #[inline]
    fn span(&mut self, length: u64) -> Option<Span> {
        self.take(length).map(|range| Some(range.start as u32..range.end as u32))
    }

    fn text(&mut self) -> Option<Span> {
        self.number()?.checked_sub(1).map_or(Some(None), |length| self.span(length))
    }
}

/// How an entry's secret is stored, and whether it has the `tx_ts` of the entry before.
const HAS_SALT: u64 = 1;
const IS_ERASED: u64 = 2;
const HAS_KEY_DIGEST: u64 = 4;
const HAS_VALUES_DIGEST: u64 = 8;
const SAME_TX_TS: u64 = 16;

impl Segment {
    pub fn encode(&self) -> Vec<u8> {
        let (mut columns, mut secrets): ([Vec<u8>; COLUMNS], _) = (Default::default(), Vec::new());
        let ([subjects, numbers, flags, txids, statements, times, tx_times], values) =
            columns.split_first_chunk_mut::<VALUES>().expect("there are more columns");
        put_text(subjects, Some(self.chain.as_bytes()));
        for subject in &self.subjects {
            put(subjects, subject.table_id.map_or(0, |id| u64::from(id as u32) + 1));
            subject.names.iter().for_each(|name| put_text(subjects, self.get(name)));
        }
        let mut last = None::<&Item>;
        for item in &self.items {
            let [txid, statement, ts, tx_ts] = last.map_or([0; 4], |it| [it.txid, it.statement, it.ts, it.tx_ts]);
            let mut keep = |bytes: Option<&[u8]>, flag| bytes.map_or(0, |it| (secrets.extend_from_slice(it), flag).1);
            let secret = match &item.secret {
                Secret::Derived => 0,
                Secret::Salt(salt) => keep(Some(salt), HAS_SALT),
                Secret::Erased(Digests { key, values }) => {
                    let [key, values] = [key, values].map(|digest| digest.as_ref().map(|it| &it[..]));
                    IS_ERASED | keep(key, HAS_KEY_DIGEST) | keep(values, HAS_VALUES_DIGEST)
                }
            };
            put(numbers, item.subject as u64);
            put(flags, secret | if item.tx_ts == tx_ts { SAME_TX_TS } else { 0 });
            put_near(txids, item.txid, txid);
            put_near(statements, item.statement, if item.txid == txid { statement } else { 1 });
            put_near(times, item.ts, ts);
            if item.tx_ts != tx_ts {
                put_near(tx_times, item.tx_ts, item.ts);
            }
            for (at, [lengths, text]) in values.as_chunks_mut().0.iter_mut().enumerate() {
                match self.get(&item.values[at]) {
                    None => put(lengths, 0),
                    Some(_) if last.is_some_and(|last| last.values[at] == item.values[at]) => put(lengths, 1),
                    Some(value) => {
                        put(lengths, value.len() as u64 + 2);
                        text.extend_from_slice(value);
                    }
                }
            }
            last = Some(item);
        }
        let mut plain = Vec::with_capacity(self.text.len() + 16 * self.len());
        columns.iter().for_each(|column| put_text(&mut plain, Some(column)));

        assert!(plain.len() <= MAX_TEXT, "a segment is too large to be read back");
        let mut out = vec![VERSION, self.seed.is_some().into()];
        out.extend(self.seed.iter().chain([&self.prev]).chain(&self.marks).flatten());
        put_text(&mut out, Some(&secrets));
        out.extend(ZSTD.with_borrow_mut(|(zstd, _)| {
            let settings = [CParameter::CompressionLevel(LEVEL), CParameter::ChecksumFlag(true)];
            let packed =
                settings.into_iter().try_for_each(|it| zstd.set_parameter(it)).and_then(|()| zstd.compress(&plain));
            packed.expect("zstd has room for any result")
        }));
        out
    }

    /// `None` if the bytes are not those of a segment with this range of `seq`. No input makes it panic, or use more
    /// than about a megabyte.
    pub fn decode(first_seq: i64, last_seq: i64, bytes: &[u8]) -> Option<Self> {
        let count = usize::try_from(last_seq.checked_sub(first_seq)?).ok().filter(|&count| count < MAX_ENTRIES)? + 1;
        let mut outer = Reader { bytes, left: 0..bytes.len() };
        let [VERSION, has_seed @ (0 | 1)] = outer.array()? else { return None };
        let (seed, prev) = (outer.array_if(has_seed == 1)?, outer.array()?);
        let marks = (0..count.div_ceil(GROUP)).map(|_| outer.array()).collect::<Option<_>>()?;
        let part = |bytes, span: Range<u32>| Reader { bytes, left: span.start as usize..span.end as usize };
        let mut secrets = part(bytes, outer.text()??);
        let text = ZSTD.with_borrow_mut(|(_, zstd)| {
            let packed = &bytes[outer.left];
            let size = zstd::zstd_safe::get_frame_content_size(packed).ok()??;
            zstd.decompress(packed, usize::try_from(size).ok().filter(|&size| size <= MAX_TEXT)?).ok()
        })?;

        let mut segment = Self { first_seq, prev, seed, marks, text, ..Self::default() };
        let mut all = Reader { bytes: &segment.text, left: 0..segment.text.len() };
        let mut columns: Vec<_> =
            (0..COLUMNS).map(|_| Some(part(&segment.text, all.text()??))).collect::<Option<_>>()?;
        let ([subjects, numbers, flags, txids, statements, times, tx_times], values) =
            columns.split_first_chunk_mut::<VALUES>()?;
        segment.chain = str::from_utf8(segment.get(&subjects.text()?)?).ok()?.into();
        while !subjects.left.is_empty() && segment.subjects.len() < count {
            let table_id = subjects.number()?.checked_sub(1).map(|id| i64::from(id as i32));
            let mut names: [Span; _] = Default::default();
            names.iter_mut().try_for_each(|name| subjects.text().map(|text| *name = text))?;
            segment.subjects.push(Subject { table_id, names });
        }
        segment.items.reserve_exact(count);
        for _ in 0..count {
            let last = segment.items.last();
            let [txid_before, statement, ts, tx_ts] =
                last.map_or([0; 4], |it| [it.txid, it.statement, it.ts, it.tx_ts]);
            let subject = usize::try_from(numbers.number()?).ok().filter(|&it| it < segment.subjects.len())?;
            let (flags, txid, ts) = (flags.number()?, txids.near(txid_before)?, times.near(ts)?);
            let statement = statements.near(if txid == txid_before { statement } else { 1 })?;
            let tx_ts = if flags & SAME_TX_TS == 0 { tx_times.near(ts)? } else { tx_ts };
            let secret = match flags & (HAS_SALT | IS_ERASED) {
                0 => Secret::Derived,
                HAS_SALT => Secret::Salt(secrets.array()?),
                _ => Secret::Erased(Digests {
                    key: secrets.array_if(flags & HAS_KEY_DIGEST != 0)?,
                    values: secrets.array_if(flags & HAS_VALUES_DIGEST != 0)?,
                }),
            };
            let mut own: [Span; 6] = Default::default();
            for (at, [lengths, text]) in values.as_chunks_mut().0.iter_mut().enumerate() {
                own[at] = match lengths.number()? {
                    0 => None,
                    1 => last?.values[at].clone(),
                    length => text.span(length - 2)?,
                };
            }
            let in_run = segment.next_in_run(subject);
            segment.items.push(Item { subject, in_run, txid, statement, tx_ts, ts, values: own, secret });
        }
        // Bytes that nothing reads could hold what was erased.
        let is_whole = columns.iter().chain([&all, &secrets]).all(|reader| reader.left.is_empty());
        is_whole.then_some(segment)
    }
}
