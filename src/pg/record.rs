//! A table's row as one value.

use super::{Datum, Oid, Table, Typed, error, pg_sys};

/// A row of nulls. Unlike a NULL row, filling it in does not check the domains of columns left null.
pub fn blank(table: &Table) -> Typed {
    let width = table.attributes().len();
    // SAFETY: there is a flag for each column, so no value is read.
    unsafe {
        let layout = (*table.as_ptr()).rd_att;
        let tuple =
            pg_sys::heap_form_tuple(layout, vec![Datum::null(); width].as_mut_ptr(), vec![true; width].as_mut_ptr());
        Typed { datum: pg_sys::heap_copy_tuple_as_datum(tuple, layout), type_id: (*layout).tdtypeid }
    }
}

/// As `jsonb_populate_record`.
pub fn populate(row: Typed, values: Typed) -> Datum {
    if values.type_id != pg_sys::JSONBOID {
        error!(ERRCODE_DATATYPE_MISMATCH, "the values must be jsonb").raise();
    }
    let (function, none, mut info) =
        (pg_sys::F_JSONB_POPULATE_RECORD.into(), Oid::INVALID, pg_sys::FmgrInfo::default());
    // SAFETY: the function learns the row's type from its expression, and gives no NULL for a row that is not NULL.
    unsafe {
        let argument =
            |list, value: Typed| pg_sys::lappend(list, pg_sys::makeNullConst(value.type_id, -1, none).cast());
        let arguments = [row, values].into_iter().fold(std::ptr::null_mut(), argument);
        let form = pg_sys::CoercionForm::COERCE_EXPLICIT_CALL;
        pg_sys::fmgr_info(function, &raw mut info);
        info.fn_expr = pg_sys::makeFuncExpr(function, row.type_id, arguments, none, none, form).cast();
        pg_sys::FunctionCall2Coll(&raw mut info, none, row.datum, values.datum)
    }
}

/// Columns count from 0.
///
/// # Safety
/// `row` must be a row, and outlive the result.
pub unsafe fn field(row: Datum, column: usize) -> Option<Datum> {
    let mut null = false;
    // SAFETY: the caller's promise.
    let datum = unsafe {
        let header = pg_sys::pg_detoast_datum(row.cast_mut_ptr()).cast();
        pg_sys::GetAttributeByNum(header, column as i16 + 1, &raw mut null)
    };
    (!null).then_some(datum)
}

/// The same for a stored row.
///
/// # Safety
/// `tuple` must be one of `table`'s, and outlive the result.
pub unsafe fn attribute(table: &Table, tuple: pg_sys::HeapTuple, column: usize) -> Option<Datum> {
    let mut null = false;
    // SAFETY: the caller's promise.
    let datum = unsafe { pg_sys::heap_getattr(tuple, column as i32 + 1, (*table.as_ptr()).rd_att, &mut null) };
    (!null).then_some(datum)
}
