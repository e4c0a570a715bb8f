//! Finds the committed blocks of `audit.pending`, and puts them in the order in which they are sealed.
//!
//! Writers mark the pages that they insert into, so a round reads only those, however many dead rows an old snapshot
//! keeps. Transactions are ordered by the WAL position of their last block: one that changed a row after another
//! committed has the later position.

use audit_worker::dirty_pages::Revisits;

use crate::pg::sort::Sorter;
use crate::pg::table::{Found, Table, Tid};
use crate::pg::{Snapshot, process};
use crate::store::pending::{Block, Order};

pub const SETTING_MODEL: &[u8] = b"audit.setting";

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

/// The blocks to seal, and how many entries they hold. `marks` are the dirty pages; with `None` it reads every page.
pub fn gather(revisits: &mut Revisits, pending: &Table, snapshot: &Snapshot, marks: Option<&[u32]>) -> (Blocks, i64) {
    let (mut by_transaction, mut entries) = (Sorter::default(), 0);
    for page in revisits.take(pending.storage(), pending.blocks(), marks, |id| snapshot.is_running(id.into())) {
        process::check_for_interrupts();
        pending.scan_block(page, snapshot, |found| match found {
            Found::Committed(row) => {
                let Order { origin, txid, lsn, rank, tx_ts } = Order::of(row);
                let is_setting = i64::from(Block::model(row) == SETTING_MODEL);
                let place = i64::from(row.tid.block) << 17 | i64::from(row.tid.offset) << 1 | is_setting;
                by_transaction.push([origin, txid, !lsn, rank, tx_ts, place].map(i64::cast_unsigned));
                entries += Block::count(row);
            }
            Found::InProgress(writer) => revisits.note_open(writer.into_inner(), page),
        });
    }
    // `!lsn` puts a transaction's last block first. Blocks restored from another cluster are sealed before ours.
    let (ours, mut last, mut in_order) = (process::system_identifier(), [0; 4], Sorter::default());
    by_transaction.drain(|[origin, txid, inverted_lsn, rank, tx_ts, place]| {
        if last[..2] != [origin, txid] {
            last = [origin, txid, !inverted_lsn, tx_ts];
        }
        in_order.push([(origin == ours).into(), origin, last[2], txid, rank, !inverted_lsn, place, last[3]]);
    });
    (Blocks(in_order), entries)
}

impl Blocks {
    pub fn drain(self, mut visit: impl FnMut(Place)) {
        self.0.drain(|[_, origin, _, txid, _, _, place, tx_ts]| {
            let (tid, is_setting) = (Tid { block: (place >> 17) as u32, offset: (place >> 1) as u16 }, place & 1 == 1);
            visit(Place { transaction: (origin as i64, txid as i64), tx_ts: tx_ts as i64, tid, is_setting });
        });
    }
}
