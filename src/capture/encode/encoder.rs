//! Writes a datum as compact JSON that means what `to_jsonb` gives under UTC and default output settings.
//!
//! No user-defined cast runs, and no value makes it fail. The text is in the database's encoding.

mod nested;
mod out;
mod printed;
mod scalar;

use audit_entry::json;
use pgrx::pg_sys;

pub use self::nested::{MAX_ITEMS, items, json as normalize};
pub use self::out::{Out, StandIn, within};
use crate::permit;
use crate::pg::call::{Typed, sql_function};
use crate::pg::varlena::{self, Detoasted};
use crate::pg::{Code, Datum, Error, Oid, catalog, multirange, output, types};

/// Past this, a key's column is recorded as its stand-in. No setting moves it, so a record always has the same `res_id`.
const MAX_KEY_BYTES: usize = 1 << 20;

/// The longest text of a value that has to be whole. `jsonb` holds no longer string.
const MAX_WHOLE_BYTES: usize = 256 << 20;

/// How one type is written.
#[derive(Clone, Copy, PartialEq)]
pub enum Encoder {
    Bool,
    Int2,
    Int4,
    Int8,
    Float4,
    Float8,
    Numeric,
    Text,
    Bytea,
    Bits,
    Uuid,
    Time(Oid),
    Json,
    Jsonb,
    Array,
    Row,
    /// As a string, by its output function.
    Styled(Oid),
    /// The same, where that function also reads `search_path` or `lc_monetary`.
    Named(Oid),
    /// As a string, by the output function of a type whose values have any length.
    Long(Oid),
    /// With the type of its ranges.
    Multirange(Oid),
    /// As a stand-in: the server's output function does not check the stack at each level of such a type.
    TooDeep,
}

impl Encoder {
    pub fn of(type_id: Oid) -> Self {
        use pg_sys::*;
        match catalog::base_type(type_id) {
            BOOLOID => Self::Bool,
            INT2OID => Self::Int2,
            INT4OID => Self::Int4,
            INT8OID => Self::Int8,
            FLOAT4OID => Self::Float4,
            FLOAT8OID => Self::Float8,
            NUMERICOID => Self::Numeric,
            TEXTOID | VARCHAROID | BPCHAROID => Self::Text,
            BYTEAOID => Self::Bytea,
            BITOID | VARBITOID => Self::Bits,
            UUIDOID => Self::Uuid,
            time @ (DATEOID | TIMESTAMPOID | TIMESTAMPTZOID) => Self::Time(time),
            JSONOID => Self::Json,
            JSONBOID => Self::Jsonb,
            ANYARRAYOID | RECORDARRAYOID => Self::Array,
            named @ (MONEYOID | REGCLASSOID | REGCOLLATIONOID | REGCONFIGOID | REGDICTIONARYOID | REGOPEROID
            | REGOPERATOROID | REGPROCOID | REGPROCEDUREOID | REGTYPEOID) => {
                Self::Named(catalog::output_function(named))
            }
            other if catalog::element_type(other).is_some() => Self::Array,
            other if catalog::is_row_type(other) => Self::Row,
            other if !catalog::is_varlena(other) => Self::Styled(catalog::output_function(other)),
            other if types::within(other).len() > nested::MAX_DEPTH => Self::TooDeep,
            other => multirange::range_type(other)
                .map_or_else(|| Self::Long(catalog::output_function(other)), Self::Multirange),
        }
    }

