//! `audit.pending`: blocks of captured entries that share all but their time, method, key and values.

use audit_store::Author;

use super::{Tables, entry};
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
    pub statement: i64,
    pub count: i64,
    pub table_id: Option<i64>,
    pub node: &'a [u8],
    pub database: &'a [u8],
    pub model: &'a [u8],
    pub action: Option<&'a [u8]>,
    pub author: Author<&'a [u8]>,
    pub context: Option<&'a [u8]>,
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
        Self {
            order: Order::of(row),
            ts: int(4),
            command: int(6),
            statement: int(7),
            count: Self::count(row),
            table_id: row.int(9),
            node: text(10),
            database: text(11),
            model: Self::model(row),
            action: row.bytes(13),
            author: entry::author(row, 14),
            context: row.bytes(20),
            entries: text(21),
        }
    }

    pub fn model(row: &'a Row) -> &'a [u8] {
        row.bytes(12).unwrap_or_default()
    }

    pub fn count(row: &Row) -> i64 {
        row.int(8).unwrap_or_default()
    }

    pub fn insert(&self, tables: &Tables) -> Tid {
        let (order, author) = (self.order, self.author);
        Table::write(tables.pending).insert(values! {
            order.origin, order.txid, order.lsn, order.rank, self.ts, order.tx_ts, self.command, self.statement,
            self.count, self.table_id, self.node, self.database, self.model, self.action, author.user_id,
            author.user_login, author.db_user, author.db_role, author.client_addr, author.application, self.context,
            self.entries,
        })
    }
}
