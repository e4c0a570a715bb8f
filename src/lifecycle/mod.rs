//! How a trail begins in a database, or is restored into one. `audit_store::lifecycle` has the state machine.

mod beginning;
pub mod dump;
pub mod restore;

pub use beginning::{begin, has_mandatory_tables, keep_restores_out, place};
