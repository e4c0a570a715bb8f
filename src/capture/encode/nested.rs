//! Values that hold others: JSON, arrays and rows.

use pgrx::pg_sys;

use super::{Encoder, Out};
use crate::pg::jsonb::{self, Token};
use crate::pg::transaction::Scratch;
use crate::pg::varlena::{self, Detoasted};
use crate::pg::{Datum, compat, process, text};

/// Reading anything deeper back as `jsonb` could run out of stack. Such JSON is recorded as a string, and such arrays
/// and rows as a stand-in.
pub const MAX_DEPTH: usize = 1000;

/// The longest `json` that is parsed. Anything longer is past the greatest `max_entry_bytes`, and could need an
/// allocation that the server refuses.
const MAX_PARSED_BYTES: usize = 128 << 20;

/// The most items that an entry's JSON may have, well below what `jsonb` can be built from.
pub const MAX_ITEMS: usize = 8_000_000;

/// How many items the arrays and objects in JSON text have. Errs on the high side.
pub fn items(json: &[u8]) -> usize {
    if json.starts_with(b"\"") { 0 } else { memchr::memchr3_iter(b',', b'[', b'{', json).count() }
}

/// JSON text in the form that `jsonb` gives it, or else as a string.
pub fn json(text: &[u8], out: &mut Out) {
    let is_too_large = text.len() > MAX_PARSED_BYTES || (text.len() > MAX_ITEMS && items(text) > MAX_ITEMS);
    match if is_too_large { None } else { jsonb::parse(text) } {
        // SAFETY: it is a `jsonb`.
        Some(datum) => unsafe { jsonb(datum, out) },
        None => out.string(text),
    }
}

pub unsafe fn jsonb(datum: Datum, out: &mut Out) {
    // SAFETY: the caller passes a `jsonb`.
    unsafe {
        let whole = Detoasted::aligned(datum);
        if jsonb::is_deeper(&whole, MAX_DEPTH - out.depth) {
            out.quoted(|out| tokens(&whole, out))
        } else {
            tokens(&whole, out)
        }
    }
}

unsafe fn tokens(whole: &Detoasted, out: &mut Out) {
    let mut follows = false;
    let write = |token: Token| {
        if follows && !matches!(token, Token::Close(_)) {
            out.text.push(b',');
        }
        follows = !matches!(token, Token::Open(_) | Token::Key(_));
        match token {
            Token::Open(bracket) | Token::Close(bracket) => out.text.push(bracket),
            Token::Key(name) => {
                out.string(name);
                out.text.push(b':');
            }
            Token::String(string) => out.string(string),
            // SAFETY: it is a `numeric`.
            Token::Numeric(number) => unsafe { Encoder::Numeric.write(number, out) },
            Token::Word(word) => out.text.extend_from_slice(word),
        }
        out.relieve();
    };
    // SAFETY: the caller passes a `jsonb`.
    unsafe { jsonb::walk(whole, write) };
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

pub unsafe fn array(datum: Datum, out: &mut Out) {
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
        out.relieve();
    }
    out.text.push(b']');
}

pub unsafe fn row(datum: Datum, out: &mut Out) {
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
        for (position, (index, attribute)) in
            attributes.iter().enumerate().filter(|(_, it)| !it.attisdropped).enumerate()
        {
            out.text.extend((position > 0).then_some(b','));
            out.string(text::c_bytes(attribute.attname.data.as_ptr()));
            out.text.push(b':');
            Encoder::of(attribute.atttypid).write_or_null((!nulls[index]).then_some(datums[index]), out);
            out.relieve();
        }
        out.text.push(b'}');
        pg_sys::FreeTupleDesc(descriptor);
    }
}