    /// # Safety
    /// `datum` must be a value of the type that this was made for.
    #[inline]
    pub unsafe fn write(self, datum: Datum, out: &mut Out) {
        // The bits beyond a type's own may hold anything.
        let bits = datum.value() as u64;
        // SAFETY: the caller's promise.
        unsafe {
            match self {
                Self::Bool => out.text.extend_from_slice(if bits as u8 != 0 { b"true" } else { b"false" }),
                Self::Int2 => json::integer(out.text, (bits as i16).into()),
                Self::Int4 => json::integer(out.text, (bits as i32).into()),
                Self::Int8 => json::integer(out.text, bits as i64),
                Self::Float4 => scalar::float(output::float4(f32::from_bits(bits as u32), &mut [0; _]), out.text),
                Self::Float8 => scalar::float(output::float8(f64::from_bits(bits), &mut [0; _]), out.text),
                Self::Numeric => scalar::numeric(Detoasted::packed(datum).bytes(), out.text),
                Self::Text => out.string(Detoasted::packed(datum).bytes()),
                Self::Bytea => scalar::bytea(Detoasted::packed(datum).bytes(), out),
                Self::Bits => scalar::bits(Detoasted::packed(datum).bytes(), out),
                Self::Uuid => scalar::uuid(&*datum.cast_mut_ptr(), out.text),
                Self::Time(date @ pg_sys::DATEOID) => scalar::time((bits as i32).into(), date, out.text),
                Self::Time(type_id) => scalar::time(bits as i64, type_id, out.text),
                Self::Json => nested::json(Detoasted::packed(datum).bytes(), out),
                Self::Jsonb => nested::jsonb(datum, out),
                Self::Array => nested::array(datum, out),
                Self::Row => nested::row(datum, out),
                Self::Styled(function) => output::with_default_styles(|| printed::short(function, datum, out)),
                Self::Named(function) => {
                    output::with_defaults(c"public, pg_temp", || printed::short(function, datum, out))
                }
                Self::Long(function) => output::with_default_styles(|| printed::long(function, datum, out)),
                Self::Multirange(range) => output::with_default_styles(|| printed::ranges(range, datum, out)),
                Self::TooDeep => out.withhold(Detoasted::packed(datum).bytes()),
            }
        }
    }

    /// Whether writing a value may leave some of the server's memory in use.
    const fn allocates(self) -> bool {
        matches!(self, Self::Json | Self::Jsonb | Self::Array | Self::Row | Self::Long(_) | Self::Multirange(_))
    }

    /// # Safety
    /// As for [`Self::write`].
    #[inline]
    pub unsafe fn write_or_null(self, datum: Option<Datum>, out: &mut Out) {
        match datum {
            // SAFETY: the caller's promise.
            Some(datum) => unsafe { self.write(datum, out) },
            None => out.text.extend_from_slice(b"null"),
        }
    }
}

/// Adds one column of a key.
#[inline]
pub fn key_part(text: &mut Vec<u8>, write: impl FnOnce(&mut Out)) {
    within(MAX_KEY_BYTES, text, write);
}

/// An argument of any type, or its stand-in if it is longer than `limit`.
pub fn typed_within(limit: usize, value: Typed) -> Vec<u8> {
    let mut text = Vec::new();
    // SAFETY: the datum is of the type beside it.
    within(limit, &mut text, |out| unsafe { Encoder::of(value.type_id).write(value.datum, out) });
    text
}

/// All that `write` gives, or an error. It is not for the values of a write, which must not fail.
pub fn whole(write: impl FnOnce(&mut Out)) -> Vec<u8> {
    let mut refuse = |_: &[u8]| {
        Error::new(Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED, "a value is too large for audit to read as JSON")
            .detail(format!("Its text is longer than {} MB, or it is nested too deeply.", MAX_WHOLE_BYTES >> 20))
            .hint("Work on that value with ordinary SQL.")
            .raise()
    };
    let mut text = Vec::new();
    Out::fill(&mut text, MAX_WHOLE_BYTES, &mut refuse, write);
    text
}

/// The [`whole`] of an argument of any type.
pub fn typed(value: Typed) -> Vec<u8> {
    // SAFETY: the datum is of the type beside it.
    whole(|out| unsafe { Encoder::of(value.type_id).write(value.datum, out) })
}

sql_function! {
    fn audit_encode(call) {
        let value = call.typed(0)?;
        Some(varlena::make(&permit::as_caller(|| typed(value))))
    }
}
