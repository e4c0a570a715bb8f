//! The rows of `audit.segment`.

use std::collections::VecDeque;
use std::ffi::CStr;
use std::rc::Rc;

use audit_store::index::{Filter, Summary};
use audit_store::segment::{MAX_ENTRIES, Segment};

use super::Tables;
use crate::pg::table::{Loader, Overlap, Row, Table, Tid};
use crate::pg::{Error, LocalRefCell, Oid, Snapshot, catalog, error, process, text, values, varlena};

const TERMS: usize = 5;
const DATA: usize = 6;
/// After this many segments in a row without a match, a scan turns to the indexes.
const MAX_MISSES: usize = 8;
const MAX_CACHED: usize = 16;

/// The segments that were read last, with their stored bytes. Only the same bytes find one, so none is ever stale.
static CACHE: LocalRefCell<VecDeque<(Vec<u8>, Rc<Segment>)>> = LocalRefCell::new(VecDeque::new());

pub fn insert(loader: &mut Loader, segment: &Segment) {
    let Summary { period, kinds, terms } = Summary::of(segment);
    let (kinds, terms, data) = (text::from_utf8(&kinds), varlena::integers_as_array(&terms), segment.encode());
    loader.push(values![segment.first_seq(), segment.last_seq(), period.0, period.1, &*kinds, &terms[..], &data[..]]);
}

/// A row as it was read.
pub struct Found {
    pub tid: Tid,
    pub seqs: (i64, i64),
    /// `None` if it is damaged.
    pub segment: Option<Rc<Segment>>,
    /// Only if the scan [checks](Scan::checking).
    pub is_indexed_wrongly: bool,
}

fn pair(row: &Row, first: usize) -> (i64, i64) {
    (row.int(first).unwrap_or_default(), row.int(first + 1).unwrap_or_default())
}

fn terms(row: &Row) -> Vec<i32> {
    varlena::array_as_integers(row.bytes(TERMS).unwrap_or_default())
}

impl Found {
    fn of(row: &Row, checks: bool) -> Self {
        let (seqs, data) = (pair(row, 0), row.bytes(DATA).unwrap_or_default());
        let segment = CACHE.with_borrow_mut(|cache| {
            let at = cache.iter().position(|(bytes, it)| (it.first_seq(), it.last_seq()) == seqs && bytes == data);
            let decode = || Some((data.to_vec(), Rc::new(Segment::decode(seqs.0, seqs.1, data)?)));
            let used = at.and_then(|at| cache.remove(at)).or_else(decode)?;
            cache.truncate(MAX_CACHED - 1);
            Some(cache.push_front_mut(used).1.clone())
        });
        let is_indexed_wrongly = segment.as_ref().filter(|_| checks).is_some_and(|segment| {
            let summary = Summary::of(segment);
            (summary.period, summary.terms) != (pair(row, 2), terms(row))
                || Some(&*text::from_utf8(&summary.kinds)) != row.bytes(4)
        });
        Self { tid: row.tid, seqs, segment, is_indexed_wrongly }
    }

    pub fn damage(&self) -> Error {
        let (first, last) = self.seqs;
        error!(ERRCODE_DATA_CORRUPTED, "the segment that holds audit entries {first} to {last} is damaged")
            .detail("The entries before and after it can be read.")
            .hint("Put back that row of audit.segment from a backup, or read its entries where they were delivered.")
    }

    pub fn whole(&self) -> Rc<Segment> {
        self.segment.clone().unwrap_or_else(|| self.damage().raise())
    }
}

/// Finds the segments that may hold what a filter wants, in order. It keeps nothing open between two of them.
///
/// It walks the primary key, which soon finds a common value. For a rare one it asks the other indexes.
pub struct Scan {
    tables: Tables,
    pub filter: Filter,
    terms: Vec<Vec<i32>>,
    backward: bool,
    checks: bool,
    /// The next `seq` to look at, or `None` at the end.
    position: Option<i64>,
    /// Once the indexes have been asked: the rows that are left, the next one last.
    listed: Option<Vec<Tid>>,
}

