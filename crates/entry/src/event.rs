//! The extension's own events that bear on verification, and the `extra_data` of each.

use serde::{Deserialize, Serialize};

/// The `model` of every such event.
pub const MODEL: &str = "audit";

pub const CHECKPOINT: &str = "checkpoint";
pub const CONFIG: &str = "config";
pub const ERASE: &str = "erase";
pub const MISMATCH: &str = "mismatch";
pub const PURGE: &str = "purge";
pub const REFUSED: &str = "refused";
/// The first entry that a copy, a promoted standby or a recovered server seals. It opens a branch.
pub const RESUMED: &str = "resumed";
pub const TAMPER: &str = "tamper";
pub const UNCOVERED: &str = "uncovered";

/// The events that someone should look into.
pub const ALARMS: [&str; 4] = [MISMATCH, REFUSED, TAMPER, UNCOVERED];

/// A `purge` entry: the database no longer holds any entry up to `through_seq`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub through_seq: i64,
    /// The value of `backend_db` at `through_seq`. It is repeated here because its [`Keeping`] entry is purged too.
    pub kept_in_database: bool,
}

/// An `erase` entry: these entries have lost their body in the database.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Erase {
    pub seqs: Vec<i64>,
}

/// The `config` entry that marks where a change of `backend_db` took effect. The database always keeps it. Other
/// entries may be absent from the database between one that says `false` and the next that says `true`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Keeping {
    pub kept_in_database: bool,
}
