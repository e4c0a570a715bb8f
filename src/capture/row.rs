//! Turns a changed row into an entry.

use audit_capture::order::Position;

use super::batch::{self, ORDER};
use super::encode::{self, Line, Out};
use super::plan::{Column, Plan};
use crate::pg::catalog::{self, PrimaryKey};
use crate::pg::{Datum, Oid, Table, Version, pg_sys, slot_values, transaction, varlena};
use crate::settings;

const MASKED: &[u8] = b"\"[masked]\"";

/// One version of a row of a plan's table.
#[derive(Clone, Copy)]
pub struct Image<'a> {
    datums: &'a [Datum],
    nulls: &'a [bool],
    version: Version,
}

impl Image<'_> {
    /// # Safety
    /// `slot` and `tuple` must hold one row of the table that `plan` is for, while the result is used.
    #[inline]
    pub unsafe fn of(plan: &Plan, slot: *mut pg_sys::TupleTableSlot, tuple: pg_sys::HeapTuple) -> Self {
        // SAFETY: the caller's promise.
        let ((datums, nulls), version) = unsafe { (slot_values(slot), Version::of(tuple)) };
        assert!(datums.len() == plan.width, "a plan is out of date");
        Self { datums, nulls, version }
    }

    #[inline]
    fn get(&self, index: usize) -> Option<Datum> {
        (!self.nulls[index]).then(|| self.datums[index])
    }

    #[inline]
    fn write(&self, column: &Column, out: &mut Out) {
        // SAFETY: the encoder was made for this column.
        unsafe { column.encoder.write_or_null(self.get(column.index), out) }
    }

    /// Compares bytes, which needs no operator and tells `1.0` from `1.00`.
    #[inline]
    fn differs(&self, other: &Self, column: &Column) -> bool {
        let (Some(ours), Some(theirs)) = (self.get(column.index), other.get(column.index)) else {
            return self.nulls[column.index] != other.nulls[column.index];
        };
        // SAFETY: both are values of this column, and are read by its layout.
        unsafe {
            let bytes = |datum: Datum, length| std::slice::from_raw_parts(datum.cast_mut_ptr::<u8>(), length);
            match usize::try_from(column.layout.length) {
                _ if column.layout.by_value => ours != theirs,
                Ok(length) => bytes(ours, length) != bytes(theirs, length),
                Err(_) => !varlena::same(ours, theirs),
            }
        }
    }

    #[inline]
    fn write_key(&self, plan: &Plan, out: &mut Vec<u8>) {
        write_key(plan.key.iter().map(|&at| &plan.columns[at]), out, |column, out| self.write(column, out));
    }

    #[inline]
    fn write_object<'c>(&self, columns: impl Iterator<Item = &'c Column>, line: &mut Line) {
        line.text.push(b'{');
        for (position, column) in columns.enumerate() {
            line.text.extend((position > 0).then_some(b','));
            line.text.extend_from_slice(&column.label);
            line.value(|out| if column.masked { out.json(MASKED) } else { self.write(column, out) });
        }
        line.text.push(b'}');
    }

    /// The line of a `create`, `snapshot` or `unlink`.
    #[inline]
    fn whole(&self, plan: &Plan, method: &[u8], is_old: bool) -> Line {
        let mut line = Line::new(method, settings::common().max_entry_bytes);
        self.write_key(plan, line.next_field());
        line.text.extend_from_slice(if is_old { b"\t\t" } else { b"\t\t\t" });
        self.write_object(plan.columns.iter().filter(|column| column.tracked), &mut line);
        line
    }

    #[inline]
    fn takes_key(&self, plan: &Plan, table: Oid, command: pg_sys::CommandId) {
        if plan.key.is_empty() {
            return;
        }
        if plan.has_deferrable_key {
            batch::order_by_commit();
        }
        if ORDER.with_borrow(|order| order.is_overtaken(command)) {
            self.follow_earlier_holders(table, command);
        }
    }

    #[cold]
    fn follow_earlier_holders(&self, table: Oid, command: pg_sys::CommandId) {
        let Some(PrimaryKey { index, columns, .. }) = catalog::primary_key(table) else { return };
        let key: Option<Vec<_>> = columns.into_iter().map(|at| Some((at, self.get(at as usize - 1)?))).collect();
        let (Some(key), mut ends) = (key, Vec::new()) else { return };
        // SAFETY: the values are this row's own, of the index's columns. Each tuple is valid during its visit.
        unsafe { Table::read(table).scan_key(index, &key, None, |tuple| ends.extend(Version::of(tuple).ended_by())) };
        let own_end = self.version.ended_by();
        ORDER.with_borrow_mut(|order| order.key_taken(command, own_end, ends));
    }
}

