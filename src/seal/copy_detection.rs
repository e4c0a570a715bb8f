//! The first step of whoever takes up a trail: find out whether it is a copy, and if so part it from the original.

use audit_settings::{Backend, Settings};

use crate::pg::transaction;
use crate::seal::{self, Chain};
use crate::trail::cursor::{Cursor, Cursors};
use crate::trail::{Tables, Trail};

/// Records where the trail is and how its server is configured. It must come before the cursors are loaded.
pub fn arrive(chain: &mut Chain, tables: &Tables, settings: &Settings, trail: &Trail) {
    let has_moved = seal::resume(chain, tables, settings, trail);
    let is_reconfigured = seal::record_config(chain, settings, trail);
    // SQL can change `node`, so a new place alone must not free a trail from what it owes.
    if trail.home != tables.home() || (has_moved && is_reconfigured) {
        let mut stored = Cursors::load(tables);
        let own = stored.iter().filter(|cursor| cursor.retired_at.is_none());
        let cursors = own.map(|cursor| disown(cursor.clone(), settings, &trail.chain)).collect();
        stored.store(tables, cursors);
        transaction::next_command();
    }
}

/// A copy sends nothing to a destination of the original's that its own settings do not switch on.
fn disown(mut cursor: Cursor, settings: &Settings, chain: &str) -> Cursor {
    let Some(backend) = Backend::find(&cursor.backend) else { return cursor };
    if cursor.until_seq.is_some() || !settings.flag(backend.switch()) {
        cursor.until_seq = Some(0);
    }
    if !settings.is_same_place(chain, backend, &serde_json::from_str(&cursor.destination).unwrap_or_default()) {
        cursor.destination.clear();
    }
    cursor
}
