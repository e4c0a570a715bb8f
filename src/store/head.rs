//! `audit.head`: the end of the chain.

use audit_entry::Hash;

use super::Tables;
use crate::pg::table::{Row, Table, Tid};
use crate::pg::transaction::Snapshot;

#[derive(Clone)]
pub struct Head {
    pub seq: i64,
    pub tx_ts: i64,
    pub checkpoint_at: i64,
    pub kept: bool,
    pub chain: String,
    pub hash: Hash,
    pub tid: Option<Tid>,
}

impl Head {
    fn of(row: &Row) -> Option<Self> {
        Some(Self {
            seq: row.int(0)?,
            tx_ts: row.int(1)?,
            checkpoint_at: row.int(2)?,
            kept: row.flag(3),
            chain: row.string(4)?,
            hash: row.bytes(5)?.try_into().unwrap_or_default(),
            tid: Some(row.tid),
        })
    }

    /// `hint` is where it was last. That spares a scan of the dead rows that an old snapshot keeps.
    pub fn load(tables: &Tables, snapshot: &Snapshot, hint: Option<Tid>) -> Option<Self> {
        let table = Table::read(tables.head);
        let hint = hint.filter(|tid| tid.block < table.blocks());
        hint.and_then(|tid| table.fetch(tid, snapshot, Self::of)?).or_else(|| {
            let mut head = None;
            table.scan(Some(snapshot), |row| head = Self::of(row));
            head
        })
    }

    pub fn store(&mut self, tables: &Tables) {
        let Self { seq, tx_ts, checkpoint_at, kept, .. } = *self;
        let values = [
            seq.into(),
            tx_ts.into(),
            checkpoint_at.into(),
            kept.into(),
            self.chain.as_bytes().into(),
            self.hash[..].into(),
        ];
        self.tid = Some(Table::write(tables.head).replace(self.tid, &values));
    }
}
