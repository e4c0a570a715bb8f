//! A table's rows for history, rebuild and revert. No query is planned on the table, since the planner would run
//! functions from its definition, such as an index expression, with the caller's rights.

use std::collections::BTreeSet;
use std::ffi::CString;

use crate::capture::plan::{Column, Plan};
use crate::capture::{self, encode};
use crate::permit;
use crate::pg::{
    Call, Datum, Oid, Rows, Snapshot, Table, Tid, Typed, catalog, defaults, error, guc, partition, pg_sys, process,
    record, slot_values, spi, sql_functions, text, varlena,
};

sql_functions!(
    audit_decode,
    audit_find_key,
    audit_find_row,
    audit_as_of,
    audit_open_rows,
    audit_is_changing,
    audit_present_rows,
    audit_encode,
    audit_find_eras
);

/// A table's row with recorded values in it. The checks of its domains run, so it needs [`permit::as_owner`].
fn decode(blank: Typed, values: Typed) -> Datum {
    // The name of an object is recorded without the schema `public`.
    let path = CString::new([b"public,", &*guc::get(c"search_path")].concat()).unwrap_or_default();
    let settings = [(c"array_nulls", c"on"), (c"xmloption", c"content")];
    defaults::for_output(&path, || guc::with(&settings, || record::populate(blank, values)))
}

fn audit_decode(call: &Call) -> Option<Datum> {
    let (blank, values) = (call.typed(0)?, call.typed(1)?);
    let Some(table) = catalog::table_of_type(blank.type_id) else {
        error!(ERRCODE_DATATYPE_MISMATCH, "the first argument must be a table's row").raise();
    };
    Some(permit::as_owner(table, || decode(blank, values)))
}

/// Opens the tables that hold a table's rows. `None` if they cannot all be read here.
fn leaves(table: Oid) -> Option<Vec<Table>> {
    let _lock = Table::read(table);
    let parts = partition::tree(table).into_iter().filter(|&part| !catalog::is_partitioned(part));
    let is_readable = |part: &Table| {
        catalog::relation_kind(part.oid()) == pg_sys::RELKIND_RELATION && !(part.is_unlogged() && process::is_standby())
    };
    parts.filter_map(Table::read_if_there).map(|part| is_readable(&part).then_some(part)).collect()
}

/// Some columns of a row as a JSON object.
///
/// # Safety
/// `value` must give values of those columns.
unsafe fn object(columns: &[Column], value: impl Fn(&Column) -> Option<Datum>) -> Vec<u8> {
    encode::whole(|out| {
        out.text.push(b'{');
        for (position, column) in columns.iter().enumerate() {
            out.text.extend((position > 0).then_some(b','));
            out.json(&column.label);
            // SAFETY: the caller's promise.
            unsafe { column.encoder.write_or_null(value(column), out) };
        }
        out.text.push(b'}');
    })
}

/// Where a row is: its table, page and offset.
type Location = (u32, u32, u16);

/// The row whose key equals that in `values`: where it is, and its key's columns or all.
fn find(table: Oid, values: Typed, is_whole: bool) -> Option<(Location, Vec<u8>)> {
    let (leaves, whole, snapshot) = (leaves(table)?, Table::read(table), Snapshot::active());
    let wanted = decode(record::blank(&whole), values);
    let field = |name: &[u8]| {
        let column = Column::all(&whole).find(|column| column.name == name)?;
        // SAFETY: it is a row of this table.
        unsafe { record::field(wanted, column.index) }
    };
    leaves.iter().find_map(|leaf| {
        let (key, mut found) = (catalog::primary_key(leaf.oid())?, None);
        let column = |&number: &i16| Column::all(leaf).find(|column| column.index == number as usize - 1);
        let columns: Vec<_> = key.columns.iter().map(column).collect::<Option<_>>()?;
        let probe = key.columns.iter().zip(&columns).map(|(&number, column)| Some((number, field(&column.name)?)));
        // SAFETY: a partition's columns have the types of its parent's. Each tuple is one of this table's.
        unsafe {
            leaf.scan_key(key.index, &probe.collect::<Option<Vec<_>>>()?, Some(&snapshot), |tuple| {
                let (Tid { block, offset }, all) =
                    (Tid::of((*tuple).t_self), is_whole.then(|| Column::all(leaf).collect::<Vec<_>>()));
                let json =
                    object(all.as_ref().unwrap_or(&columns), |column| record::attribute(leaf, tuple, column.index));
                found = Some(((leaf.oid().to_u32(), block, offset), json));
            });
        }
        found
    })
}

fn find_for_caller(call: &Call, is_whole: bool) -> Option<(Location, Vec<u8>)> {
    let (table, values) = (call.oid(0)?, call.typed(1)?);
    let may_read = permit::is_held() || catalog::may_read_all(process::current_role(), table);
    may_read.then(|| permit::as_owner(table, || find(table, values, is_whole)))?
}

fn audit_find_key(call: &Call) -> Option<Datum> {
    find_for_caller(call, false).map(|(_, key)| varlena::make(&key))
}

