//! Chooses how each type is written. Arrays and rows come back here for their parts.

use audit_capture::scalar::{self, Time};
use audit_entry::json::integer;

use super::json::{self, MAX_DEPTH};
use super::printed;
use super::server::Out;
use crate::pg::{
    Datum, Detoasted, Oid, Scratch, catalog, compat, defaults, output, pg_sys, process, text, types, varlena,
};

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
    Time(Time, Oid),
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
            DATEOID => Self::Time(Time::Date, DATEOID),
            TIMESTAMPOID => Self::Time(Time::Timestamp, TIMESTAMPOID),
            TIMESTAMPTZOID => Self::Time(Time::TimestampTz, TIMESTAMPTZOID),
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
            other if types::within(other).len() > MAX_DEPTH => Self::TooDeep,
            other => {
                catalog::range_type(other).map_or_else(|| Self::Long(catalog::output_function(other)), Self::Multirange)
            }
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
                Self::Int2 => integer(out.text, (bits as i16).into()),
                Self::Int4 => integer(out.text, (bits as i32).into()),
                Self::Int8 => integer(out.text, bits as i64),
                Self::Float4 => scalar::float(output::float4(f32::from_bits(bits as u32), &mut [0; _]), out.text),
                Self::Float8 => scalar::float(output::float8(f64::from_bits(bits), &mut [0; _]), out.text),
                Self::Numeric => scalar::numeric(Detoasted::packed(datum).bytes(), out.text),
                Self::Text => out.string(Detoasted::packed(datum).bytes()),
                Self::Bytea => scalar::bytea(Detoasted::packed(datum).bytes(), out),
                Self::Bits => scalar::bits(Detoasted::packed(datum).bytes(), out),
                Self::Uuid => scalar::uuid(&*datum.cast_mut_ptr(), out.text),
                Self::Time(kind, type_id) => {
                    let value = if kind == Time::Date { (bits as i32).into() } else { bits as i64 };
                    scalar::time(value, kind, out.text, |text| text.extend(output::time(value, type_id, &mut [0; _])));
                }
                Self::Json => json::normalize(Detoasted::packed(datum).bytes(), out),
                Self::Jsonb => json::jsonb(datum, out),
                Self::Array => array(datum, out),
                Self::Row => row(datum, out),
                Self::Styled(function) => output::with_default_styles(|| printed::short(function, datum, out)),
                Self::Named(function) => {
                    defaults::for_output(c"public, pg_temp", || printed::short(function, datum, out))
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

/// Runs `write` some levels further in, if there is room for that. `stored` is the value that it would write.
fn descend(levels: usize, stored: &[u8], out: &mut Out, write: impl FnOnce(&mut Out)) {
    if out.depth + levels > MAX_DEPTH || process::is_stack_full() {
        return out.withhold(stored);
    }
    out.depth += levels;
    write(out);
    out.depth -= levels;
}

unsafe fn array(datum: Datum, out: &mut Out) {
    // SAFETY: the caller passes an array. Its header is followed by the length of each dimension, and names the type
    // of its elements.
    unsafe {
        let array = Detoasted::aligned(datum);
        let header = array.as_ptr::<pg_sys::ArrayType>();
        let lengths = std::slice::from_raw_parts(header.add(1).cast::<i32>(), (*header).ndim as usize);
        if lengths.is_empty() || lengths.contains(&0) {
            return out.text.extend_from_slice(b"[]");
        }
        let encoder = Encoder::of((*header).elemtype);
        let mut elements = varlena::elements(&array);
        let mut element = |out: &mut Out| {
            let _scratch = encoder.allocates().then(Scratch::enter);
            encoder.write_or_null(elements.next().flatten(), out);
        };
        descend(lengths.len(), array.bytes(), out, |out| dimension(lengths, out, &mut element));
    }
}

fn dimension(lengths: &[i32], out: &mut Out, element: &mut impl FnMut(&mut Out)) {
    let Some((&length, inner)) = lengths.split_first() else { return element(out) };
    for position in 0..length {
        process::check_for_interrupts();
        out.text.push(if position == 0 { b'[' } else { b',' });
        dimension(inner, out, element);
        out.drain_if_full();
    }
    out.text.push(b']');
}

unsafe fn row(datum: Datum, out: &mut Out) {
    // SAFETY: the caller passes a row.
    unsafe {
        let whole = Detoasted::aligned(datum);
        descend(1, whole.bytes(), out, |out| fields(&whole, out));
    }
}

unsafe fn fields(whole: &Detoasted, out: &mut Out) {
    // SAFETY: the caller passes a row, whose header names its type. Each field is written by its own type.
    unsafe {
        let header = whole.as_ptr::<pg_sys::HeapTupleHeaderData>();
        let identity = (*header).t_choice.t_datum;
        let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(identity.datum_typeid, identity.datum_typmod);
        let attributes = compat::attributes(descriptor);
        let mut tuple =
            pg_sys::HeapTupleData { t_len: whole.bytes().len() as u32 + 4, t_data: header, ..Default::default() };
        let (mut datums, mut nulls) = (vec![Datum::null(); attributes.len()], vec![false; attributes.len()]);
        pg_sys::heap_deform_tuple(&raw mut tuple, descriptor, datums.as_mut_ptr(), nulls.as_mut_ptr());
        out.text.push(b'{');
        let live = attributes.iter().enumerate().filter(|(_, it)| !it.attisdropped);
        for (position, (index, attribute)) in live.enumerate() {
            out.text.extend((position > 0).then_some(b','));
            out.string(text::c_bytes(attribute.attname.data.as_ptr()));
            out.text.push(b':');
            Encoder::of(attribute.atttypid).write_or_null((!nulls[index]).then_some(datums[index]), out);
            out.drain_if_full();
        }
        out.text.push(b'}');
        pg_sys::FreeTupleDesc(descriptor);
    }
}
