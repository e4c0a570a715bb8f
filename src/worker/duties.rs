//! What a worker does by the clock, or because something outside the database has changed. Each duty has a
//! transaction of its own, and one that fails stops neither sealing nor delivery.

use std::fs::File;
use std::io::Read;

use audit_entry::checkpoint::{SigningKey, read_signing_key};
use audit_settings::Settings;
use audit_store::{Head, now};

use super::checker;
use super::patrol::{Patrol, call};
use crate::pg::{self, Table, background, error, transaction};
use crate::shmem::{NEVER, Signals};
use crate::store::Tables;
use crate::{fault, seal};

const RETRY_MICROS: i64 = 5_000_000;
/// Packing has a turn after this many entries.
const PACK_EVERY: i64 = 256;
const MAX_IDLE_PAGES: u32 = 64;
const MAX_KEY_BYTES: u64 = 64 * 1024;

/// When the patrol, retention, the checks and packing are next due. All begin due.
#[derive(Default)]
pub struct Duties {
    patrol: Patrol,
    patrol_at: i64,
    retain_at: i64,
    check_at: i64,
    pack_at: i64,
    /// The last `seq` when packing last had its turn.
    packed_seq: i64,
    /// The last error of each.
    pub errors: [Option<String>; 4],
}

/// Gives back the space that a burst has left in `audit.pending`, which every reader of unsealed entries scans.
/// Autovacuum must not truncate the table, since that lock would hold up writers. This runs only when nobody has
/// written for a while, and VACUUM gives the lock up as soon as somebody waits for it.
pub fn shrink_pending(tables: &Tables) {
    let outcome = pg::recover(|| {
        if transaction::run(|| Table::read(tables.pending).blocks()) > MAX_IDLE_PAGES {
            background::vacuum(c"VACUUM (TRUNCATE, SKIP_LOCKED) audit.pending");
        }
    });
    log_if_new(&mut None, outcome.err().map(|cause| format!("could not vacuum audit.pending: {cause}")));
}

/// Keeps a duty's error, and logs it if it is new.
pub fn log_if_new(last: &mut Option<String>, error: Option<String>) {
    if let Some(error) = error.as_ref().filter(|_| *last != error) {
        error!(ERRCODE_WARNING, "audit {error}").warn();
    }
    *last = error;
}

impl Duties {
    pub fn make_due(&mut self) {
        (self.patrol_at, self.retain_at, self.check_at, self.pack_at) = (0, 0, 0, 0);
        self.patrol.go_round_again();
    }

    pub fn next(&self) -> i64 {
        self.patrol_at.min(self.retain_at).min(self.check_at).min(self.pack_at)
    }

    pub fn patrol(&mut self) {
        if self.patrol_at <= now()
            && let Some(outcome) = self.patrol.step()
        {
            let error = outcome.err();
            self.patrol_at = if error.is_some() { now() + RETRY_MICROS } else { NEVER };
            log_if_new(&mut self.errors[0], error);
        }
    }

    pub fn check(&mut self, signals: &Signals, settings: &Settings) {
        if self.check_at <= now() {
            let outcome = checker::start_if_due(signals, settings);
            self.check_at = *outcome.as_ref().unwrap_or(&(now() + RETRY_MICROS));
            log_if_new(
                &mut self.errors[2],
                outcome.err().map(|cause| format!("could not apply check_interval: {cause}")),
            );
        }
    }

    /// While `backend_db` is off, rows wait to be pruned instead.
    pub fn pack(&mut self, tables: &Tables, head: &Head) {
        let has_grown = head.seq - self.packed_seq >= fault::size("AUDIT_FAULT_PACK", PACK_EVERY);
        if self.pack_at > now() && !(has_grown && self.pack_at == NEVER) {
            return;
        }
        let pack = || head.kept && Tables::find() == Some(*tables) && seal::pack(tables, &head.chain);
        let outcome = pg::recover(|| transaction::run(pack));
        self.packed_seq = head.seq;
        self.pack_at = outcome.as_ref().map_or(now() + RETRY_MICROS, |&has_more| if has_more { now() } else { NEVER });
        log_if_new(&mut self.errors[3], outcome.err().map(|cause| format!("could not pack entries: {cause}")));
    }

    pub fn retain(&mut self, settings: &Settings) {
        if self.retain_at > now() {
            return;
        }
        let outcome = match settings.number("retention_days") {
            0 => Ok(None),
            days => call("SELECT audit.retain($1::integer)", &[&days.to_string()]),
        };
        self.retain_at = match &outcome {
            Ok(more) if more.as_deref() == Some("t") => now(),
            Ok(_) => NEVER,
            Err(_) => now() + RETRY_MICROS,
        };
        log_if_new(&mut self.errors[1], outcome.err().map(|cause| format!("could not apply retention_days: {cause}")));
    }
}

/// The key file is read for each checkpoint, so that a key can be replaced while the server runs.
pub fn signing_key(settings: &Settings) -> Result<Option<SigningKey>, String> {
    let (path, mut bytes) = (settings.get("signing_key_file"), Vec::new());
    if path.is_empty() {
        return Ok(None);
    }
    let key = match std::fs::metadata(path) {
        // Opening a pipe could hang.
        Ok(metadata) if !metadata.is_file() => Err("it is not a file".into()),
        _ => match File::open(path).and_then(|file| file.take(MAX_KEY_BYTES).read_to_end(&mut bytes)) {
            Ok(_) => read_signing_key(&bytes).map_err(String::from),
            Err(cause) => Err(cause.to_string()),
        },
    };
    key.map(Some).map_err(|cause| format!("could not sign the checkpoint with signing_key_file \"{path}\": {cause}"))
}
