//! How a trail begins in a database, or arrives there. `audit_store::lifecycle` has the state machine.

mod beginning;
pub mod restore;
pub mod variable;

pub use beginning::{begin, has_mandatory_tables, place};
