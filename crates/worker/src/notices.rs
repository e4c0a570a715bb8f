//! Entries that must outlive their own transaction: a refusal, and the word that a database is being dropped.
//! They wait in shared memory until the database's worker has sealed them.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicI64, AtomicU8, AtomicU32, AtomicU64};

use serde::{Deserialize, Serialize};

use super::board::board;
use crate::capture::Writer;
use crate::permit;
use crate::pg::{self, Oid, catalog, process, text};
use crate::trail::entry::Author;
use crate::trail::{Presence, Tables};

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

/// It is taken by setting `length`, and ready once `database` is set.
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
    pub extra_data: serde_json::Map<String, serde_json::Value>,
}

impl Notice {
    pub fn new(is_refusal: bool, extra_data: &str) -> Self {
        let cut =
            |text: &str| text.chars().filter(|letter| !letter.is_control()).take(MAX_TEXT_LETTERS).collect::<String>();
        let author = Writer::of(permit::caller()).author.map(|name| text::to_utf8(name).into_owned());
        let mut extra_data: serde_json::Map<_, _> = serde_json::from_str(extra_data).unwrap_or_default();
        extra_data.retain(|_, value| {
            *value = value.as_str().map_or(value.clone(), |text| cut(text).into());
            !value.is_null()
        });
        Self { ts: pg::now(), is_refusal, author, extra_data }
    }
}

impl Notices {
    /// Returns whether there was room.
    pub fn post(&self, database: Oid, notice: &Notice) -> bool {
        let Some(json) = serde_json::to_vec(notice).ok().filter(|json| json.len() <= CELL_BYTES) else { return false };
        let claim = |cell: &&Cell| cell.length.compare_exchange(0, json.len() as u32, SeqCst, SeqCst).is_ok();
        let Some(cell) = self.cells.iter().find(claim) else { return false };
        cell.json.iter().zip(json).for_each(|(place, byte)| place.store(byte, Relaxed));
        cell.database.store(database.to_u32(), SeqCst);
        true
    }

    pub fn waiting(&self, wanted: impl Fn(u32) -> bool) -> Vec<&Cell> {
        self.cells
            .iter()
            .filter(|cell| Some(cell.database.load(SeqCst)).is_some_and(|oid| oid != 0 && wanted(oid)))
            .collect()
    }

    fn admit(&self, now: i64) -> bool {
        let pay =
            |paid: i64| Some(paid.max(now) + INTERVAL_MICROS).filter(|paid| paid - now <= BURST * INTERVAL_MICROS);
        self.paid_until.fetch_update(SeqCst, SeqCst, pay).is_ok()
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

/// Records that something was refused, although the transaction is about to abort. `extra_data` is a JSON object.
/// A database with no trail records nothing.
pub fn report_refusal(extra_data: &str) {
    if has_trail() {
        report(Notice::new(true, extra_data), [process::database()]);
    }
}

/// The same for an attempt on the whole server. From a database with no trail it goes to all others, and names its own.
pub fn report_server_refusal(extra_data: &str) {
    if has_trail() {
        return report_refusal(extra_data);
    }
    let mut notice = Notice::new(true, extra_data);
    let name = catalog::database_name(process::database()).unwrap_or_default();
    notice.extra_data.insert("from_database".into(), text::to_utf8(&name).into());
    report(notice, catalog::databases().into_iter().filter(|it| it.allows_connections).map(|it| it.oid));
}

fn has_trail() -> bool {
    Tables::find().is_some_and(|tables| tables.presence() != Presence::Absent)
}

fn report(mut notice: Notice, databases: impl IntoIterator<Item = Oid>) {
    let Some(board) = board().filter(|_| !process::is_standby()) else { return };
    let notices = &board.notices;
    if !notices.admit(pg::now()) {
        notices.suppressed.fetch_add(1, SeqCst);
        return;
    }
    let suppressed = notices.suppressed.swap(0, SeqCst);
    notice.extra_data.extend((suppressed > 0).then(|| ("suppressed".into(), suppressed.into())));
    for database in databases {
        if !notices.post(database, &notice) {
            notices.suppressed.fetch_add(suppressed + 1, SeqCst);
            return;
        }
        board.wake(database);
    }
}
