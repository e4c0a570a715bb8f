//! Values that are recorded as the string that the server prints.

use audit_capture::StandIn;

use super::server::Out;
use crate::pg::{Datum, Detoasted, Oid, catalog, multirange, output, text, transaction, try_within_limits};

pub unsafe fn short(function: Oid, datum: Datum, out: &mut Out) {
    // SAFETY: the function is that of the datum's type.
    unsafe { output::text(function, datum, |text| out.string(text)) }
}

pub unsafe fn long(function: Oid, datum: Datum, out: &mut Out) {
    // SAFETY: the caller passes a varlena, and its type's function.
    unsafe { print(function, datum, out, |out, text| out.string(text)) }
}

/// The server prints no text of over 1 GB. Such a value has a stand-in that is made from its stored bytes.
unsafe fn print(function: Oid, datum: Datum, out: &mut Out, write: fn(&mut Out, &[u8])) {
    // SAFETY: as for `long`.
    unsafe {
        if try_within_limits(|| output::text(function, datum, |text| write(out, text))).is_none() {
            out.json(&StandIn::of(Detoasted::packed(datum).bytes()));
        }
    }
}

/// A multirange, one range at a time.
pub unsafe fn ranges(range_type: Oid, datum: Datum, out: &mut Out) {
    let function = catalog::output_function(range_type);
    out.quoted(|out| {
        out.text.push(b'{');
        // SAFETY: the caller passes a multirange of this type of range.
        unsafe {
            for (position, &range) in multirange::ranges(range_type, datum).iter().enumerate() {
                let _scratch = transaction::Scratch::enter();
                out.text.extend((position > 0).then_some(b','));
                print(function, range, out, |out, range| text::escape_invalid(range, |piece| out.json(piece)));
                out.drain_if_full();
            }
        }
        out.text.push(b'}');
    });
}
