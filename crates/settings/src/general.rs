//! The settings that belong to no backend. Each backend defines its own in `audit-backends`.

use crate::value::{self, DAYS, Kind, SIZE};
use crate::{Definition, Setter, define};

pub const BACKEND_DB: Definition = define("backend_db", "on", Kind::Flag, "Keeps delivered entries in the database.");

pub const GENERAL: &[Definition] = &[
    define("mandatory_models", "", Kind::Text(|_| Ok(())), "Tables that are always audited, separated by commas."),
    define("mask_columns", "", Kind::Text(|_| Ok(())), "Column names, with *, that are masked in every table."),
    define("node", "", Kind::Text(value::label), "This server's name in entries."),
    define("max_workers", "2", Kind::Number(1, 30), "The most databases that are served at once.")
        .set_by(Setter::Nobody),
    define("retention_days", "0", DAYS, "Days to keep entries; 0 keeps all.").set_by(Setter::Manager),
    define("max_entry_bytes", "32MB", SIZE, "The size past which values are withheld."),
    define("signing_key_file", "", Kind::Text(value::path), "The Ed25519 key that signs checkpoints."),
    define("checkpoint_interval", "5min", Kind::Duration(100, 7 * 86_400_000), "The time between checkpoints."),
    define(
        "check_interval",
        "0",
        Kind::Duration(0, 366 * 86_400_000),
        "The time between checks of a table; 0 is none.",
    ),
    define("restore_timeout", "1h", Kind::Duration(100, 7 * 86_400_000), "How long a restore's next step is awaited."),
    define("allow_drop", "off", Kind::Flag, "Lets DROP EXTENSION destroy the trail."),
];
