//! Takes our own SQL out of an error's CONTEXT. The lines of the user's code stay, both above ours and below it.

use std::ffi::c_char;

use pgrx::pg_sys::{self, ErrorData};

use super::{c_bytes, error};

// Declared without pgrx's wrapper, which would catch the error that is being handled.
unsafe extern "C-unwind" {
    fn CopyErrorData() -> *mut ErrorData;
    fn FlushErrorState();
    fn GetErrorContextStack() -> *mut c_char;
    fn MemoryContextStrdup(context: pg_sys::MemoryContext, text: *const c_char) -> *mut c_char;
    fn ReThrowError(data: *mut ErrorData);
}

/// How many bytes at the start of `lines` to keep: all up to the last line of a user's PL function. The very
/// last line is ours, whatever its name.
fn users_part(lines: &[u8]) -> usize {
    let has = |line: &[u8], part: &[u8]| line.windows(part.len()).any(|it| it == part);
    let lines: Vec<_> = lines.split_inclusive(|&byte| byte == b'\n').collect();
    let last = lines.iter().rev().skip(1).skip_while(|line| !has(line, b"PL/") || has(line, b" audit."));
    last.map(|line| line.len()).sum()
}

/// Rewrites the error on the server's stack, and leaves it there.
///
/// # Safety
/// An error must just have been caught, on its way out of one of our own statements or functions.
pub unsafe fn hide_ours() {
    // SAFETY: this is `PG_CATCH`. The copy lasts until the rollback, and its context is shortened in place. If a step
    // fails, its own error is on the stack instead.
    unsafe {
        error::pg_try(|| {
            pg_sys::CurrentMemoryContext = pg_sys::CurTransactionContext;
            let data = CopyErrorData();
            FlushErrorState();
            let (context, outer) = ((*data).context, c_bytes(GetErrorContextStack()));
            if let Some(inner) = c_bytes(context).strip_suffix(outer).filter(|inner| !inner.is_empty()) {
                let kept = users_part(inner);
                let length = if outer.is_empty() { kept.saturating_sub(1) } else { kept + outer.len() };
                context.add(kept).copy_from(outer.as_ptr().cast(), outer.len());
                context.add(length).write(0);
                (*data).context = if length == 0 { std::ptr::null_mut() } else { context };
                if kept == 0 {
                    ((*data).internalquery, (*data).internalpos) = (std::ptr::null_mut(), 0);
                }
            }
            // `ReThrowError` does not copy these, and a subscriber rolls back before it reports the error.
            let ErrorData { filename, funcname, domain, context_domain, message_id, .. } = &mut *data;
            for text in [filename, funcname, domain, context_domain, message_id].into_iter().filter(|it| !it.is_null())
            {
                *text = MemoryContextStrdup(pg_sys::ErrorContext, *text);
            }
            ReThrowError(data);
        });
    }
}
