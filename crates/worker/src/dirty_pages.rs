//! Which pages of a database's `audit.pending` are worth reading. It outlasts a worker, so that databases which take
//! turns do not read the whole table in each.
//!
//! Once a worker has read the whole table, every unsealed block of a transaction that has committed is on a page that
//! is marked here, or that the worker's gatherer has noted. That holds because:
//! - a writer inserts, then looks for the ledger and marks the page, and then commits. If it finds no ledger, or one
//!   that is being taken away, it inserted before the database got its present one, and so before the whole was read;
//! - the launcher alone gives out ledgers, before it starts a worker, and takes none from a database that has one;
//! - a worker takes marks only after it has taken the [`Bearings`], which leaves none. It puts them back, with all that
//!   its gatherer has noted, only between rounds and as its last act. A worker that finds none reads the whole table.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU16, AtomicU32, AtomicU64};

use crate::pg::table::Tid;
use crate::pg::{self, Oid};
use crate::seal::{Bearings, Marks};

/// More than there are slots.
const LEDGERS: usize = 64;
const MARK_WORDS: usize = 256;
const MARKS: u32 = MARK_WORDS as u32 * u64::BITS;
const SPANS: usize = 8;
const MIN_SPAN_PAGES: usize = 8;

pub struct Ledgers {
    /// Whose each is, or zero. They lie together because every writer searches them.
    databases: [AtomicU32; LEDGERS],
    ledgers: [Ledger; LEDGERS],
}

pub struct Ledger {
    marks: [AtomicU64; MARK_WORDS],
    /// When a worker left the fields below. While it is zero they mean nothing.
    left_at: AtomicI64,
    storage: AtomicU32,
    head: (AtomicU32, AtomicU16),
    /// The largest open transactions, each with its first and last page, or zeros. The others' pages are marked.
    spans: [[AtomicU32; 3]; SPANS],
}

impl Ledgers {
    #[inline]
    pub fn of(&self, database: Oid) -> Option<&Ledger> {
        self.databases.iter().position(|it| it.load(SeqCst) == database.to_u32()).map(|at| &self.ledgers[at])
    }

    /// Sees to it that the database has one: an unused one, or else the one whose bearings are oldest.
    pub fn provide(&self, database: Oid, has_worker: impl Fn(Oid) -> bool) {
        if self.of(database).is_some() {
            return;
        }
        let is_spare = |owner| owner == 0 || !has_worker(Oid::from(owner));
        let spare = self.databases.iter().zip(&self.ledgers).filter(|(owner, _)| is_spare(owner.load(SeqCst)));
        let (owner, ledger) =
            spare.min_by_key(|(_, ledger)| ledger.left_at.load(SeqCst)).expect("there are more ledgers than slots");
        ledger.forget_bearings();
        owner.store(database.to_u32(), SeqCst);
    }
}

impl Ledger {
    /// Notes a page that has been written to.
    #[inline]
    pub fn mark(&self, page: u32) {
        self.marks[(page % MARKS / u64::BITS) as usize].fetch_or(1 << (page % u64::BITS), SeqCst);
    }

    pub fn take_marks(&self) -> Marks {
        let mut remainders = Vec::new();
        for (first, word) in
            (0..).step_by(u64::BITS as usize).zip(&self.marks).filter(|(_, word)| word.load(SeqCst) != 0)
        {
            let bits = word.swap(0, SeqCst);
            remainders.extend((0..u64::BITS).filter(|bit| bits >> bit & 1 == 1).map(|bit| first + bit));
        }
        Marks::Some { modulus: MARKS, remainders }
    }

    pub fn forget_bearings(&self) {
        self.left_at.store(0, SeqCst);
    }

    pub fn take_bearings(&self) -> Option<Bearings> {
        (self.left_at.swap(0, SeqCst) != 0).then(|| {
            let spans = self.spans.iter().map(|span| span.each_ref().map(|it| it.load(SeqCst)));
            let open = spans.filter(|&[writer, ..]| writer != 0);
            Bearings {
                storage: self.storage.load(SeqCst),
                head: Tid { block: self.head.0.load(SeqCst), offset: self.head.1.load(SeqCst) },
                waiting: open.map(|[writer, first, last]| (writer, (first..=last).collect())).collect(),
                left: Vec::new(),
            }
        })
    }

    pub fn leave_bearings(&self, Bearings { storage, head, waiting, left }: Bearings) {
        let mut waiting: Vec<_> = waiting.into_iter().collect();
        waiting.sort_unstable_by_key(|(_, pages)| Reverse(pages.len()));
        let mut waiting = waiting.into_iter().peekable();
        for span in &self.spans {
            let large = waiting.next_if(|(_, pages)| pages.len() >= MIN_SPAN_PAGES);
            let values = large.and_then(|(writer, pages)| Some([writer, *pages.iter().min()?, *pages.iter().max()?]));
            span.iter().zip(values.unwrap_or_default()).for_each(|(place, value)| place.store(value, SeqCst));
        }
        waiting.flat_map(|(_, pages)| pages).chain(left).for_each(|page| self.mark(page));
        self.storage.store(storage, SeqCst);
        self.head.0.store(head.block, SeqCst);
        self.head.1.store(head.offset, SeqCst);
        self.left_at.store(pg::now().max(1), SeqCst);
    }
}
