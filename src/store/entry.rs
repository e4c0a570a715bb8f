//! The rows of `audit.entry`.

use std::borrow::Cow;

use audit_entry::Hash;
use audit_store::{Author, Change, Columns, Encoding, Origin, Sink, Stored};

use super::Tables;
use crate::pg::table::{Loader, Row, Table};
use crate::pg::{Oid, Snapshot, catalog, error, process, text, values};

const RUN: usize = 8;

/// The database's encoding.
pub struct Database;

impl Encoding for Database {
    #[inline]
    fn text(text: &[u8]) -> Cow<'_, str> {
        text::to_utf8(text)
    }

    #[inline]
    fn json(json: &[u8]) -> Cow<'_, str> {
        text::json_to_utf8(json)
    }
}

/// From six adjacent columns.
pub(super) fn author<'a>(row: &'a Row, first: usize) -> Author<&'a [u8]> {
    let [user_id, user_login, db_user, db_role, client_addr, application] =
        std::array::from_fn(|at| row.bytes(first + at));
    Author { user_id, user_login, db_user, db_role, client_addr, application }
}

fn read<'a>(row: &'a Row) -> (Origin<'a>, Columns<'a>) {
    let (int, text) = (|column| row.int(column).unwrap_or_default(), |column| row.bytes(column).unwrap_or_default());
    let origin = Origin {
        tx_ts: int(3),
        txid: int(4),
        table_id: row.int(6),
        statement: int(7),
        node: text(10),
        database: text(11),
        model: text(12),
        action: row.bytes(14),
        author: author(row, 15),
        context: row.bytes(28),
    };
    let change = Change {
        offset: 0,
        method: row.bytes(13),
        res_id: row.bytes(26),
        old_res_id: row.bytes(27),
        old_values: row.bytes(29),
        new_values: row.bytes(30),
        extra_data: row.bytes(31),
    };
    let columns = Columns {
        seq: int(0),
        record: row.int(1),
        ts: int(2),
        old_record: row.int(5),
        run: row.int(RUN),
        transient: row.int(9).map(|flag| flag != 0),
        prev: row.bytes(21),
        hash: text(22),
        salt: row.bytes(23),
        digests: [row.bytes(24), row.bytes(25)],
        change,
    };
    (origin, columns)
}

/// Adds rows to the table, which it opens only for the first, so that a round with none takes no transaction id.
pub struct Appender {
    pub table: Oid,
    pub loader: Option<Loader>,
}

impl Sink for Appender {
    type Encoding = Database;

    fn set_last_run(&mut self, run: Option<i64>) {
        self.loader.iter_mut().for_each(|loader| loader.set_in_last(RUN, run));
    }

    fn random_bytes(bytes: &mut [u8]) {
        process::random_bytes(bytes);
    }

    fn push(&mut self, origin: &Origin, columns: &Columns) {
        let (author, change) = (origin.author, columns.change);
        let loader = self.loader.get_or_insert_with(|| Loader::new(Table::write(self.table)));
        loader.push(values! {
            columns.seq, columns.record, columns.ts, origin.tx_ts, origin.txid, columns.old_record, origin.table_id,
            origin.statement, columns.run, columns.transient, origin.node, origin.database, origin.model, change.method,
            origin.action, author.user_id, author.user_login, author.db_user, author.db_role, author.client_addr,
            author.application, columns.prev, columns.hash, columns.salt, columns.digests[0], columns.digests[1],
            change.res_id, change.old_res_id, origin.context, change.old_values, change.new_values, change.extra_data,
        });
    }
}

/// Visits the entries within a range of `seq`, until `visit` returns false.
pub fn scan(
    tables: &Tables,
    chain: &str,
    (from, to): (i64, i64),
    snapshot: &Snapshot,
    mut visit: impl FnMut(&Stored) -> bool,
) {
    let table = Table::read(tables.entry);
    let Some(index) = catalog::primary_key_index(table.oid()) else {
        error!(ERRCODE_DATA_CORRUPTED, "table \"audit.entry\" has lost its primary key").raise();
    };
    let mut before: Option<(i64, Hash)> = None;
    table.scan_from(index, from.saturating_sub(1), snapshot, |row| {
        let (origin, columns) = read(row);
        let seq = columns.seq;
        let hash_before = before.filter(|&(earlier, _)| earlier == seq.wrapping_sub(1)).map(|(_, hash)| hash);
        let stored = Stored { origin, columns, hash_before, chain };
        before = Some((seq, stored.hash()));
        seq < from || (seq <= to && visit(&stored) && seq < to)
    });
}
