//! Pruning: with `backend_db` off, removes the entries that every backend has had.
//!
//! Such an entry is sealed with `transient` true. It is set to false, and the entry stays, if a cursor passes it
//! without an acknowledgement of the whole entry. That happens in the transaction which stores the cursor.

use std::ops::Range;

use audit_backends::Assurance;
use audit_worker::lanes::Lanes;

use crate::permit::query;

/// The most entries that are pruned in one transaction.
const BATCH: i64 = 20_000;
const MAX_AWAITING: usize = 100_000;

#[derive(Default)]
pub struct Pruning {
    /// The last entry that may have been sealed with `backend_db` off.
    pub last_transient: i64,
    /// The entries that a backend has taken without its values since the cursors were last stored.
    pub withheld: Vec<i64>,
    /// Such entries, which may be pruned after all once the file has them. One that is forgotten merely stays.
    pub awaiting_whole: Vec<i64>,
    /// No entry up to this one is waiting to be pruned.
    pruned: i64,
}

/// Keeps the entries that a replay skips, since the backend never gets them.
pub fn keep_skipped(seqs: Range<i64>) {
    if !seqs.is_empty() {
        let sql = "UPDATE audit.entry SET transient = false WHERE transient AND seq >= $1::bigint AND seq < $2::bigint";
        query(sql, &[&seqs.start.to_string(), &seqs.end.to_string()]);
    }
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

impl Pruning {
    pub fn load(head_seq: i64) -> Self {
        let any = query("SELECT max(seq) FROM ONLY audit.entry WHERE transient", &[]);
        Self { last_transient: any.map_or(0, |_| head_seq), ..Self::default() }
    }

    /// The last entry that may be pruned, if some are waiting.
    pub fn bound(&self, lanes: &Lanes) -> Option<i64> {
        Some(lanes.acknowledged()?.min(self.last_transient)).filter(|&bound| bound > self.pruned)
    }

    pub fn keep_withheld(&mut self, lanes: &Lanes) {
        self.withheld.retain(|&seq| seq <= self.last_transient);
        let marked = set_transient(&std::mem::take(&mut self.withheld), false);
        if let Some(lane) = lanes.0.iter().find(|it| it.backend.assurance == Assurance::Whole && it.is_enabled()) {
            self.awaiting_whole.extend(marked);
            let safe: Vec<_> = self.awaiting_whole.extract_if(.., |seq| *seq <= lane.cursor.delivered_seq).collect();
            self.awaiting_whole.truncate(MAX_AWAITING);
            set_transient(&safe, true);
            self.pruned = safe.iter().fold(self.pruned, |pruned, seq| pruned.min(seq - 1));
        }
    }

    pub fn prune_up_to(&mut self, bound: i64) {
        let sql = "WITH gone AS (
            DELETE FROM audit.entry WHERE seq = ANY (ARRAY(
                SELECT seq FROM ONLY audit.entry WHERE transient AND seq > $1::bigint AND seq <= $2::bigint
                ORDER BY seq LIMIT $3::bigint
            )) RETURNING seq
        ) SELECT max(seq) FROM gone HAVING count(*) = $3::bigint";
        let arguments = [self.pruned, bound, BATCH].map(|number| number.to_string());
        let stopped_at = query(sql, &arguments.each_ref().map(String::as_str));
        self.pruned = stopped_at.and_then(|seq| seq.parse().ok()).unwrap_or(bound);
    }
}
