//! Reads and writes the rows of the trail's tables, which `sql/10_tables.sql` defines.

mod cursor;
pub mod entry;
pub mod head;
pub mod pending;
pub mod sealed;
pub mod segment;
mod tables;

pub use audit_store::lifecycle::{Presence, State};
pub use cursor::Cursors;
pub use tables::{Tables, Trail, forget, has_trail, log_if_outdated};
