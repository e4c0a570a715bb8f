//! `audit.pending`: blocks of captured entries that share all but their time, method, key and values.

use audit_store::Origin;

use super::entry;
use crate::pg::{Row, Table, Tid, values};

/// What orders a block among the others.
#[derive(Clone, Copy, Default)]
pub struct Order {
    pub origin: i64,
    pub txid: i64,
    pub lsn: i64,
    pub rank: i64,
    /// The time of the transaction's latest change so far.
    pub tx_ts: i64,
}

/// Text is in the database's encoding.
#[derive(Default)]
pub struct Block<'a> {
    pub order: Order,
    pub ts: i64,
    pub command: i64,
    pub count: i64,
    /// What its entries share. The `txid` and `tx_ts` in here are not stored: those of `order` are.
    pub common: Origin<'a>,
    pub entries: &'a [u8],
}

impl Order {
    pub fn of(row: &Row) -> Self {
        let int = |column| row.int(column).unwrap_or_default();
        Self { origin: int(0), txid: int(1), lsn: int(2), rank: int(3), tx_ts: int(5) }
    }
}

impl<'a> Block<'a> {
    pub fn of(row: &'a Row) -> Self {
        let (int, text) =
            (|column| row.int(column).unwrap_or_default(), |column| row.bytes(column).unwrap_or_default());
        let common = Origin {
            statement: int(7),
            table_id: row.int(9),
            node: text(10),
            database: text(11),
            model: Self::model(row),
            action: row.bytes(13),
            author: entry::author(row, 14),
            context: row.bytes(20),
            ..Origin::default()
        };
        Self { order: Order::of(row), ts: int(4), command: int(6), count: Self::count(row), common, entries: text(21) }
    }

    pub fn model(row: &'a Row) -> &'a [u8] {
        row.bytes(12).unwrap_or_default()
    }

    pub fn count(row: &Row) -> i64 {
        row.int(8).unwrap_or_default()
    }

    pub fn is_compressed_in(pending: &Table) -> bool {
        pending.attributes().last().is_some_and(|entries| entries.attcompression as u8 == b'l')
    }

    pub fn insert(&self, pending: &Table) -> Tid {
        let (order, common, author) = (&self.order, &self.common, &self.common.author);
        pending.insert(values! {
            order.origin, order.txid, order.lsn, order.rank, self.ts, order.tx_ts, self.command, common.statement,
            self.count, common.table_id, common.node, common.database, common.model, common.action, author.user_id,
            author.user_login, author.db_user, author.db_role, author.client_addr, author.application, common.context,
            self.entries,
        })
    }
}
