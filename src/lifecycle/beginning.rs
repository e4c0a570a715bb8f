//! Begins a trail, and describes the place where it is sealed.

use std::time::UNIX_EPOCH;

use audit_entry::{GENESIS, hex, uuid};
use audit_store::{Head, now};
use sha2::{Digest, Sha256};

use crate::pg::{Lock, error, process, transaction};
use crate::store::{Presence, State, Tables, head};
use crate::{permit, settings, shmem};

/// Where this server would seal. When any of it changes, there may be another server with the same past.
pub fn place(node: &str) -> serde_json::Value {
    serde_json::json!({
        "system_identifier": process::system_identifier().to_string(),
        "timeline": process::timeline(),
        "database_oid": process::database().to_u32(),
        "node": node,
        "data_directory": data_directory(),
    })
}

/// A digest of the data directory: its path may say more than the log's readers should know, and only a change matters.
///
/// A backup that is put back at the same path differs only in its files' creation times, if the file system keeps
/// those. So the digest includes that of `PG_VERSION`, which the server never rewrites.
fn data_directory() -> String {
    let path = process::data_directory();
    let made = std::fs::metadata(format!("{path}/PG_VERSION")).and_then(|file| file.created());
    let made = made.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    hex(&Sha256::new().chain_update(path).chain_update(made.as_nanos().to_be_bytes()).finalize()[..8])
}

/// A random UUID.
fn new_chain() -> String {
    let mut bytes = [0; 16];
    process::random_bytes(&mut bytes);
    uuid(bytes)
}

/// Begins the trail, unless it has begun.
pub fn begin(tables: &Tables) {
    if tables.presence() != Presence::Absent {
        return;
    }
    if Lock::Restore.is_shared() && !Lock::Restore.is_shared_by_us() {
        error!(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "the audit trail is still being restored").raise();
    }
    Lock::Chain.take();
    if tables.presence() != Presence::Absent {
        return;
    }
    let (chain, place) = (new_chain(), place(settings::load().get("node")).to_string());
    let sql = "WITH over AS (DELETE FROM audit.awaited) INSERT INTO audit.trail VALUES ($1, $2, $3::jsonb)";
    permit::query(sql, &[&chain, &tables.home(), &place]);
    let now = now();
    head::store(tables, None, &Head { seq: 0, tx_ts: now, checkpoint_at: now, kept: true, chain, hash: GENESIS });
    transaction::next_command();
    // The database may be a clone of one whose rules were provisional.
    if tables.has_rules() {
        permit::query("SELECT audit.rebase()", &[]);
    }
    shmem::wake_at_commit();
}

/// Whether a worker should look for mandatory tables, since the first of them would begin the trail.
pub fn has_mandatory_tables(state: &State) -> bool {
    matches!(state, State::Empty | State::Provisional) && !settings::higher().get("mandatory_models").is_empty()
}

/// Makes a restore that begins now wait for this transaction. Returns false if one has begun already, since the rules
/// are then the dump's to bring.
pub fn keep_restores_out() -> bool {
    let Some(tables) = Tables::find().filter(|tables| tables.presence() != Presence::Home) else { return true };
    Lock::Chain.take();
    matches!(State::of(&tables), State::Empty | State::Provisional | State::Home) && !Lock::Dump.is_shared()
}
