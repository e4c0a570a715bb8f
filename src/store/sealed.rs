//! Sealed entries, whether they are rows of `audit.entry` or packed in `audit.segment`.

use std::collections::BTreeSet;

use audit_entry::Hash;
use audit_store::index::Filter;
use audit_store::segment::Segment;
use audit_store::{Sink, Stored};

use super::Tables;
use super::entry::{self, Database};
use super::segment::{self, Found, Scan};
use crate::fault;
use crate::pg::table::{Loader, Table};
use crate::pg::{Snapshot, process};

/// Adds entries. It opens a table only for the first, so that a round with none takes no transaction id.
pub struct Appender {
    tables: Tables,
    rows: Option<Loader>,
    segments: Option<Loader>,
}

impl Appender {
    pub const fn new(tables: &Tables) -> Self {
        Self { tables: *tables, rows: None, segments: None }
    }

    /// Returns whether it has added anything.
    pub fn finish(self) -> bool {
        [self.rows, self.segments].into_iter().flatten().map(Loader::finish).count() > 0
    }
}

impl Sink for Appender {
    type Encoding = Database;

    fn least_packed(&self) -> usize {
        self.tables.segment.map_or(usize::MAX, |_| fault::size("AUDIT_FAULT_PACK", 64))
    }

    fn put_row(&mut self, row: &Stored) {
        entry::insert(self.rows.get_or_insert_with(|| Loader::new(Table::write(self.tables.entry))), row);
    }

    fn put_segment(&mut self, packed: &Segment) {
        let table = self.tables.segment.expect("without the table, no batch is large enough");
        segment::insert(self.segments.get_or_insert_with(|| Loader::new(Table::write(table))), packed);
    }

    fn random_bytes(bytes: &mut [u8]) {
        process::random_bytes(bytes);
    }
}

/// What a scan does with a segment that is damaged, or whose index is wrong.
pub enum IfDamaged<'a> {
    Fail,
    /// It goes on with the next, and notes the range that it has left out.
    Skip(&'a mut BTreeSet<(i64, i64)>),
    /// It ends there, and leaves the segment here.
    Stop(&'a mut Option<Found>),
}

/// Visits the entries within a range of `seq`, until `visit` returns false.
pub fn scan(
    tables: &Tables,
    chain: &str,
    (from, to): (i64, i64),
    snapshot: &Snapshot,
    mut if_damaged: IfDamaged,
    mut visit: impl FnMut(&Stored) -> bool,
) {
    // The entry before the first has the hash that the first may lack.
    let (start, mut before) = (from.saturating_sub(1), None::<(i64, Hash)>);
    let mut step = |entry: Stored| {
        let seq = entry.columns.seq;
        let hash_before = before.filter(|&(earlier, _)| earlier == seq.wrapping_sub(1)).map(|(_, hash)| hash);
        before = Some((seq, entry.hash()));
        seq < from || (seq <= to && visit(&Stored { hash_before, chain, ..entry }) && seq < to)
    };
    let checks = matches!(if_damaged, IfDamaged::Stop(_));
    let mut segments = Scan::new(tables, Filter::new((start, to)), false).checking(checks);
    let mut next = segments.next(snapshot);
    // Visits the segments that begin before `seq`.
    let mut catch_up = |seq: Option<i64>, step: &mut dyn FnMut(Stored) -> bool| {
        while let Some(found) = next.take_if(|found| seq.is_none_or(|seq| found.seqs.0 < seq)) {
            match (found.segment.clone().filter(|_| !found.is_indexed_wrongly), &mut if_damaged) {
                (Some(segment), _) => {
                    let skipped = start.saturating_sub(segment.first_seq()).max(0) as usize;
                    if !(skipped..segment.len()).all(|at| segment.read(at, &mut *step)) {
                        return false;
                    }
                }
                _ if found.seqs.1 < from => {}
                (None, IfDamaged::Fail) => found.damage().raise(),
                (None, IfDamaged::Skip(ranges)) => _ = ranges.insert(found.seqs),
                (None, IfDamaged::Stop(place)) => {
                    **place = Some(found);
                    return false;
                }
            }
            next = segments.next(snapshot);
        }
        true
    };
    let mut goes_on = true;
    Table::read(tables.entry).scan_from(start, false, snapshot, |row| {
        let entry = entry::read(row, chain);
        goes_on = catch_up(Some(entry.columns.seq), &mut step) && step(entry);
        goes_on
    });
    if goes_on {
        catch_up(None, &mut step);
    }
}
