//! Reads `jsonb` as a stream of tokens, which takes no stack however deep it nests.

use pgrx::pg_sys::{self, Datum, JsonbIteratorToken as Step, jbvType};

use super::{Detoasted, catalog, process, try_data};

pub enum Token<'a> {
    /// `[` or `{`.
    Open(u8),
    /// `]` or `}`.
    Close(u8),
    Key(&'a [u8]),
    String(&'a [u8]),
    Numeric(Datum),
    /// `true`, `false` or `null`.
    Word(&'static [u8]),
}

/// JSON text as `jsonb`, unless that cannot hold it.
pub fn parse(text: &[u8]) -> Option<Datum> {
    try_data(|| catalog::input(pg_sys::JSONBOID, -1, text))
}

/// Whether arrays and objects nest more than `limit` deep.
///
/// # Safety
/// As for [`walk`].
pub unsafe fn is_deeper(whole: &Detoasted, limit: usize) -> bool {
    // Each nested container has an aligned `JEntry` word of this type. Counting those spares most values a walk.
    let is_container =
        |word: &&[u8; 4]| u32::from_ne_bytes(**word) & pg_sys::JENTRY_TYPEMASK == pg_sys::JENTRY_ISCONTAINER;
    let words = whole.bytes().as_chunks().0;
    if words.len() < limit || words.iter().filter(is_container).count() < limit {
        return false;
    }
    let (mut depth, mut deepest) = (0, 0);
    let measure = |token: Token| match token {
        Token::Open(_) => (depth, deepest) = (depth + 1, deepest.max(depth + 1)),
        Token::Close(_) => depth -= 1,
        _ => {}
    };
    // SAFETY: the caller's promise.
    unsafe { walk(whole, measure) };
    deepest > limit
}

/// # Safety
/// `whole` must be a `jsonb`, read with [`Detoasted::aligned`].
pub unsafe fn walk(whole: &Detoasted, mut visit: impl FnMut(Token)) {
    // SAFETY: the caller's promise. Each member of the union is read only under its own tag.
    unsafe {
        let root = &raw mut (*whole.as_ptr::<pg_sys::Jsonb>()).root;
        // A lone scalar is stored as an array of one.
        let is_scalar = (*root).header & pg_sys::JB_FSCALAR != 0;
        let mut iterator = pg_sys::JsonbIteratorInit(root);
        let mut value = pg_sys::JsonbValue::default();
        loop {
            process::check_for_interrupts();
            let step = pg_sys::JsonbIteratorNext(&raw mut iterator, &raw mut value, false);
            let string = || std::slice::from_raw_parts(value.val.string.val.cast(), value.val.string.len as usize);
            visit(match (step, value.type_) {
                (Step::WJB_DONE, _) => return,
                (Step::WJB_BEGIN_ARRAY | Step::WJB_END_ARRAY, _) if is_scalar => continue,
                (Step::WJB_BEGIN_ARRAY, _) => Token::Open(b'['),
                (Step::WJB_END_ARRAY, _) => Token::Close(b']'),
                (Step::WJB_BEGIN_OBJECT, _) => Token::Open(b'{'),
                (Step::WJB_END_OBJECT, _) => Token::Close(b'}'),
                (Step::WJB_KEY, _) => Token::Key(string()),
                (_, jbvType::jbvString) => Token::String(string()),
                (_, jbvType::jbvNumeric) => Token::Numeric(value.val.numeric.into()),
                (_, jbvType::jbvBool) => Token::Word(if value.val.boolean { b"true" } else { b"false" }),
                _ => Token::Word(b"null"),
            });
        }
    }
}