fn audit_find_row(call: &Call) -> Option<Datum> {
    let ((table, block, offset), row) = find_for_caller(call, true)?;
    Some(varlena::make(&[format!(r#"{{"at":[{table},{block},{offset}],"row":"#).as_bytes(), &row, b"}"].concat()))
}

/// [`leaves`], or `None` unless the caller may read every row.
fn readable_leaves(table: Oid) -> Option<Vec<Table>> {
    catalog::may_read_all(process::current_role(), table).then(|| leaves(table))?
}

fn audit_open_rows(call: &Call) -> Option<Datum> {
    let table = call.oid(0)?;
    Some(permit::as_caller(|| readable_leaves(table).is_some()).into())
}

fn audit_is_changing(call: &Call) -> Option<Datum> {
    let table = call.oid(0)?;
    let awaits_triggers =
        || partition::tree(table).into_iter().filter_map(Table::read_if_there).any(|it| it.awaits_triggers());
    let has_unstored = || Plan::of(table).is_some_and(|plan| capture::has_unstored(plan.rule.table_id));
    Some(permit::as_caller(|| awaits_triggers() || has_unstored()).into())
}

fn audit_present_rows(call: &Call) -> Option<Datum> {
    permit::as_caller(|| present_rows(call))
}

fn all_leaves(table: Oid) -> Vec<Table> {
    readable_leaves(table).unwrap_or_else(|| {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "cannot read all rows of table \"{}\"", catalog::display_name(table))
            .raise()
    })
}

fn audit_as_of(call: &Call) -> Option<Datum> {
    // For any other type, the query raises the error.
    let table = catalog::table_of_type(call.type_of(0));
    let (mut rows, mut rest) = (table.map(|table| call.rows_of(table)), None);
    let sql = "SELECT one, CASE WHEN changed IS NOT NULL THEN json_build_array(changed, columns) END
        FROM audit.past_table($1, $2)";
    spi::for_each(sql, call, |[row, unchanged]| match (row, unchanged, &mut rows) {
        (Some(row), None, Some(rows)) => rows.put_row(row),
        _ => rest = unchanged.map(Typed::json),
    });
    let (skipped, wanted) = rest?;
    add_unchanged(table?, &skipped, &wanted, &mut rows?);
    None
}

/// Adds these columns of the present rows, but for those at the `skipped` locations.
fn add_unchanged(table: Oid, skipped: &BTreeSet<Location>, wanted: &BTreeSet<String>, rows: &mut Rows) {
    let (leaves, whole) = permit::as_caller(|| (all_leaves(table), Table::read(table)));
    let snapshot = Snapshot::active();
    for leaf in leaves {
        // A partition may have its columns in another order.
        let mut sources = vec![None; whole.attributes().len()];
        for column in Column::all(&whole).filter(|it| wanted.contains(&text::to_lossless(&it.name))) {
            sources[column.index] = Column::all(&leaf).find(|it| it.name == column.name).map(|it| it.index);
        }
        let is_alike = leaf.is_heap()
            && leaf.attributes().len() == sources.len()
            && leaf.attributes().iter().all(|it| !it.atthasmissing)
            && sources.iter().enumerate().all(|(at, &source)| source == Some(at));
        let (mut values, mut blanks) = (vec![Datum::null(); sources.len()], vec![true; sources.len()]);
        // SAFETY: the slot holds a row of the partition, whose columns have the types of its parent's.
        leaf.scan_slots(&snapshot, |slot| unsafe {
            let Tid { block, offset } = Tid::of((*slot).tts_tid);
            if skipped.contains(&(leaf.oid().to_u32(), block, offset)) || (is_alike && rows.put_if_inline(slot)) {
                return;
            }
            let (datums, nulls) = slot_values(slot);
            for (at, source) in sources.iter().enumerate() {
                (values[at], blanks[at]) = source.map_or((Datum::null(), true), |it| (datums[it], nulls[it]));
            }
            rows.put_values(&mut values, &mut blanks);
        });
    }
}

fn present_rows(call: &Call) -> Option<Datum> {
    let leaves = all_leaves(call.oid(0)?);
    let (snapshot, mut put) = (Snapshot::active(), call.rows());
    for leaf in leaves {
        let columns: Vec<_> = Column::all(&leaf).collect();
        // SAFETY: the slot holds a row of the table that the columns are of.
        leaf.scan_slots(&snapshot, |slot| unsafe {
            let (datums, nulls) = slot_values(slot);
            put(&[object(&columns, |it| (!nulls[it.index]).then_some(datums[it.index])).as_slice().into()]);
        });
    }
    None
}

fn audit_encode(call: &Call) -> Option<Datum> {
    let value = call.typed(0)?;
    Some(varlena::make(&permit::as_caller(|| encode::typed(value))))
}

fn audit_find_eras(call: &Call) -> Option<Datum> {
    let eras = serde_json::to_string(&audit_rules::eras::of(call.json(0)?)).ok()?;
    Some(varlena::make(&text::from_lossless(&eras)))
}