impl Scan {
    pub fn new(tables: &Tables, filter: Filter, backward: bool) -> Self {
        let terms = filter.terms();
        let start = if backward { i64::MAX } else { i64::MIN };
        let position = terms.iter().all(|any| !any.is_empty()).then_some(start);
        Self { tables: *tables, filter, terms, backward, checks: false, position, listed: None }
    }

    /// Has it compare each segment with the columns that index it.
    pub fn checking(self, checks: bool) -> Self {
        Self { checks, ..self }
    }

    fn read_if_wanted(&self, row: &Row) -> Option<Found> {
        let has_terms = || {
            let own = terms(row);
            self.terms.iter().all(|any| any.iter().any(|term| own.binary_search(term).is_ok()))
        };
        let period = if self.filter.period() == Filter::ALL { Filter::ALL } else { pair(row, 2) };
        let is_wanted = self.filter.overlaps(pair(row, 0), period) && (self.terms.is_empty() || has_terms());
        is_wanted.then(|| Found::of(row, self.checks))
    }

    /// Whether a segment has anything at or beyond `seq`, in the scan's direction.
    fn reaches(&self, row: &Row, seq: i64) -> bool {
        if self.backward { pair(row, 0).0 <= seq } else { pair(row, 0).1 >= seq }
    }

    fn list(&self, table: &Table, from: i64, snapshot: &Snapshot) -> Vec<Tid> {
        let index = |name: &CStr| -> Oid {
            catalog::relation(self.tables.schema, name).unwrap_or_else(|| {
                error!(ERRCODE_DATA_CORRUPTED, "table \"audit.segment\" has lost an index").raise();
            })
        };
        let (low, high) = self.filter.period();
        let by_terms = (!self.terms.is_empty()).then(|| (index(c"segment_terms"), Overlap::Integers(&self.terms)));
        let is_timed = (low, high) != Filter::ALL && !self.filter.is_narrow();
        let by_time = is_timed.then(|| (index(c"segment_period"), Overlap::Period(low, high)));
        let searches: Vec<_> = by_terms.into_iter().chain(by_time).collect();
        let place = |row: &Row| {
            process::check_for_interrupts();
            let is_wanted = self.reaches(row, from) && self.filter.overlaps(pair(row, 0), pair(row, 2));
            is_wanted.then(|| (pair(row, 0).1, row.tid))
        };
        let mut rows: Vec<_> = table
            .search(&searches, snapshot)
            .into_iter()
            .filter_map(|tid| table.fetch(tid, snapshot, place)?)
            .collect();
        rows.sort_unstable_by_key(|&(seq, _)| if self.backward { seq } else { !seq });
        rows.dedup();
        rows.into_iter().map(|(_, tid)| tid).collect()
    }

    pub fn next(&mut self, snapshot: &Snapshot) -> Option<Found> {
        let table = Table::read(self.tables.segment?);
        let can_search = !self.terms.is_empty() || self.filter.period() != Filter::ALL;
        for misses in 0.. {
            if let Some(listed) = &mut self.listed {
                match table.fetch(listed.pop()?, snapshot, |row| self.read_if_wanted(row)).flatten() {
                    None => continue,
                    found => return found,
                }
            }
            let seq = self.filter.nearest(self.position?, self.backward)?;
            if can_search && (self.filter.is_narrow() || misses == MAX_MISSES) {
                self.listed = Some(self.list(&table, seq, snapshot));
                continue;
            }
            let (mut found, mut position) = (None, None);
            let start = if self.backward { seq.saturating_add(MAX_ENTRIES as i64) } else { seq };
            table.scan_from(start, self.backward, snapshot, |row| {
                if self.reaches(row, seq) {
                    let (first, last) = pair(row, 0);
                    position = if self.backward { first.checked_sub(1) } else { last.checked_add(1) };
                    found = self.read_if_wanted(row);
                }
                !self.reaches(row, seq)
            });
            self.position = position;
            if found.is_some() {
                return found;
            }
        }
        None
    }
}
