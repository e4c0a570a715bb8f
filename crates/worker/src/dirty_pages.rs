//! Which pages of a database's `audit.pending` may hold unsealed entries. This outlasts a worker, so that databases
//! which take turns for a worker do not read the whole table in each turn.
//!
//! Once a worker has read the whole table, every unsealed block of a committed transaction is on a page that is marked
//! in [`DirtyPages`], or is in the worker's [`Revisits`]. That holds because:
//! - a writer inserts, then marks the page, and then commits. If its database has no map, or is losing it, the insert
//!   came before the database got its present map, and so before the whole table was read;
//! - only the launcher gives out maps. It does so before it starts a worker, and takes none that a worker is using;
//! - a worker takes the [`Handover`] before it takes any marks, and leaves a new one only as its last act. A worker
//!   that finds none reads the whole table.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicI64, AtomicU16, AtomicU32, AtomicU64};

/// More than there are worker slots.
const MAPS: usize = 64;
const MARK_WORDS: usize = 256;
/// Pages share marks modulo this number: mark 5 stands for pages 5, 5 + `MARKS`, and so on.
const MARKS: u32 = MARK_WORDS as u32 * u64::BITS;
const SPANS: usize = 8;
const MIN_SPAN_PAGES: usize = 8;

/// The pages that a worker must read again, though nobody will mark them.
#[derive(Default)]
pub struct Revisits {
    /// The file that the page numbers belong to. Without one, the next round reads every page.
    storage: Option<u32>,
    /// The pages of each transaction that was still open. They are read again once it has ended.
    open: BTreeMap<u32, Vec<u32>>,
    /// The pages that the last round left for the next.
    pub left: Vec<u32>,
}

impl Revisits {
    /// The pages to read, of `count` in the file `storage`. `marks` of `None` asks for all.
    pub fn take(&mut self, storage: u32, count: u32, marks: Option<&[u32]>, is_open: impl Fn(u32) -> bool) -> Vec<u32> {
        let (mut pages, is_known) = (std::mem::take(&mut self.left), self.storage.replace(storage) == Some(storage));
        let Some(marks) = marks.filter(|_| is_known) else {
            self.open.clear();
            return (0..count).collect();
        };
        pages.extend(marks.iter().flat_map(|&first| (first..count).step_by(MARKS as usize)));
        pages.extend(self.open.extract_if(.., |&writer, _| !is_open(writer)).flat_map(|(_, pages)| pages));
        pages.retain(|&page| page < count);
        pages.sort_unstable();
        pages.dedup();
        pages
    }

    pub fn note_open(&mut self, writer: u32, page: u32) {
        let pages = self.open.entry(writer).or_default();
        pages.extend(Some(page).filter(|page| pages.last() != Some(page)));
    }
}

/// What one worker leaves for the next: its revisits, and the page and line of the row of `audit.head`.
pub type Handover = (Revisits, (u32, u16));

/// The dirty pages of all databases, in shared memory.
pub struct Maps {
    /// The database that owns each map, or zero. The OIDs lie together because every writer searches them.
    databases: [AtomicU32; MAPS],
    maps: [DirtyPages; MAPS],
}

pub struct DirtyPages {
    marks: [AtomicU64; MARK_WORDS],
    /// When a worker left the handover in the fields below, or zero if there is none.
    left_at: AtomicI64,
    storage: AtomicU32,
    head: (AtomicU32, AtomicU16),
    /// The largest open transactions, each with its first and last page, or zeros. The others' pages are marked.
    spans: [[AtomicU32; 3]; SPANS],
}

impl Maps {
    #[inline]
    pub fn of(&self, database: u32) -> Option<&DirtyPages> {
        self.databases.iter().position(|it| it.load(SeqCst) == database).map(|at| &self.maps[at])
    }

    /// Gives the database a map unless it has one: an unused one, or else the one with the oldest handover.
    pub fn provide(&self, database: u32, has_worker: impl Fn(u32) -> bool) {
        if self.of(database).is_some() {
            return;
        }
        let is_spare = |owner| owner == 0 || !has_worker(owner);
        let spare = self.databases.iter().zip(&self.maps).filter(|(owner, _)| is_spare(owner.load(SeqCst)));
        let (owner, map) =
            spare.min_by_key(|(_, map)| map.left_at.load(SeqCst)).expect("there are more maps than slots");
        map.forget_handover();
        owner.store(database, SeqCst);
    }
}

