//! `audit.cursor`. Only the holder of the chain's lock changes it.

use audit_worker::cursor::{Cursor, Notes};

use super::Tables;
use crate::pg::{Row, Table, Tid, text, values};

/// The table's rows as this process last saw them.
pub struct Cursors {
    rows: Vec<(Tid, Cursor)>,
    storage: u32,
}

fn read(row: &Row) -> Cursor {
    Cursor {
        delivered_seq: row.int(0).unwrap_or_default(),
        until_seq: row.int(1),
        last_success: row.int(2),
        stopped_at: row.int(3),
        retired_at: row.int(4),
        again: row.flag(5),
        backend: row.string(6).unwrap_or_default(),
        last_error: row.string(7),
        notes: Notes::read(row.string(8)),
        destination: row.string(9).unwrap_or_default(),
    }
}

fn insert(cursor: &Cursor, table: &Table) -> Tid {
    let notes = cursor.notes.write();
    let [error, bookmark] = [&cursor.last_error, &notes].map(|text| text.as_deref().map(text::from_utf8));
    table.insert(values! {
        cursor.delivered_seq, cursor.until_seq, cursor.last_success, cursor.stopped_at, cursor.retired_at, cursor.again,
        cursor.backend.as_bytes(), error.as_deref(), bookmark.as_deref(), &*text::from_utf8(&cursor.destination),
    })
}

impl Cursors {
    pub fn load(tables: &Tables) -> Self {
        let (table, mut rows) = (Table::read(tables.cursor), Vec::new());
        table.scan(None, |row| rows.push((row.tid, read(row))));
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
        self.rows.extend(wanted.into_iter().map(|cursor| (insert(&cursor, &table), cursor)));
    }
}
