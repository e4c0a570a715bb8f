//! `audit.cursor`. Only the holder of the chain's lock changes it.

use super::Tables;
use crate::pg::table::{Row, Table, Tid, Value};
use crate::pg::text;

/// The `backend` of the row that holds the sealer's own last error.
pub const SEALER: &str = "db";

#[derive(Clone, Default, PartialEq)]
pub struct Cursor {
    pub delivered_seq: i64,
    pub until_seq: Option<i64>,
    pub last_success: Option<i64>,
    pub stopped_at: Option<i64>,
    pub retired_at: Option<i64>,
    pub again: bool,
    pub backend: String,
    pub last_error: Option<String>,
    pub bookmark: Option<String>,
    /// The backend's settings, as JSON.
    pub destination: String,
}

/// The table's rows as this process last saw them.
pub struct Cursors {
    rows: Vec<(Tid, Cursor)>,
    storage: u32,
}

impl Cursor {
    fn of(row: &Row) -> Self {
        Self {
            delivered_seq: row.int(0).unwrap_or_default(),
            until_seq: row.int(1),
            last_success: row.int(2),
            stopped_at: row.int(3),
            retired_at: row.int(4),
            again: row.flag(5),
            backend: row.string(6).unwrap_or_default(),
            last_error: row.string(7),
            bookmark: row.string(8),
            destination: row.string(9).unwrap_or_default(),
        }
    }

    fn insert(&self, table: &Table) -> Tid {
        let (error, bookmark) =
            (self.last_error.as_deref().map(text::from_utf8), self.bookmark.as_deref().map(text::from_utf8));
        table.insert(&[
            self.delivered_seq.into(),
            self.until_seq.into(),
            self.last_success.into(),
            self.stopped_at.into(),
            self.retired_at.into(),
            self.again.into(),
            self.backend.as_bytes().into(),
            error.as_deref().into(),
            bookmark.as_deref().into(),
            Value::Bytes(&text::from_utf8(&self.destination)),
        ])
    }
}

impl Cursors {
    pub fn load(tables: &Tables) -> Self {
        let (table, mut rows) = (Table::read(tables.cursor), Vec::new());
        table.scan(None, |row| rows.push((row.tid, Cursor::of(row))));
        Self { rows, storage: table.storage() }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Cursor> {
        self.rows.iter().map(|(_, cursor)| cursor)
    }

    pub fn are(&self, wanted: &[Cursor]) -> bool {
        self.rows.len() == wanted.len() && wanted.iter().all(|cursor| self.iter().any(|stored| stored == cursor))
    }

    /// Makes the table hold these cursors, and touches no row that is right already.
    pub fn store(&mut self, tables: &Tables, mut wanted: Vec<Cursor>) {
        let table = Table::write(tables.cursor);
        if table.storage() != self.storage {
            *self = Self::load(tables);
        }
        self.rows.retain(|(tid, stored)| {
            let same = wanted.iter().position(|cursor| cursor == stored).map(|at| wanted.swap_remove(at));
            if same.is_none() {
                table.delete(*tid);
            }
            same.is_some()
        });
        self.rows.extend(wanted.into_iter().map(|cursor| (cursor.insert(&table), cursor)));
    }
}
