//! The rows of `audit.entry`.

use std::borrow::Cow;

use audit_store::{Author, Change, Columns, Encoding, Origin, Stored, Utf8};

use crate::pg::table::{Loader, Row};
use crate::pg::{Value, text, values};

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

    #[inline]
    fn survives(text: &[u8]) -> bool {
        text.is_ascii() || *text::from_utf8(&text::to_utf8(text)) == *text
    }
}

/// A segment's text in the database's encoding.
#[inline]
pub fn unpacked(text: &[u8]) -> Cow<'_, [u8]> {
    match Some(text).filter(|text| !text.is_ascii()).map(Utf8::text) {
        None => Cow::Borrowed(text),
        Some(Cow::Borrowed(text)) => text::from_utf8(text),
        Some(Cow::Owned(text)) => Cow::Owned(text::from_utf8(&text).into_owned()),
    }
}

/// From six adjacent columns.
pub(super) fn author<'a>(row: &'a Row, first: usize) -> Author<&'a [u8]> {
    let [user_id, user_login, db_user, db_role, client_addr, application] =
        std::array::from_fn(|at| row.bytes(first + at));
    Author { user_id, user_login, db_user, db_role, client_addr, application }
}

pub fn read<'a>(row: &'a Row, chain: &'a str) -> Stored<'a> {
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
        run: row.int(8),
        transient: row.int(9).map(|flag| flag != 0),
        prev: row.bytes(21),
        hash: text(22),
        salt: row.bytes(23),
        digests: [row.bytes(24), row.bytes(25)],
        change,
    };
    Stored { origin, columns, hash_before: None, chain, is_packed: false }
}

pub(super) fn insert(loader: &mut Loader, entry: &Stored) {
    let Stored { origin, columns, .. } = entry;
    let (by, change) = (origin.author, columns.change);
    let convert = |text| if entry.is_packed { unpacked(text) } else { Cow::Borrowed(text) };
    let names = [Some(origin.node), Some(origin.database), Some(origin.model), change.method, origin.action];
    let names =
        names.into_iter().chain([by.user_id, by.user_login, by.db_user, by.db_role, by.client_addr, by.application]);
    let json =
        [change.res_id, change.old_res_id, origin.context, change.old_values, change.new_values, change.extra_data];
    let texts: Vec<_> = names.chain(json).map(|text| text.map(convert)).collect();
    let texts: Vec<Value> = texts.iter().map(|text| text.as_deref().into()).collect();
    let (names, json) = texts.split_at(texts.len() - json.len());
    let numbers = values! {
        columns.seq, columns.record, columns.ts, origin.tx_ts, origin.txid, columns.old_record, origin.table_id,
        origin.statement, columns.run, columns.transient,
    };
    let seal = values![columns.prev, columns.hash, columns.salt, columns.digests[0], columns.digests[1]];
    loader.push(&[&numbers[..], names, seal, json].concat());
}
