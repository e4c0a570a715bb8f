//! `backend_db = off`: removes the entries that are safe elsewhere.
//!
//! Such an entry is sealed with `transient` true. It is set to false, and the entry stays, if a cursor passes it
//! without an acknowledgement of the whole entry. That happens in the transaction which stores the cursor.

use audit_settings::Backend;

use super::lane::Lane;
use crate::permit;
use crate::pg::spi;

/// The most entries that leave the database in one transaction.
const BATCH: i64 = 20_000;
const MAX_AWAITING_FILE: usize = 100_000;

pub struct Release {
    /// The last entry that may have been sealed with `backend_db` off.
    pub last_transient: i64,
    /// No entry up to this one is waiting to leave.
    released: i64,
    /// Entries that HTTP took without their values, and that may leave after all once the file has them. One that is
    /// forgotten merely stays.
    awaiting_file: Vec<i64>,
}

fn query(sql: &str, arguments: &[&str]) -> Option<String> {
    permit::hold(|| spi::query(sql, arguments))
}

/// Returns the entries that it changed.
fn set_transient(seqs: &[i64], transient: bool) -> Vec<i64> {
    if seqs.is_empty() {
        return Vec::new();
    }
    let sql = "WITH changed AS (
        UPDATE audit.entry SET transient = $2::bool
        WHERE transient <> $2::bool AND seq = ANY (translate($1, '[]', '{}')::bigint[]) RETURNING seq
    ) SELECT json_agg(seq) FROM changed";
    let changed = query(sql, &[&format!("{seqs:?}"), &transient.to_string()]);
    changed.and_then(|json| serde_json::from_str(&json).ok()).unwrap_or_default()
}

fn active(lanes: &[Lane]) -> impl Iterator<Item = &Lane> {
    lanes.iter().filter(|lane| lane.is_enabled() || lane.owes(i64::MAX))
}

impl Release {
    pub fn load(head_seq: i64) -> Self {
        let any = query("SELECT max(seq) FROM ONLY audit.entry WHERE transient", &[]);
        Self { last_transient: any.map_or(0, |_| head_seq), released: 0, awaiting_file: Vec::new() }
    }

    /// The file's cursor has been moved, so it no longer shows what the file has had.
    pub fn distrust_file(&mut self) {
        self.awaiting_file.clear();
    }

    /// The last entry that may leave, if some are waiting to.
    pub fn bound(&self, lanes: &[Lane]) -> Option<i64> {
        let bound = active(lanes).map(|lane| lane.cursor.delivered_seq).min()?.min(self.last_transient);
        let is_acknowledged = lanes.iter().any(|lane| lane.is_enabled() && lane.backend != Backend::Syslog);
        (is_acknowledged && bound > self.released).then_some(bound)
    }

    /// Why entries are staying, if that is a backend's fault.
    pub fn obstacle(&self, lanes: &[Lane]) -> Option<String> {
        let is_stuck = |lane: &&Lane| lane.cursor.last_error.is_some() || (lane.is_configured() && !lane.can_run());
        let lane =
            active(lanes).filter(is_stuck).find(|lane| self.last_transient > 0 && lane.owes(self.last_transient))?;
        Some(format!("entries stay in the database until backend \"{}\" has had them", lane.backend.name()))
    }

    /// `withheld` is what HTTP has taken without its values since the last call.
    pub fn keep_withheld(&mut self, lanes: &[Lane], mut withheld: Vec<i64>) {
        withheld.retain(|&seq| seq <= self.last_transient);
        let marked = set_transient(&withheld, false);
        if let Some(file) = lanes.iter().find(|lane| lane.backend == Backend::File && lane.is_enabled()) {
            self.awaiting_file.extend(marked);
            let filed: Vec<_> = self.awaiting_file.extract_if(.., |seq| *seq <= file.cursor.delivered_seq).collect();
            self.awaiting_file.truncate(MAX_AWAITING_FILE);
            set_transient(&filed, true);
            self.released = filed.iter().fold(self.released, |released, seq| released.min(seq - 1));
        }
    }

    pub fn remove_up_to(&mut self, bound: i64) {
        let sql = "WITH gone AS (
            DELETE FROM audit.entry WHERE seq = ANY (ARRAY(
                SELECT seq FROM ONLY audit.entry WHERE transient AND seq > $1::bigint AND seq <= $2::bigint
                ORDER BY seq LIMIT $3::bigint
            )) RETURNING seq
        ) SELECT max(seq) FROM gone HAVING count(*) = $3::bigint";
        let arguments = [self.released, bound, BATCH].map(|number| number.to_string());
        let stopped_at = query(sql, &arguments.each_ref().map(String::as_str));
        self.released = stopped_at.and_then(|seq| seq.parse().ok()).unwrap_or(bound);
    }
}
