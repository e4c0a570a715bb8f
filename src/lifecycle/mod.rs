//! How a trail begins in a database, or is restored into one. `audit_store::lifecycle` has the state machine.

mod beginning;
pub mod restore;
pub mod variable;

pub use beginning::{begin, has_mandatory_tables, place};
