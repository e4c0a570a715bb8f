//! The entries that the sealer writes itself, straight onto the chain. Each has a transaction to itself, or follows
//! the one that caused it, so a transaction's entries stay adjacent.

use audit_entry::checkpoint::{SigningKey, Statement};
use audit_entry::{event, time};
use audit_settings::{Record, Settings};
use audit_store::{Author, Change, Origin, now};
use serde::Serialize;

use crate::pg::{catalog, process, text, transaction};
use crate::store::sealed::Appender;
use crate::store::{Tables, Trail};
use crate::{lifecycle, permit};

pub type Chain = audit_store::Chain<Appender>;

/// An entry whose model is `audit`. Its JSON is in UTF-8.
#[derive(Default)]
pub struct OwnEntry<'a> {
    pub action: Option<&'a str>,
    pub method: Option<&'a str>,
    pub author: Author<&'a [u8]>,
    pub old_values: Option<String>,
    pub new_values: Option<String>,
    pub extra_data: Option<String>,
    pub ts: Option<i64>,
    /// The `txid`, `tx_ts` and `statement`, where they are not this transaction's.
    pub within: Option<(i64, i64, i64)>,
}

fn json(value: &impl Serialize) -> Option<String> {
    serde_json::to_string(value).ok()
}

impl OwnEntry<'_> {
    pub fn append(&self, chain: &mut Chain, settings: &Settings) {
        let now = now();
        let (txid, tx_ts, statement) =
            self.within.unwrap_or_else(|| (transaction::id(), now.max(chain.head().tx_ts), 1));
        let origin = Origin {
            txid,
            tx_ts,
            statement,
            node: &text::from_utf8(settings.get("node")),
            database: &catalog::database_name(process::database()).unwrap_or_default(),
            model: event::MODEL.as_bytes(),
            action: self.action.map(str::as_bytes),
            author: self.author,
            ..Origin::default()
        };
        let json =
            [&self.old_values, &self.new_values, &self.extra_data].map(|json| json.as_deref().map(text::from_utf8));
        let [old_values, new_values, extra_data] = json.each_ref().map(Option::as_deref);
        let change =
            Change { method: self.method.map(str::as_bytes), old_values, new_values, extra_data, ..Change::default() };
        chain.append(origin, self.ts.unwrap_or(tx_ts.min(now)), [change].into_iter());
    }
}

/// Writes a `resumed` entry, which opens a branch, if the trail was last sealed somewhere else. Returns whether it did.
pub fn resume(chain: &mut Chain, tables: &Tables, settings: &Settings, trail: &Trail) -> bool {
    let (home, place) = (tables.home(), lifecycle::place(settings.get("node")));
    if home == trail.home && place == trail.place {
        return false;
    }
    let (old_values, new_values) = (json(&trail.place), json(&place));
    OwnEntry { action: Some(event::RESUMED), old_values, new_values, ..OwnEntry::default() }.append(chain, settings);
    if home != trail.home {
        permit::query("SELECT audit.rebase()", &[]);
    }
    let sql = "WITH over AS (DELETE FROM audit.awaited) UPDATE audit.trail SET home = $1, place = $2::jsonb";
    permit::query(sql, &[&home, &place.to_string()]);
    true
}

/// Records what has changed in the environment and the config file. Returns whether anything has.
pub fn record_config(chain: &mut Chain, settings: &Settings, trail: &Trail) -> bool {
    let then: Record = trail.config.as_deref().and_then(|config| serde_json::from_str(config).ok()).unwrap_or_default();
    // The database's encoding may lack some characters, so the settings are compared as it would store them.
    let stored =
        text::to_utf8(&text::from_utf8(&json(&settings.record_higher(&trail.chain)).unwrap_or_default())).into_owned();
    let now: Record = serde_json::from_str(&stored).unwrap_or_default();
    if now != then {
        let (old_values, new_values) = (json(&then.unlike(&now)), json(&now.unlike(&then)));
        OwnEntry { action: Some(event::CONFIG), old_values, new_values, ..OwnEntry::default() }.append(chain, settings);
        permit::query("UPDATE audit.trail SET config = $1::jsonb", &[&stored]);
    }
    now != then
}

pub(super) fn mark_backend_db(chain: &mut Chain, settings: &Settings, kept: bool, within: Option<(i64, i64, i64)>) {
    if chain.head().kept != kept {
        let extra_data = json(&event::Keeping { kept_in_database: kept });
        OwnEntry { action: Some(event::CONFIG), extra_data, within, ..OwnEntry::default() }.append(chain, settings);
    }
}

/// Marks a change of `backend_db` that no `audit_set` made.
pub fn follow_backend_db(chain: &mut Chain, settings: &Settings) {
    mark_backend_db(chain, settings, settings.flag("backend_db"), None);
}

/// The same where the environment or the config file sets it, so that no unsealed `audit_set` can be the cause.
pub fn follow_pinned_backend_db(chain: &mut Chain, settings: &Settings) {
    if settings.source("backend_db").is_higher() {
        follow_backend_db(chain, settings);
    }
}

pub fn checkpoint(chain: &mut Chain, settings: &Settings, key: Option<&SigningKey>) {
    let (head, now) = (chain.head(), now());
    let ts = time::to_string(now + time::SERVER_EPOCH);
    let statement = Statement { chain: head.chain.as_bytes(), seq: head.seq + 1, prev: &head.hash, ts: ts.as_bytes() };
    let extra_data = key.and_then(|key| json(&statement.sign(key)));
    OwnEntry { action: Some(event::CHECKPOINT), extra_data, ts: Some(now), ..OwnEntry::default() }
        .append(chain, settings);
}
