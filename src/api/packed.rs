//! The foreign table `audit.packed`, and the functions that rewrite segments.

use std::collections::BTreeSet;
use std::rc::Rc;

use audit_store::index::{self, Filter, Name};
use audit_store::segment::Segment;
use audit_store::{Sink, Stored, Utf8};

use crate::permit;
use crate::pg::foreign::{self, Condition, Operand, Source, Test};
use crate::pg::{Call, Datum, Lock, Snapshot, Table, Value, process, sql_functions, text, transaction};
use crate::store::Tables;
use crate::store::entry::unpacked;
use crate::store::sealed::Appender;
use crate::store::segment::Scan;

sql_functions!(audit_packed_handler, audit_key_hash, audit_lock_sealed, audit_rewrite_packed);

// The columns that are more than a copy of what is stored. `sql/18_packed.sql` has them all.
const SEQ: usize = 0;
const TXID: usize = 3;
const RECORD: usize = 7;
const KEY_HASH: usize = 9;
const HASH: usize = 12;
const TEXTS: usize = 13;
const RES_ID: usize = 26;
const COLUMNS: usize = 32;

/// What a condition on a column can ask of a [`Filter`].
#[derive(Clone, Copy, PartialEq, Eq)]
enum Field {
    Seq,
    /// `ts` or `tx_ts`, as 0 or 1.
    Time(usize),
    Txid,
    Key,
    Named(Name),
}

const fn field(column: usize) -> Option<Field> {
    Some(match column {
        SEQ => Field::Seq,
        1 | 2 => Field::Time(column - 1),
        TXID => Field::Txid,
        4 => Field::Named(Name::Table),
        KEY_HASH | 10 | RES_ID | 27 => Field::Key,
        15 => Field::Named(Name::Model),
        16..=18 => Field::Named(Name::Kind),
        19 => Field::Named(Name::Role),
        20 => Field::Named(Name::UserId),
        21 | 22 => Field::Named(Name::Login),
        _ => return None,
    })
}

/// Narrows a filter by conditions of which one holds, if they are about one field.
fn narrow(filter: &mut Filter, any: &[Condition]) -> Option<()> {
    let subject = field(any.first()?.column).filter(|&first| any.iter().all(|it| field(it.column) == Some(first)))?;
    let values = || any.iter().flat_map(|it| it.values.iter().map(|value| (it.test, value)));
    let is_equality = any.iter().all(|it| it.test == Test::Equal);
    let numbers = || {
        let number = |(_, value): (_, &Operand)| match value {
            Operand::Number(number, _) => *number,
            Operand::Text(json) => index::key_hash(text::json_to_utf8(json).as_bytes()),
        };
        values().map(number).collect()
    };
    match subject {
        Field::Seq if is_equality => filter.only_seqs(numbers()),
        Field::Seq | Field::Time(_) => {
            let range = |(test, value): (_, &Operand)| match (test, value) {
                (Test::Equal, &Operand::Number(low, high)) => (low, high),
                (Test::AtMost, &Operand::Number(_, high)) => (i64::MIN, high),
                (Test::AtLeast, &Operand::Number(low, _)) => (low, i64::MAX),
                _ => Filter::ALL,
            };
            let (low, high) = values().map(range).fold((i64::MAX, i64::MIN), |a, b| (a.0.min(b.0), a.1.max(b.1)));
            let own = if let Field::Time(which) = subject { &mut filter.times[which] } else { &mut filter.seqs };
            *own = (own.0.max(low), own.1.min(high));
        }
        _ if !is_equality => {}
        Field::Txid => filter.any_txid(numbers()),
        Field::Key => filter.any_key(numbers()),
        Field::Named(name) => {
            let spell = |(_, value): (_, &Operand)| match value {
                Operand::Number(number, _) => number.to_string().into_bytes(),
                Operand::Text(value) => text::to_utf8(value).into_owned().into_bytes(),
            };
            filter.any_name(name, values().map(spell).collect());
        }
    }
    Some(())
}

struct Packed {
    scan: Scan,
    columns: u32,
    backward: bool,
    /// The segment that is being read, and the places that are left in it, the next one last.
    current: Option<(Rc<Segment>, Vec<usize>)>,
}

