//! `audit.pending`: blocks of captured entries that share all but their time, method, key and values.

use super::Tables;
use super::entry::Author;
use crate::pg::table::{Row, Table, Tid};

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

/// One line of a block. All but the first two are compact JSON, which holds no tab or line end.
#[derive(Clone, Copy, Default)]
pub struct Change<'a> {
    pub offset: i64,
    pub method: Option<&'a [u8]>,
    pub res_id: Option<&'a [u8]>,
    pub old_res_id: Option<&'a [u8]>,
    pub old_values: Option<&'a [u8]>,
    pub new_values: Option<&'a [u8]>,
    pub extra_data: Option<&'a [u8]>,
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
            author: Author::of(row, 14),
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
        Table::write(tables.pending).insert(&[
            order.origin.into(),
            order.txid.into(),
            order.lsn.into(),
            order.rank.into(),
            self.ts.into(),
            order.tx_ts.into(),
            self.command.into(),
            self.statement.into(),
            self.count.into(),
            self.table_id.into(),
            self.node.into(),
            self.database.into(),
            self.model.into(),
            self.action.into(),
            author.user_id.into(),
            author.user_login.into(),
            author.db_user.into(),
            author.db_role.into(),
            author.client_addr.into(),
            author.application.into(),
            self.context.into(),
            self.entries.into(),
        ])
    }

    pub fn changes(&self) -> impl Iterator<Item = Change<'a>> + use<'a> {
        split(self.entries, b'\n').map(|line| {
            let mut fields = split(line, b'\t');
            let mut next = || fields.next().filter(|field| !field.is_empty());
            Change {
                offset: next().and_then(audit_entry::json::plain_integer).unwrap_or_default(),
                method: next(),
                res_id: next(),
                old_res_id: next(),
                old_values: next(),
                new_values: next(),
                extra_data: next(),
            }
        })
    }
}

fn split(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut start = 0;
    memchr::memchr_iter(separator, text)
        .chain([text.len()])
        .map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}
