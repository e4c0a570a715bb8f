//! Entries that must outlive their own transaction: a refusal, and the news that a database is being dropped.
//! They wait in shared memory until the database's worker has sealed them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64};

use audit_store::Author;
use serde::{Deserialize, Serialize};
use serde_json::Value;

const CELLS: usize = 128;
/// Room for the longest names and texts, even if JSON has to escape each of their bytes.
const CELL_BYTES: usize = 8192;
const MAX_TEXT_LETTERS: usize = 300;

/// Refusals are recorded in a burst of this many, and after that one for each interval. The rest are counted.
const BURST: i64 = 30;
const INTERVAL_MICROS: i64 = 200_000;

pub struct Notices {
    cells: [Cell; CELLS],
    /// The time by which the refusals so far would have been recorded at the steady rate.
    paid_until: AtomicI64,
    suppressed: AtomicU64,
}

/// Room for one notice. It is claimed by setting `length`, and ready once `database` is set.
pub struct Cell {
    database: AtomicU32,
    length: AtomicU32,
    json: [AtomicU8; CELL_BYTES],
}

#[derive(Serialize, Deserialize)]
pub struct Notice {
    pub ts: i64,
    pub is_refusal: bool,
    pub author: Author<String>,
    pub extra_data: serde_json::Map<String, Value>,
}

impl Notice {
    /// Each text is cut to a length that fits a cell, and loses its control characters.
    pub fn new(is_refusal: bool, author: Author<String>, extra_data: &[(&str, &str)]) -> Self {
        let cut = |text: &str| text.chars().filter(|it| !it.is_control()).take(MAX_TEXT_LETTERS).collect::<String>();
        let extra_data = extra_data.iter().map(|&(name, text)| (name.into(), cut(text).into())).collect();
        Self { ts: audit_store::now(), is_refusal, author, extra_data }
    }
}

impl Notices {
    /// Returns whether there was room.
    pub fn post(&self, database: u32, notice: &Notice) -> bool {
        let Some(json) = serde_json::to_vec(notice).ok().filter(|json| json.len() <= CELL_BYTES) else { return false };
        let claim = |cell: &&Cell| cell.length.compare_exchange(0, json.len() as u32, SeqCst, SeqCst).is_ok();
        let Some(cell) = self.cells.iter().find(claim) else { return false };
        cell.json.iter().zip(json).for_each(|(place, byte)| place.store(byte, Relaxed));
        cell.database.store(database, SeqCst);
        true
    }

    pub fn waiting(&self, wanted: impl Fn(u32) -> bool) -> Vec<&Cell> {
        self.cells.iter().filter(|cell| matches!(cell.database.load(SeqCst), oid @ 1.. if wanted(oid))).collect()
    }

    /// Posts a refusal to each database, within the rate limit. Returns those that got it.
    pub fn post_refusal(&self, mut notice: Notice, databases: Vec<u32>) -> Vec<u32> {
        let now = notice.ts;
        let pay = |paid: i64| Some(paid.max(now) + INTERVAL_MICROS).filter(|it| it - now <= BURST * INTERVAL_MICROS);
        if self.paid_until.fetch_update(SeqCst, SeqCst, pay).is_err() {
            self.suppressed.fetch_add(1, SeqCst);
            return Vec::new();
        }
        let (suppressed, count) = (self.suppressed.swap(0, SeqCst), databases.len());
        notice.extra_data.extend((suppressed > 0).then(|| ("suppressed".into(), suppressed.into())));
        let reached: Vec<_> = databases.into_iter().take_while(|&database| self.post(database, &notice)).collect();
        if reached.len() < count {
            self.suppressed.fetch_add(suppressed + 1, SeqCst);
        }
        reached
    }
}

impl Cell {
    pub fn read(&self) -> Option<Notice> {
        let json: Vec<_> =
            self.json.iter().take(self.length.load(SeqCst) as usize).map(|byte| byte.load(Relaxed)).collect();
        serde_json::from_slice(&json).ok()
    }

    pub fn free(&self) {
        self.database.store(0, SeqCst);
        self.length.store(0, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::array::from_fn;

    use super::*;

    #[test]
    fn refusals_past_the_rate_are_counted_in_the_next_one() {
        let cell = |_| Cell { database: 0.into(), length: 0.into(), json: from_fn(|_| 0.into()) };
        let post = |notices: &Notices, ts| {
            let notice = Notice::new(true, Author::default(), &[("error", &"\"\n".repeat(9000))]);
            notices.post_refusal(Notice { ts, ..notice }, vec![5]).len() as i64
        };
        let run = move || {
            let notices = Notices { cells: from_fn(cell), paid_until: 0.into(), suppressed: 0.into() };
            assert_eq!((0..BURST + 4).map(|_| post(&notices, 0)).sum::<i64>(), BURST);
            notices.waiting(|database| database == 5).into_iter().for_each(Cell::free);
            assert_eq!(post(&notices, INTERVAL_MICROS), 1);
            let extra_data = notices.waiting(|_| true)[0].read().unwrap().extra_data;
            assert_eq!(Value::from(extra_data), serde_json::json!({"error": "\"".repeat(300), "suppressed": 4}));
        };
        // The cells are too large for a test's usual stack.
        std::thread::Builder::new().stack_size(32 << 20).spawn(run).unwrap().join().unwrap();
    }
}
