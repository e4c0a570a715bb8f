//! Reads and writes the rows of the trail's tables, which `sql/10_tables.sql` defines.

pub mod cursor;
pub mod entry;
pub mod head;
pub mod pending;
mod tables;

pub use tables::{Tables, Trail, forget, log_if_outdated};
