//! The row of `audit.head`.

use audit_store::Head;

use super::Tables;
use crate::pg::{Row, Snapshot, Table, Tid, values};

fn read(row: &Row) -> Option<(Head, Tid)> {
    let (seq, tx_ts, checkpoint_at, kept) = (row.int(0)?, row.int(1)?, row.int(2)?, row.flag(3));
    let (chain, hash) = (row.string(4)?, row.bytes(5)?.try_into().unwrap_or_default());
    Some((Head { seq, tx_ts, checkpoint_at, kept, chain, hash }, row.tid))
}

/// `hint` is where the row was last. That spares a scan of the dead rows that an old snapshot keeps.
pub fn locate(tables: &Tables, snapshot: &Snapshot, hint: Option<Tid>) -> Option<(Head, Tid)> {
    let table = Table::read(tables.head);
    let mut found = hint.filter(|tid| tid.block < table.blocks()).and_then(|tid| table.fetch(tid, snapshot, read)?);
    if found.is_none() {
        table.scan(Some(snapshot), |row| found = read(row));
    }
    found
}

pub fn load(tables: &Tables, snapshot: &Snapshot) -> Option<Head> {
    locate(tables, snapshot, None).map(|(head, _)| head)
}

pub fn store(tables: &Tables, old: Option<Tid>, head: &Head) -> Tid {
    let Head { seq, tx_ts, checkpoint_at, kept, ref chain, ref hash } = *head;
    Table::write(tables.head).replace(old, values![seq, tx_ts, checkpoint_at, kept, chain.as_bytes(), &hash[..]])
}
