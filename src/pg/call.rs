//! Functions that SQL calls. They are declared by hand in `sql/`; their arguments are checked here against that
//! declaration, since a superuser can declare the same symbol with any other.

use super::{Datum, Detoasted, Oid, catalog, error, output, pg_sys, text};

/// Exports each `fn(&Call) -> Option<Datum>` for `LANGUAGE c`, under the symbol of its name. `None` is SQL's NULL.
macro_rules! sql_functions {
    ($($name:ident),*) => {$(const _: () = {
        #[unsafe(export_name = stringify!($name))]
        unsafe extern "C-unwind" fn entry(info: pgrx::pg_sys::FunctionCallInfo) -> $crate::pg::Datum {
            // SAFETY: the server passes the call that it is making.
            $crate::pg::boundary(|| unsafe { $crate::pg::call::Call::run(info, $name) })
        }
        #[unsafe(export_name = concat!("pg_finfo_", stringify!($name)))]
        extern "C" fn version() -> &'static pgrx::pg_sys::Pg_finfo_record {
            &pgrx::pg_sys::Pg_finfo_record { api_version: 1 }
        }
    };)*};
}
pub(crate) use sql_functions;

pub struct Call(pg_sys::FunctionCallInfo);

/// A datum together with its type.
#[derive(Clone, Copy)]
pub struct Typed {
    pub datum: Datum,
    pub type_id: Oid,
}

impl Typed {
    /// A `json` or `jsonb` value, with its text as [`text::to_lossless`] gives it.
    pub fn json<T: serde::de::DeserializeOwned>(self) -> T {
        // SAFETY: the function is that of the value's type.
        let json = unsafe { output::text(catalog::output_function(self.type_id), self.datum, text::to_lossless) };
        serde_json::from_str(&json).unwrap_or_else(|_| {
            error!(ERRCODE_INVALID_PARAMETER_VALUE, "a stored rule or entry lacks the form that it should have")
                .hint("Check the trail with audit_verify().")
                .raise()
        })
    }
}

/// The result of a call that returns rows of a table. It copies what it is given, values that are stored out of
/// line too: a cursor may read the result after the table has been truncated.
pub struct Rows<'a>(&'a pg_sys::ReturnSetInfo);

impl Rows<'_> {
    pub fn put_row(&mut self, row: Typed) {
        // SAFETY: the value is a row of the result's own type.
        unsafe {
            assert!(row.type_id == (*self.0.setDesc).tdtypeid, "the row has another type");
            let header = pg_sys::pg_detoast_datum(row.datum.cast_mut_ptr());
            let t_len = pgrx::varlena::varsize(header) as u32;
            let mut tuple = pg_sys::HeapTupleData { t_len, t_data: header.cast(), ..Default::default() };
            pg_sys::tuplestore_puttuple(self.0.setResult, &raw mut tuple);
            if Datum::from(header) != row.datum {
                pg_sys::pfree(header.cast());
            }
        }
    }

    /// Returns false, and adds nothing, if the row has a value out of line.
    ///
    /// # Safety
    /// The slot must hold a heap tuple that is laid out as the table's are.
    pub unsafe fn put_if_inline(&mut self, slot: *mut pg_sys::TupleTableSlot) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            let Some(tuple) = (*slot.cast::<pg_sys::HeapTupleTableSlot>()).tuple.as_mut() else { return false };
            let is_inline = u32::from((*tuple.t_data).t_infomask) & pg_sys::HEAP_HASEXTERNAL == 0;
            is_inline.then(|| pg_sys::tuplestore_puttuple(self.0.setResult, tuple)).is_some()
        }
    }

    /// It leaves memory behind in the current context.
    ///
    /// # Safety
    /// There must be a value of the right type for each of the table's columns.
    pub unsafe fn put_values(&mut self, datums: &mut [Datum], nulls: &mut [bool]) {
        // SAFETY: the caller's promise.
        unsafe {
            assert!(datums.len() == (*self.0.setDesc).natts as usize && datums.len() == nulls.len());
            let tuple = pg_sys::heap_form_tuple(self.0.setDesc, datums.as_mut_ptr(), nulls.as_mut_ptr());
            let datum = pg_sys::heap_copy_tuple_as_datum(tuple, self.0.setDesc);
            self.put_row(Typed { datum, type_id: (*self.0.setDesc).tdtypeid });
        }
    }
}

impl Call {
    /// # Safety
    /// `info` must be the call in progress.
    #[inline]
    pub unsafe fn run(info: pg_sys::FunctionCallInfo, body: fn(&Self) -> Option<Datum>) -> Datum {
        let result = body(&Self(info));
        // SAFETY: the caller's promise.
        unsafe { (*info).isnull = result.is_none() };
        result.unwrap_or(Datum::null())
    }

    fn arguments(&self) -> &[pg_sys::NullableDatum] {
        // SAFETY: a call is followed by `nargs` arguments.
        unsafe { (*self.0).args.as_slice((*self.0).nargs as usize) }
    }

    pub fn count(&self) -> usize {
        self.arguments().len()
    }

    pub fn function(&self) -> Oid {
        // SAFETY: SQL calls every function through its `flinfo`.
        unsafe { (*(*self.0).flinfo).fn_oid }
    }

    pub fn type_of(&self, index: usize) -> Oid {
        // SAFETY: as above; an index out of range gives an invalid OID.
        unsafe { pg_sys::get_fn_expr_argtype((*self.0).flinfo, index as i32) }
    }

    pub fn typed(&self, index: usize) -> Option<Typed> {
        let argument = &self.arguments()[index];
        (!argument.isnull).then(|| Typed { datum: argument.value, type_id: self.type_of(index) })
    }

