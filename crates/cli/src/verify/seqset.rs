//! A sparse bitmap of `seq` values: no memory while empty, and about one bit for each value when dense.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

const BLOCK: i64 = 512;

#[derive(Default)]
pub struct SeqSet(BTreeMap<i64, [u64; BLOCK as usize / 64]>);

fn position(seq: i64) -> (i64, usize, u64) {
    (seq.div_euclid(BLOCK), seq.rem_euclid(BLOCK) as usize / 64, 1 << seq.rem_euclid(64))
}

impl SeqSet {
    pub fn insert(&mut self, seq: i64) {
        let (block, word, bit) = position(seq);
        self.0.entry(block).or_default()[word] |= bit;
    }

    pub fn remove(&mut self, seq: i64) {
        let (block, word, bit) = position(seq);
        self.0.entry(block).and_modify(|words| words[word] &= !bit);
    }

    pub fn contains(&self, seq: i64) -> bool {
        let (block, word, bit) = position(seq);
        self.0.get(&block).is_some_and(|words| words[word] & bit != 0)
    }

    /// The members within `range`, in order.
    pub fn within(&self, range: RangeInclusive<i64>) -> impl Iterator<Item = i64> {
        let (first, last) = range.into_inner();
        self.0.range(position(first).0..=position(last).0).flat_map(move |(&block, words)| {
            let seqs = first.max(block * BLOCK)..=last.min(block * BLOCK + (BLOCK - 1));
            seqs.filter(|&seq| words[position(seq).1] & position(seq).2 != 0)
        })
    }
}