/// Gives `put` an entry's columns, with NULL for those that are not read.
fn put_row(mut entry: Stored, columns: u32, put: &mut dyn FnMut(&[Value])) {
    let is_read = |column: usize| columns >> column & 1 == 1;
    if is_read(RECORD) || is_read(RECORD + 1) {
        entry.add_records::<Utf8>();
    }
    let Stored { origin, columns: own, .. } = &entry;
    let (by, change) = (origin.author, own.change);
    let key_hash = |column, key: Option<&[u8]>| key.filter(|_| is_read(column)).map(index::key_hash);
    let numbers = [
        Some(own.seq),
        Some(own.ts),
        Some(origin.tx_ts),
        Some(origin.txid),
        origin.table_id,
        Some(origin.statement),
        own.run,
        own.record,
        own.old_record,
        key_hash(KEY_HASH, change.res_id),
        key_hash(KEY_HASH + 1, change.old_res_id),
        Some(own.salt.is_none().into()),
    ];
    let texts = [
        Some(origin.node),
        Some(origin.database),
        Some(origin.model),
        change.method,
        origin.action,
        change.method.or(origin.action),
        index::role(&entry),
        by.user_id,
        by.user_login.or(by.db_user),
        by.db_user,
        by.db_role,
        by.client_addr,
        by.application,
        change.res_id,
        change.old_res_id,
        origin.context,
        change.old_values,
        change.new_values,
        change.extra_data,
    ];
    let texts: [_; COLUMNS - TEXTS] = std::array::from_fn(|at| texts[at].filter(|_| is_read(TEXTS + at)).map(unpacked));
    put(&std::array::from_fn::<_, COLUMNS, _>(|at| match at {
        ..HASH => numbers[at].into(),
        HASH => is_read(HASH).then_some(own.hash).into(),
        _ => texts[at - TEXTS].as_deref().into(),
    }));
}

impl Source for Packed {
    fn rows() -> f64 {
        Tables::get().segment.map_or(0.0, |table| f64::from(Table::read(table).blocks()) * 4000.0)
    }

    fn rows_a_value(column: usize) -> Option<f64> {
        match field(column)? {
            Field::Seq => Some(1.0),
            Field::Key => Some(10.0),
            Field::Txid => Some(500.0),
            _ => None,
        }
    }

    fn start(conditions: Vec<Vec<Condition>>, columns: u32, backward: bool) -> Self {
        let mut filter = Filter::new(Filter::ALL);
        conditions.iter().for_each(|any| _ = narrow(&mut filter, any));
        Self { scan: Scan::new(&Tables::get(), filter, backward), columns, backward, current: None }
    }

    fn next(&mut self, snapshot: &Snapshot, put: &mut dyn FnMut(&[Value])) {
        loop {
            if let Some((segment, at)) = self.current.as_mut().and_then(|(it, places)| Some((it, places.pop()?))) {
                let put = |entry: Stored| put_row(entry, self.columns, put);
                return if self.columns >> HASH & 1 == 1 { segment.read(at, put) } else { segment.peek(at, put) };
            }
            process::check_for_interrupts();
            let Some(segment) = self.scan.next(snapshot).map(|found| found.whole()) else { return };
            let mut places = self.scan.filter.places(&segment);
            if !self.backward {
                places.reverse();
            }
            self.current = Some((segment, places));
        }
    }
}

fn audit_packed_handler(_: &Call) -> Option<Datum> {
    Some(foreign::handler::<Packed>())
}

fn audit_key_hash(call: &Call) -> Option<Datum> {
    Some(index::key_hash(text::json_to_utf8(&call.bytes(0)?).as_bytes()).into())
}

fn audit_lock_sealed(_: &Call) -> Option<Datum> {
    permit::require();
    Lock::Rewrite.take();
    None
}

fn audit_rewrite_packed(call: &Call) -> Option<Datum> {
    permit::require();
    let (tables, snapshot, mut put) = (Tables::get(), Snapshot::latest(), call.rows());
    let (first_seq, erased) = (call.int(0).unwrap_or(i64::MIN), call.json::<BTreeSet<i64>>(1)?);
    let mut filter = Filter::new(Filter::ALL);
    filter.only_seqs(erased.iter().copied().chain([first_seq]).collect());
    let (mut scan, mut appender) = (Scan::new(&tables, filter, false).checking(true), Appender::new(&tables));
    while let Some(found) = scan.next(&snapshot) {
        let mut is_changed = found.seqs.0 < first_seq;
        if !is_changed && erased.is_empty() {
            continue;
        } else if found.is_indexed_wrongly {
            // A new index would wipe out the evidence.
            found.damage().raise();
        }
        let copy = found.whole().rewritten(first_seq, |seq| {
            let erases = erased.contains(&seq);
            is_changed |= erases;
            erases.then(|| put(&[seq.into()])).is_some()
        });
        if is_changed {
            Table::write(tables.segment?).delete(found.tid);
            copy.iter().for_each(|part| appender.put_segment(part));
        }
    }
    appender.finish();
    transaction::next_command();
    None
}
