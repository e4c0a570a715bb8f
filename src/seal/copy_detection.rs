//! Copy detection, which precedes sealing. A copy must not deliver to the original's destinations by accident.

use audit_settings::Settings;

use super::events::{self, Chain};
use crate::pg::transaction;
use crate::store::{Cursors, Tables, Trail};

/// Records where the trail is and how its server is configured. It must come before the cursors are loaded.
pub fn detect_copy(chain: &mut Chain, tables: &Tables, settings: &Settings, trail: &Trail) {
    let has_moved = events::resume(chain, tables, settings, trail);
    let is_reconfigured = events::record_config(chain, settings, trail);
    // SQL can change `node`, so a new place alone must not cancel the deliveries that are still owed.
    if trail.home != tables.home() || (has_moved && is_reconfigured) {
        let mut stored = Cursors::load(tables);
        let own = stored.iter().filter(|cursor| cursor.retired_at.is_none());
        let cursors = own.map(|cursor| cursor.clone().for_copy(settings, &trail.chain)).collect();
        stored.store(tables, cursors);
        transaction::next_command();
    }
}
