//! Reads sealed entries in order. Nothing is trusted: a damaged row gives a line that fails its check.

use audit_entry::{Digests, Entry, Hash};

use super::Tables;
use super::entry::{Columns, Origin, Seal};
use super::head::Head;
use crate::pg::call::sql_function;
use crate::pg::table::Table;
use crate::pg::transaction::Snapshot;
use crate::pg::{Code, Error};

const MAX_BYTES_A_CALL: usize = 16 << 20;

pub struct Stored<'a> {
    pub origin: Origin<'a>,
    pub columns: Columns<'a>,
    /// The hash in the row with the `seq` before, if there is such a row.
    pub hash_before: Option<Hash>,
    chain: &'a str,
}

fn fixed<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.try_into().unwrap_or([0xff; N])
}

impl Stored<'_> {
    pub fn hash(&self) -> Hash {
        fixed(self.columns.hash)
    }

    pub fn with_entry<T>(&self, read: impl FnOnce(&Entry) -> T) -> T {
        let Columns { seq, ts, prev, salt, digests: [key, values], change, .. } = self.columns;
        let prev = prev.map(fixed).or(self.hash_before).unwrap_or_default();
        let salt = salt.map(fixed).ok_or(Digests { key: key.map(fixed), values: values.map(fixed) });
        self.origin.in_utf8().with_entry(&change, &Seal { seq, ts, chain: self.chain, prev, salt }, read)
    }

    pub fn write_line(&self, out: &mut Vec<u8>) {
        self.with_entry(|entry| entry.write_line(&self.hash(), out));
    }
}

/// Visits the entries within a range of `seq`, while `visit` says so.
pub fn scan(
    tables: &Tables,
    chain: &str,
    (from, to): (i64, i64),
    snapshot: &Snapshot,
    mut visit: impl FnMut(&Stored) -> bool,
) {
    let table = Table::read(tables.entry);
    let Some(index) = crate::pg::compat::primary_key_index(table.oid()) else {
        Error::new(Code::ERRCODE_DATA_CORRUPTED, "table \"audit.entry\" has lost its primary key").raise();
    };
    let mut before: Option<(i64, Hash)> = None;
    table.scan_from(index, from.saturating_sub(1), snapshot, |row| {
        let (origin, columns) = Columns::of(row);
        let seq = columns.seq;
        let hash_before = before.filter(|&(earlier, _)| earlier == seq.wrapping_sub(1)).map(|(_, hash)| hash);
        before = Some((seq, fixed(columns.hash)));
        seq < from || (seq <= to && visit(&Stored { origin, columns, hash_before, chain }) && seq < to)
    });
}

sql_function! {
    fn audit_lines(call) {
        let (tables, snapshot, mut put) = (Tables::get(), Snapshot::active(), call.rows());
        let head = Head::load(&tables, &snapshot, None)?;
        let (mut rows_left, mut bytes, mut line) = (call.int(2).filter(|&rows| rows > 0)?, 0, Vec::new());
        scan(&tables, &head.chain, (call.int(0)?, call.int(1)?), &snapshot, |stored| {
            line.clear();
            stored.write_line(&mut line);
            put(&[stored.columns.seq.into(), line[..].into()]);
            (rows_left, bytes) = (rows_left - 1, bytes + line.len());
            rows_left > 0 && bytes < MAX_BYTES_A_CALL
        });
        None
    }
}

sql_function! {
    fn audit_digests(call) {
        let (seq, mut put) = (call.int(0)?, call.rows());
        scan(&Tables::get(), "", (seq, seq), &Snapshot::active(), |stored| {
            let Digests { key, values } = stored.with_entry(|entry| entry.body.digests());
            put(&[&key, &values].map(|digest| digest.as_ref().map(|digest| &digest[..]).into()));
            false
        });
        None
    }
}

sql_function! {
    fn audit_record_key(call) {
        let origin = Origin { table_id: call.int(0), ..Origin::default() };
        origin.record(call.bytes(1).as_deref()).map(Into::into)
    }
}