/// A key of one column is its value, and a composite one an object.
#[inline]
pub fn write_key<'c>(
    columns: impl ExactSizeIterator<Item = &'c Column>,
    out: &mut Vec<u8>,
    mut write: impl FnMut(&Column, &mut Out),
) {
    let is_composite = columns.len() > 1;
    for (position, column) in columns.enumerate() {
        if is_composite {
            out.push(if position == 0 { b'{' } else { b',' });
            out.extend_from_slice(&column.label);
        }
        encode::key_part(out, |out| write(column, out));
    }
    out.extend(is_composite.then_some(b'}'));
}

#[inline]
fn position(command: pg_sys::CommandId) -> Position {
    ORDER.with_borrow(|order| order.position(command))
}

pub fn inserted(plan: &Plan, table: Oid, new: Image) {
    let command = new.version.made_by().or_else(batch::copy_command).unwrap_or_else(transaction::command);
    ORDER.with_borrow_mut(|order| order.row_added(command, table.to_u32()));
    new.takes_key(plan, table, command);
    batch::add(&plan.subject, position(command), &new.whole(plan, b"create", false).text);
}

pub fn deleted(plan: &Plan, old: Image) {
    let command = old.version.ended_by().unwrap_or_else(transaction::command);
    ORDER.with_borrow_mut(|order| order.key_freed(command));
    batch::add(&plan.subject, position(command), &old.whole(plan, b"unlink", true).text);
}

pub fn found(plan: &Plan, position: Position, row: Image) {
    batch::add(&plan.subject, position, &row.whole(plan, b"snapshot", false).text);
}

pub fn updated(plan: &Plan, table: Oid, old: Image, new: Image) {
    let mut changed = [0_u64; pg_sys::MaxHeapAttributeNumber.div_ceil(64) as usize];
    let (mut any_changed, mut key_changed) = (false, false);
    for (at, column) in plan.columns.iter().enumerate() {
        if old.differs(&new, column) {
            changed[at / 64] |= 1 << (at % 64);
            (any_changed, key_changed) = (true, key_changed || column.in_key);
        }
    }
    if !any_changed {
        return;
    }
    let columns = |wanted: bool| {
        let is_wanted = move |&(at, _): &(usize, &Column)| (changed[at / 64] >> (at % 64) & 1 == 1) == wanted;
        plan.columns.iter().enumerate().filter(is_wanted).map(|(_, column)| column)
    };
    let command = new.version.made_by().unwrap_or_else(transaction::command);
    let mut line = Line::new(b"write", settings::common().max_entry_bytes);
    new.write_key(plan, line.next_field());
    line.next_field();
    if key_changed {
        old.write_key(plan, &mut line.text);
        new.takes_key(plan, table, command);
        ORDER.with_borrow_mut(|order| order.key_freed(command));
    }
    for image in [old, new] {
        line.next_field();
        image.write_object(columns(true), &mut line);
    }
    // With no key, only the rest of the row says which row it was.
    if plan.key.is_empty() {
        line.text.extend_from_slice(b"\t{\"unchanged\":");
        old.write_object(columns(false), &mut line);
        line.text.push(b'}');
    }
    batch::add(&plan.subject, position(command), &line.text);
}
