//! Moves rows of `audit.entry` into segments: those of small seals, and those that release 0.1.0 stored.

use audit_store::{Packer, Sink, Stored};

use crate::pg::{Lock, Snapshot, Table};
use crate::store::Tables;
use crate::store::entry::{self, Database};
use crate::store::sealed::{self, Appender, IfDamaged};
use crate::{fault, permit};

/// Rows wait until there are this many, so that they fill a segment.
const ENOUGH: usize = 256;
/// A transaction ends with the run that takes it past this many.
const PIECE: usize = 2000;
const MAX_RUN: usize = 1000;

/// Packs one piece, if there is enough. Returns whether more may be waiting.
pub fn pack(tables: &Tables, chain: &str) -> bool {
    if tables.segment.is_none() || !Lock::Rewrite.try_take() {
        return false;
    }
    let (table, snapshot, enough) =
        (Table::write(tables.entry), Snapshot::latest(), fault::size("AUDIT_FAULT_PACK", ENOUGH));
    let through = permit::query("SELECT through_seq FROM audit.packing", &[]);
    let (mut through, mut count) = (through.and_then(|seq| seq.parse().ok()).unwrap_or(0_i64), 0);
    table.scan_from(through + 1, false, &snapshot, |_| {
        count += 1;
        count < enough
    });
    if count < enough {
        return false;
    }

    let (mut appender, mut before, mut staying, mut count) = (Appender::new(tables), None, Vec::new(), 0);
    let mut packer = Packer::new(|segment| appender.put_segment(segment));
    table.scan_from(through + 1, false, &snapshot, |row| {
        let entry = entry::read(row, chain);
        let (seq, run) = (entry.columns.seq, entry.columns.run);
        let mut hash_before = before.replace(entry.hash()).filter(|_| seq - 1 == through);
        if hash_before.is_none() && entry.columns.prev.is_none() {
            let note = |earlier: &Stored| hash_before.replace(earlier.hash()).is_some();
            sealed::scan(tables, chain, (seq - 1, seq - 1), &snapshot, IfDamaged::Skip(&mut Default::default()), note);
        }
        if packer.take::<Database>(&Stored { hash_before, ..entry }) {
            table.delete(row.tid);
        } else if run != Some(1) {
            staying.push(seq);
        }
        (through, count) = (seq, count + 1);
        count < PIECE + if run.is_some() { 0 } else { MAX_RUN }
    });
    packer.close();
    appender.finish();
    // A row that stays has lost the rest of its run.
    let sql = "WITH alone AS (UPDATE audit.entry SET run = 1 WHERE seq = ANY (translate($1, '[]', '{}')::bigint[]))
        INSERT INTO audit.packing VALUES (true, $2::bigint) ON CONFLICT (id) DO UPDATE SET through_seq = $2::bigint";
    permit::query(sql, &[&format!("{staying:?}"), &through.to_string()]);
    fault::point("before-pack-commit");
    count >= PIECE
}
