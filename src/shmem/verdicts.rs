//! What `audit_verify` last found in each database. It may run where nothing can be written, so this is not in a table.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU32};

pub struct Verdicts([Place; 256]);

struct Place {
    database: AtomicU32,
    /// The time of the snapshot that was verified, times two, plus one if it was damaged.
    verdict: AtomicI64,
}

impl Verdicts {
    fn find(&self, database: u32) -> Option<&Place> {
        self.0.iter().find(|place| place.database.load(SeqCst) == database)
    }

    /// The time, and whether the trail was whole.
    pub fn get(&self, database: u32) -> Option<(i64, bool)> {
        self.find(database)
            .map(|place| place.verdict.load(SeqCst))
            .filter(|&it| it != 0)
            .map(|it| (it >> 1, it & 1 == 0))
    }

    /// A verdict on an older snapshot does not replace one on a newer. When all places are taken, the oldest goes.
    pub fn note(&self, database: u32, time: i64, is_whole: bool) {
        let place = self.find(database).unwrap_or_else(|| {
            let oldest = self.0.iter().min_by_key(|place| place.verdict.load(SeqCst)).expect("there are places");
            oldest.verdict.store(0, SeqCst);
            oldest.database.store(database, SeqCst);
            oldest
        });
        let verdict = time << 1 | i64::from(!is_whole);
        // One from the future is older: the clock has been set back since.
        let is_older = |stored: i64| stored < verdict || stored >> 1 > audit_store::now();
        _ = place.verdict.fetch_update(SeqCst, SeqCst, |stored| is_older(stored).then_some(verdict));
    }

    pub fn forget(&self, database: u32) {
        self.find(database).iter().for_each(|place| place.verdict.store(0, SeqCst));
    }
}