impl DirtyPages {
    #[inline]
    pub fn mark(&self, page: u32) {
        self.marks[(page % MARKS / u64::BITS) as usize].fetch_or(1 << (page % u64::BITS), SeqCst);
    }

    pub fn take_marks(&self) -> Vec<u32> {
        let words = (0..).step_by(u64::BITS as usize).zip(&self.marks).filter(|(_, word)| word.load(SeqCst) != 0);
        let pages =
            |(first, bits): (u32, u64)| (first..first + u64::BITS).filter(move |at| bits >> (at - first) & 1 == 1);
        words.map(|(first, word)| (first, word.swap(0, SeqCst))).flat_map(pages).collect()
    }

    pub fn forget_handover(&self) {
        self.left_at.store(0, SeqCst);
    }

    pub fn take_handover(&self) -> Option<Handover> {
        (self.left_at.swap(0, SeqCst) != 0).then(|| {
            let spans = self.spans.iter().map(|span| span.each_ref().map(|it| it.load(SeqCst))).filter(|it| it[0] != 0);
            let open = spans.map(|[writer, first, last]| (writer, (first..=last).collect())).collect();
            let revisits = Revisits { storage: Some(self.storage.load(SeqCst)), open, left: Vec::new() };
            (revisits, (self.head.0.load(SeqCst), self.head.1.load(SeqCst)))
        })
    }

    pub fn leave_handover(&self, (revisits, head): Handover) {
        let Revisits { storage: Some(storage), open, left } = revisits else { return };
        let mut open: Vec<_> = open.into_iter().collect();
        open.sort_unstable_by_key(|(_, pages)| Reverse(pages.len()));
        let mut open = open.into_iter().peekable();
        for span in &self.spans {
            let large = open.next_if(|(_, pages)| pages.len() >= MIN_SPAN_PAGES);
            let values = large.and_then(|(writer, pages)| Some([writer, *pages.iter().min()?, *pages.iter().max()?]));
            span.iter().zip(values.unwrap_or_default()).for_each(|(place, value)| place.store(value, SeqCst));
        }
        open.flat_map(|(_, pages)| pages).chain(left).for_each(|page| self.mark(page));
        self.storage.store(storage, SeqCst);
        self.head.0.store(head.0, SeqCst);
        self.head.1.store(head.1, SeqCst);
        self.left_at.store(audit_store::now().max(1), SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use std::array::from_fn;

    use super::*;

    fn map() -> DirtyPages {
        let (left_at, storage, head, spans) = Default::default();
        DirtyPages { marks: from_fn(|_| 0.into()), left_at, storage, head, spans }
    }

    #[test]
    fn only_marked_pages_are_read_until_the_table_is_rewritten() {
        let (map, mut revisits) = (map(), Revisits::default());
        let mut read = |storage, count| revisits.take(storage, count, Some(&map.take_marks()), |_| false);
        assert_eq!(read(1, 3), [0, 1, 2]);
        [70, MARKS + 2].into_iter().for_each(|page| map.mark(page));
        assert_eq!(read(1, MARKS + 9), [2, 70, MARKS + 2]);
        assert!(read(1, MARKS + 9).is_empty());
        assert_eq!(read(2, 2), [0, 1]);
    }

    #[test]
    fn a_handover_loses_no_page_however_many_transactions_are_open() {
        let (map, mut revisits) = (map(), Revisits { storage: Some(1), left: vec![0], ..Revisits::default() });
        (10..150).for_each(|page| revisits.note_open(page / 10, page));
        map.leave_handover((revisits, (4, 2)));
        let (mut revisits, head) = map.take_handover().unwrap();
        assert!(head == (4, 2) && map.take_handover().is_none());
        let early = revisits.take(1, 999, Some(&map.take_marks()), |_| true);
        let late = revisits.take(1, 999, Some(&[]), |_| false);
        assert_eq!(late.len(), SPANS * 10);
        assert!((10..150).chain([0]).all(|page| early.contains(&page) || late.contains(&page)));
    }

    #[test]
    fn a_map_is_taken_only_from_a_database_with_no_worker() {
        let maps = Maps { databases: from_fn(|at| (at as u32 + 1).into()), maps: from_fn(|_| map()) };
        maps.of(7).unwrap().leave_handover((Revisits { storage: Some(1), ..Revisits::default() }, (0, 1)));
        maps.provide(100, |database| database != 7);
        assert!(maps.of(7).is_none() && maps.of(100).unwrap().take_handover().is_none());
    }
}