    /// An argument of a type that is passed by value, widened. Bits beyond a type's own may hold anything.
    pub fn int(&self, index: usize) -> Option<i64> {
        self.typed(index).map(|Typed { datum, type_id }| match catalog::type_layout(type_id).length {
            1 => i64::from(datum.value() as i8),
            2 => i64::from(datum.value() as i16),
            4 => i64::from(datum.value() as i32),
            _ => datum.value() as i64,
        })
    }

    pub fn oid(&self, index: usize) -> Option<Oid> {
        self.int(index).map(|value| Oid::from(value as u32))
    }

    /// A `text` or `json` argument in the database's encoding.
    pub fn bytes(&self, index: usize) -> Option<Vec<u8>> {
        let argument = self.typed(index)?;
        if catalog::type_layout(argument.type_id).length != -1 {
            error!(ERRCODE_DATATYPE_MISMATCH, "argument {} must be text", index + 1).raise();
        }
        // SAFETY: its type is a varlena.
        Some(unsafe { Detoasted::packed(argument.datum) }.bytes().to_vec())
    }

    pub fn string(&self, index: usize) -> Option<String> {
        self.bytes(index).map(|bytes| text::to_utf8(&bytes).into_owned())
    }

    pub fn json<T: serde::de::DeserializeOwned>(&self, index: usize) -> Option<T> {
        self.typed(index).map(Typed::json)
    }

    /// An argument as its type prints it. The items of an array are joined by commas, and an interval is in `ms`.
    pub fn printed(&self, index: usize) -> Option<String> {
        let Typed { datum, type_id } = self.typed(index)?;
        // SAFETY: each function is that of the value's type, and `array_to_string` takes any array.
        self.interval(index).map(|micros| format!("{}ms", micros / 1000)).or_else(|| unsafe {
            let (datum, type_id) = match catalog::element_type(type_id) {
                Some(_) => {
                    let (join, comma) = (pg_sys::F_ARRAY_TO_STRING_ANYARRAY_TEXT.into(), super::varlena::make(b", "));
                    (pg_sys::OidFunctionCall2Coll(join, Oid::INVALID, datum, comma), pg_sys::TEXTOID)
                }
                None => (datum, type_id),
            };
            Some(output::text(catalog::output_function(type_id), datum, |it| text::to_utf8(it).into_owned()))
        })
    }

    /// A `text[]` argument without its nulls, as [`text::to_lossless`] gives them.
    pub fn texts(&self, index: usize) -> Option<Vec<String>> {
        let argument = self.typed(index).filter(|argument| argument.type_id == pg_sys::TEXTARRAYOID)?;
        // SAFETY: it is an array, whose items are text.
        unsafe {
            let array = Detoasted::aligned(argument.datum);
            let items = super::varlena::elements(&array).flatten();
            Some(items.map(|item| text::to_lossless(Detoasted::packed(item).bytes())).collect())
        }
    }

    /// An `interval` argument in microseconds, with a month as 30 days.
    pub fn interval(&self, index: usize) -> Option<i64> {
        let argument = self.typed(index).filter(|argument| argument.type_id == pg_sys::INTERVALOID)?;
        // SAFETY: its type is `interval`.
        let interval = unsafe { &*argument.datum.cast_mut_ptr::<pg_sys::Interval>() };
        let days = i64::from(interval.month) * 30 + i64::from(interval.day);
        Some(days.saturating_mul(86_400_000_000).saturating_add(interval.time))
    }

    fn context<T>(&self, tag: pg_sys::NodeTag) -> &T {
        // SAFETY: a call's context is null or a node, and the callers below pair each tag with its struct.
        let context =
            unsafe { (*self.0).context.as_ref().filter(|node| node.type_ == tag).map(|_| &*(*self.0).context.cast()) };
        context.unwrap_or_else(|| {
            error!(ERRCODE_E_R_I_E_TRIGGER_PROTOCOL_VIOLATED, "this function must be called as a trigger").raise()
        })
    }

    #[inline]
    pub fn trigger(&self) -> &pg_sys::TriggerData {
        self.context(pg_sys::NodeTag::T_TriggerData)
    }

    pub fn event_trigger(&self) -> &pg_sys::EventTriggerData {
        self.context(pg_sys::NodeTag::T_EventTriggerData)
    }

    /// Makes this a call that returns rows of a table.
    pub fn rows_of(&self, table: Oid) -> Rows<'_> {
        // SAFETY: the server checks that a set is wanted, and fills in the store and its descriptor.
        unsafe {
            pg_sys::InitMaterializedSRF(self.0, 0);
            let result = &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>();
            assert!(catalog::table_of_type((*result.setDesc).tdtypeid) == Some(table), "the result has another type");
            Rows(result)
        }
    }

    /// Makes this a call that returns a set, and gives the function that adds a row to it.
    pub fn rows(&self) -> impl FnMut(&[super::table::Value]) {
        // SAFETY: the server checks that a set is wanted, and fills in the store and its descriptor.
        let result = unsafe {
            let is_scalar = !pg_sys::type_is_rowtype(pg_sys::get_func_rettype(self.function()));
            pg_sys::InitMaterializedSRF(self.0, if is_scalar { pg_sys::MAT_SRF_USE_EXPECTED_DESC } else { 0 });
            &*(*self.0).resultinfo.cast::<pg_sys::ReturnSetInfo>()
        };
        // SAFETY: the tuple is made for the store's own descriptor, and the store copies it.
        move |values| unsafe {
            let tuple = super::table::form_tuple(result.setDesc, values);
            pg_sys::tuplestore_puttuple(result.setResult, tuple);
            pg_sys::pfree(tuple.cast());
        }
    }
}
