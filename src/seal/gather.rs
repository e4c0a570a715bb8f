//! Finds the committed blocks of `audit.pending`, and puts them in the order in which they are sealed.
//!
//! Writers mark the pages that they insert into, so a round reads only those, however many dead rows an old snapshot
//! keeps. Transactions are ordered by the WAL position of their last block: one that changed a row after another
//! committed has the later position.

use std::collections::BTreeMap;

use pgrx::pg_sys::TransactionId;

use super::{SETTING_MODEL, Sealer};
use crate::pg::process;
use crate::pg::sort::Sorter;
use crate::pg::table::{Found, Table, Tid};
use crate::pg::transaction::Snapshot;
use crate::trail::pending::{Block, Order};

/// The pages that have been written to since the last round.
pub enum Marks {
    All,
    /// Those whose number leaves one of `remainders` when divided by `modulus`.
    Some {
        modulus: u32,
        remainders: Vec<u32>,
    },
}

#[derive(Default)]
pub struct Gatherer {
    /// Which file the page numbers below are of. Without one, the next round reads every page.
    storage: Option<u32>,
    /// The pages of transactions that had not ended. They are read again only when it has.
    waiting: BTreeMap<u32, Vec<u32>>,
    left: Vec<u32>,
}

/// What a sealer knows of where things are, which another can go on from.
pub struct Bearings {
    /// The row of `audit.head`.
    pub head: Tid,
    /// These three are the [`Gatherer`]'s.
    pub storage: u32,
    pub waiting: BTreeMap<u32, Vec<u32>>,
    pub left: Vec<u32>,
}

impl From<Bearings> for Sealer {
    fn from(Bearings { head, storage, waiting, left }: Bearings) -> Self {
        Self { gatherer: Gatherer { storage: Some(storage), waiting, left }, head_tid: Some(head), ..Self::default() }
    }
}

impl Sealer {
    pub fn into_bearings(self) -> Option<Bearings> {
        let Gatherer { storage, waiting, left } = self.gatherer;
        Some(Bearings { head: self.head_tid?, storage: storage?, waiting, left })
    }
}

/// Where a block is, and whose it is.
pub struct Place {
    /// Its origin and `txid`.
    pub transaction: (i64, i64),
    /// The time of that transaction's last change.
    pub tx_ts: i64,
    pub tid: Tid,
    pub is_setting: bool,
}

pub struct Blocks(Sorter<8>);

impl Gatherer {
    /// Has the next round read these pages.
    pub fn revisit(&mut self, pages: Vec<u32>) {
        self.left = pages;
    }

    fn pages(&mut self, pending: &Table, snapshot: &Snapshot, marks: &Marks) -> Vec<u32> {
        let (count, mut pages) = (pending.blocks(), std::mem::take(&mut self.left));
        let is_known = self.storage.replace(pending.storage()) == Some(pending.storage());
        match marks {
            Marks::Some { modulus, remainders } if is_known => {
                pages.extend(remainders.iter().flat_map(|&first| (first..count).step_by(*modulus as usize)));
                let has_ended = |writer: &u32, _: &mut _| !snapshot.is_running(TransactionId::from(*writer));
                pages.extend(self.waiting.extract_if(.., has_ended).flat_map(|(_, pages)| pages));
                pages.retain(|&page| page < count);
                pages.sort_unstable();
                pages.dedup();
                pages
            }
            _ => {
                self.waiting.clear();
                (0..count).collect()
            }
        }
    }

    /// The blocks to seal, and how many entries they hold.
    pub fn gather(&mut self, pending: &Table, snapshot: &Snapshot, marks: &Marks) -> (Blocks, i64) {
        let (mut by_transaction, mut entries) = (Sorter::default(), 0);
        for page in self.pages(pending, snapshot, marks) {
            process::check_for_interrupts();
            pending.scan_block(page, snapshot, |found| match found {
                Found::Committed(row) => {
                    let Order { origin, txid, lsn, rank, tx_ts } = Order::of(row);
                    let is_setting = i64::from(Block::model(row) == SETTING_MODEL);
                    let place = i64::from(row.tid.block) << 17 | i64::from(row.tid.offset) << 1 | is_setting;
                    by_transaction.push([origin, txid, !lsn, rank, tx_ts, place].map(i64::cast_unsigned));
                    entries += Block::count(row);
                }
                Found::InProgress(writer) => {
                    let pages = self.waiting.entry(writer.into_inner()).or_default();
                    pages.extend(Some(page).filter(|page| pages.last() != Some(page)));
                }
            });
        }
        // A transaction's last block comes first here. What a restore brought from another cluster is older than ours.
        let (ours, mut last, mut in_order) = (process::system_identifier(), [0; 4], Sorter::default());
        by_transaction.drain(|[origin, txid, inverted_lsn, rank, tx_ts, place]| {
            if last[..2] != [origin, txid] {
                last = [origin, txid, !inverted_lsn, tx_ts];
            }
            in_order.push([(origin == ours).into(), origin, last[2], txid, rank, !inverted_lsn, place, last[3]]);
        });
        (Blocks(in_order), entries)
    }
}

impl Blocks {
    pub fn drain(self, mut visit: impl FnMut(Place)) {
        self.0.drain(|[_, origin, _, txid, _, _, place, tx_ts]| {
            let (tid, is_setting) = (Tid { block: (place >> 17) as u32, offset: (place >> 1) as u16 }, place & 1 == 1);
            visit(Place { transaction: (origin as i64, txid as i64), tx_ts: tx_ts as i64, tid, is_setting });
        });
    }
}
