//! Runs SQL, for work that is set-based or rare. Capture and sealing do not use it.

use std::ffi::{c_char, c_int, c_long};

use super::{Call, Datum, Oid, Typed, catalog, context, error, output, pg_sys, text, varlena};

// Declared without pgrx's wrapper, so that an error which our SQL raises stays whole.
unsafe extern "C-unwind" {
    fn SPI_execute_with_args(
        sql: *const c_char,
        count: c_int,
        types: *mut Oid,
        values: *mut Datum,
        nulls: *const c_char,
        read_only: bool,
        limit: c_long,
    ) -> c_int;
    fn SPI_cursor_open_with_args(
        name: *const c_char,
        sql: *const c_char,
        count: c_int,
        types: *mut Oid,
        values: *mut Datum,
        nulls: *const c_char,
        read_only: bool,
        options: c_int,
    ) -> pg_sys::Portal;
    fn SPI_cursor_fetch(portal: pg_sys::Portal, forward: bool, count: c_long);
}

/// A statement and its parameters, as SPI takes them.
type Statement = (*const c_char, c_int, *mut Oid, *mut Datum, *const c_char);

/// Connects to SPI for as long as `body` runs.
fn connected<T>(sql: &str, arguments: &[(Oid, Option<Datum>)], body: impl FnOnce(Statement) -> T) -> T {
    let mut types: Vec<Oid> = arguments.iter().map(|argument| argument.0).collect();
    let mut datums: Vec<Datum> = arguments.iter().map(|argument| argument.1.unwrap_or(Datum::null())).collect();
    let nulls: Vec<c_char> =
        arguments.iter().map(|argument| if argument.1.is_some() { b' ' } else { b'n' } as c_char).collect();
    // SAFETY: the two calls are paired, and an abort disconnects too.
    unsafe {
        pg_sys::SPI_connect();
        let sql = text::palloc_c_string(sql.as_bytes());
        let result = body((sql, arguments.len() as c_int, types.as_mut_ptr(), datums.as_mut_ptr(), nulls.as_ptr()));
        pg_sys::SPI_finish();
        result
    }
}

/// Passes on an error of `step` whole, but for our own part of its context.
///
/// # Safety
/// As for [`error::pg_try`].
unsafe fn run<T>(step: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe {
        error::pg_try(step).unwrap_or_else(|| {
            context::hide_ours();
            error::unwind_stacked()
        })
    }
}

/// A value of the last result. Rows count from 0, and columns from 1.
///
/// # Safety
/// The result must have that row.
unsafe fn value(rows: &pg_sys::SPITupleTable, row: u64, column: c_int) -> Option<Typed> {
    let mut null = false;
    // SAFETY: the caller's promise.
    unsafe {
        let datum = pg_sys::SPI_getbinval(*rows.vals.add(row as usize), rows.tupdesc, column, &raw mut null);
        (!null).then(|| Typed { datum, type_id: pg_sys::SPI_gettypeid(rows.tupdesc, column) })
    }
}

/// Runs a statement, and gives `read` the first column of its first row, with its type. One that is `read_only` sees
/// what the calling query does, and any other what a new statement would.
///
/// # Safety
/// Each datum must be of the type beside it.
unsafe fn execute<T>(
    sql: &str,
    arguments: &[(Oid, Option<Datum>)],
    read_only: bool,
    read: impl FnOnce(Datum, Oid) -> T,
) -> Option<T> {
    // SAFETY: the three arrays have one length, and the result is read while SPI is connected.
    connected(sql, arguments, |(sql, count, types, datums, nulls)| unsafe {
        let status = run(|| SPI_execute_with_args(sql, count, types, datums, nulls, read_only, 0));
        if status < 0 {
            error!(ERRCODE_INTERNAL_ERROR, "audit could not run a statement: status {status}").raise();
        }
        let rows = pg_sys::SPI_tuptable.as_ref().filter(|rows| rows.numvals > 0)?;
        value(rows, 0, 1).map(|value| read(value.datum, value.type_id))
    })
}

/// Visits the rows of a query that has a call's own arguments as its parameters, and sees what the calling query does.
pub fn for_each<const N: usize>(sql: &str, call: &Call, mut visit: impl FnMut([Option<Typed>; N])) {
    let argument = |index| (call.type_of(index), call.typed(index).map(|value| value.datum));
    let arguments: Vec<_> = (0..call.count()).map(argument).collect();
    // SAFETY: the call says what each argument's type is. Each batch of rows is freed after its visits.
    connected(sql, &arguments, |(sql, count, types, datums, nulls)| unsafe {
        let portal = run(|| SPI_cursor_open_with_args(std::ptr::null(), sql, count, types, datums, nulls, true, 0));
        loop {
            run(|| SPI_cursor_fetch(portal, true, 16));
            let Some(rows) = pg_sys::SPI_tuptable.as_mut().filter(|rows| rows.numvals > 0) else { break };
            (0..rows.numvals).for_each(|row| visit(std::array::from_fn(|at| value(rows, row, at as c_int + 1))));
            pg_sys::SPI_freetuptable(rows);
        }
        pg_sys::SPI_cursor_close(portal);
    });
}

/// Runs a statement whose parameters are text, and returns its first value as text.
pub fn query(sql: &str, arguments: &[&str]) -> Option<String> {
    with_text(sql, arguments, false)
}

/// The same for a query that must see exactly what the calling one sees.
pub fn read(sql: &str, arguments: &[&str]) -> Option<String> {
    with_text(sql, arguments, true)
}

fn with_text(sql: &str, arguments: &[&str], read_only: bool) -> Option<String> {
    let arguments: Vec<_> =
        arguments.iter().map(|value| (pg_sys::TEXTOID, Some(varlena::make(&text::from_utf8(value))))).collect();
    // SAFETY: the result goes to its own type's output function.
    let print = |datum, type_id| unsafe {
        output::text(catalog::output_function(type_id), datum, |it| text::to_utf8(it).into_owned())
    };
    // SAFETY: the arguments are text.
    unsafe { execute(sql, &arguments, read_only, print) }
}

/// Runs a statement with a call's own arguments as its parameters, and returns its first value.
///
/// A domain is passed as its base type, because PL/pgSQL would run the domain's checks again.
pub fn forward(sql: &str, call: &Call) -> Option<Datum> {
    let argument = |index| (catalog::base_type(call.type_of(index)), call.typed(index).map(|value| value.datum));
    let arguments: Vec<_> = (0..call.count()).map(argument).collect();
    // SAFETY: the call says what each argument's type is.
    unsafe { execute(sql, &arguments, false, |datum, type_id| copy_out(datum, type_id)) }
}

/// The same with one of the arguments. The value must be of the type `wanted`.
pub fn forward_one(sql: &str, call: &Call, index: usize, wanted: Oid) -> Option<Datum> {
    let argument = (call.type_of(index), call.typed(index).map(|value| value.datum));
    // SAFETY: the call says what the argument's type is.
    unsafe {
        execute(sql, &[argument], false, |datum, type_id| {
            assert!(type_id == wanted, "a query gave a value of another type than was asked for");
            copy_out(datum, type_id)
        })
    }
}

/// Copies a result to memory that outlives `SPI_finish`.
///
/// # Safety
/// The datum must be of that type.
unsafe fn copy_out(datum: Datum, type_id: Oid) -> Datum {
    let layout = catalog::type_layout(type_id);
    // SAFETY: the caller's promise.
    unsafe { pg_sys::SPI_datumTransfer(datum, layout.by_value, layout.length.into()) }
}
