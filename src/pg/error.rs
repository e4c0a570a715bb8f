//! Errors across the border between C and Rust.
//!
//! pgrx turns a server error into an unwind that carries a copy, which has lost the constraint name, any custom
//! SQLSTATE and any bytes that are not UTF-8. Where that matters, [`intact`] unwinds with the original left on the
//! server's error stack, and [`boundary`] throws it again.

use std::any::Any;
use std::ffi::c_char;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

pub use pgrx::PgSqlErrorCode as Code;
use pgrx::pg_sys::{self, panic::CaughtError};

use super::text;

/// A message in the server's style. Its text is UTF-8, and is converted when it is reported.
pub struct Error {
    code: Code,
    pub message: String,
    detail: Option<String>,
    hint: Option<String>,
}

// Declared without pgrx's wrapper, which would catch the very error that these throw.
unsafe extern "C-unwind" {
    fn pg_re_throw() -> !;
    fn ThrowErrorData(data: *mut pg_sys::ErrorData);
}

/// An [`Error`] with the SQLSTATE of that name, and a message as for `format!`.
macro_rules! error {
    ($code:ident, $($message:tt)+) => { $crate::pg::Error::new($crate::pg::Code::$code, format!($($message)+)) };
}
pub(crate) use error;

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), detail: None, hint: None }
    }

    pub fn detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    pub fn hint(self, hint: impl Into<String>) -> Self {
        Self { hint: Some(hint.into()), ..self }
    }

    pub fn raise(self) -> ! {
        resume_unwind(Box::new(self))
    }

    pub fn warn(self) {
        self.report(pg_sys::WARNING);
    }

    /// Writes it to the server's log alone.
    pub fn log(self) {
        self.report(pg_sys::LOG_SERVER_ONLY);
    }

    fn report(self, level: u32) {
        let mut data = self.into_data(level);
        // SAFETY: `data` is complete, and the server copies its strings.
        unsafe { pg_sys::ThrowErrorData(&raw mut data) }
    }

    fn into_data(self, level: u32) -> pg_sys::ErrorData {
        let string = |value: Option<String>| -> *mut c_char {
            value.map_or(std::ptr::null_mut(), |value| text::palloc_c_string(&text::from_utf8(&value)))
        };
        pg_sys::ErrorData {
            elevel: level as i32,
            sqlerrcode: self.code as i32,
            filename: c"audit".as_ptr(),
            funcname: c"audit".as_ptr(),
            message: string(Some(self.message)),
            detail: string(self.detail),
            hint: string(self.hint),
            ..Default::default()
        }
    }
}

/// The payload of an unwind whose error is still on the server's stack.
struct OnStack;

/// Calls the server so that its error, if any, reaches the client unchanged.
///
/// # Safety
/// `call` must only call server functions that pgrx has not wrapped, and own nothing that needs dropping.
pub unsafe fn intact<T>(call: impl FnOnce() -> T) -> T {
    // SAFETY: the caller's promise.
    unsafe { pg_try(call) }.unwrap_or_else(|| unwind_stacked())
}

/// Unwinds for the error that is on the server's stack.
pub(super) fn unwind_stacked() -> ! {
    resume_unwind(Box::new(OnStack))
}

/// Gives `None` if `call` raises an error, which then stays on the server's stack.
///
/// # Safety
/// As for [`intact`].
#[inline]
pub(super) unsafe fn pg_try<T>(call: impl FnOnce() -> T) -> Option<T> {
    let mut result = None;
    // SAFETY: this is `PG_TRY`, and the caller's promise makes it sound to jump over `call`.
    unsafe {
        let outer = (pg_sys::PG_exception_stack, pg_sys::error_context_stack, pg_sys::CurrentMemoryContext);
        let jumped = cee_scape::call_with_sigsetjmp(false, |buffer| {
            pg_sys::PG_exception_stack = std::ptr::from_ref(buffer).cast_mut().cast();
            result = Some(call());
            0
        });
        (pg_sys::PG_exception_stack, pg_sys::error_context_stack) = (outer.0, outer.1);
        if jumped != 0 {
            pg_sys::CurrentMemoryContext = outer.2;
        }
    }
    result
}

/// Keeps a server error, which unwinds as a panic, from being printed as one. A real panic's text may quote row
/// data, so only its place is logged.
pub fn quiet_panics() {
    std::panic::set_hook(Box::new(|panic| {
        if let Some(place) = panic.location().filter(|_| !panic.payload().is::<CaughtError>()) {
            eprintln!("audit panicked at {place}");
        }
    }));
}

/// Turns a caught unwind into an [`Error`]. `None` if the error is still on the server's stack.
fn classify(payload: Box<dyn Any + Send>) -> Option<Error> {
    let payload = match payload.downcast::<Error>() {
        Ok(error) => return Some(*error),
        Err(payload) if payload.is::<OnStack>() => return None,
        Err(payload) => payload,
    };
    if let Some(CaughtError::PostgresError(report)) = payload.downcast_ref() {
        let (detail, hint) = (report.detail().map(Into::into), report.hint().map(Into::into));
        return Some(Error { code: report.sql_error_code(), message: report.message().into(), detail, hint });
    }
    let cause = payload.downcast_ref::<&str>().unwrap_or(&"see the server's log");
    Some(Error::new(Code::ERRCODE_INTERNAL_ERROR, format!("audit failed: {cause}")))
}

/// Runs Rust code for the server. Every function that the server calls consists of calls to this one, with nothing
/// in its own frame that needs dropping, because an error leaves through `longjmp`.
#[inline]
pub fn boundary<T>(body: impl FnOnce() -> T) -> T {
    match catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => result,
        Err(payload) => throw(payload),
    }
}

#[cold]
fn throw(payload: Box<dyn Any + Send>) -> ! {
    let data = catch_unwind(AssertUnwindSafe(|| classify(payload).map(|error| error.into_data(pg_sys::PGERROR))));
    let data = data.unwrap_or_else(|_| {
        let (elevel, sqlerrcode) = (pg_sys::PGERROR as i32, Code::ERRCODE_OUT_OF_MEMORY as i32);
        let message = c"audit could not report an error".as_ptr().cast_mut();
        Some(pg_sys::ErrorData { elevel, sqlerrcode, message, ..Default::default() })
    });
    // SAFETY: all that needed dropping has been dropped. Without `data`, a server error is on the stack.
    unsafe {
        if let Some(mut data) = data {
            ThrowErrorData(&raw mut data);
        }
        pg_re_throw()
    }
}

/// Runs a worker's step. On an error it aborts the transaction and returns the message, so the worker lives on.
pub fn recover<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    // SAFETY: this is the recovery that a server process does at its top level.
    catch_unwind(AssertUnwindSafe(body)).map_err(|payload| unsafe {
        pg_sys::CurrentMemoryContext = pg_sys::TopMemoryContext;
        let message = classify(payload).map(|error| error.message).unwrap_or_else(|| {
            let data = pg_sys::CopyErrorData();
            let message = String::from_utf8_lossy(text::c_bytes((*data).message)).into_owned();
            pg_sys::FreeErrorData(data);
            message
        });
        pg_sys::FlushErrorState();
        pg_sys::AbortOutOfAnyTransaction();
        pg_sys::CurrentMemoryContext = pg_sys::TopMemoryContext;
        message
    })
}

/// Runs a parser of the server's, and gives `None` if it rejects its input. With no subtransaction to clean up after
/// it, `body` must hold nothing but memory. Other errors, such as a cancel, pass.
pub fn try_data<T>(body: impl FnOnce() -> T) -> Option<T> {
    let class = |code: Code| code as i32 & 0xfff;
    let of_input =
        [Code::ERRCODE_DATA_EXCEPTION, Code::ERRCODE_FEATURE_NOT_SUPPORTED, Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED];
    catch_if(body, |code, _| of_input.map(class).contains(&class(code)))
}

/// The same for a function that may need more memory than the server allocates, or more stack.
pub fn try_within_limits<T>(body: impl FnOnce() -> T) -> Option<T> {
    // The allocator's refusal has no code of its own, and is never translated.
    catch_if(body, |code, message| {
        matches!(code, Code::ERRCODE_PROGRAM_LIMIT_EXCEEDED | Code::ERRCODE_STATEMENT_TOO_COMPLEX)
            || message.starts_with("invalid memory alloc request size")
    })
}

fn catch_if<T>(body: impl FnOnce() -> T, is_expected: impl FnOnce(Code, &str) -> bool) -> Option<T> {
    let payload = match catch_unwind(AssertUnwindSafe(body)) {
        Ok(result) => return Some(result),
        Err(payload) => payload,
    };
    match payload.downcast_ref() {
        Some(CaughtError::PostgresError(report)) if is_expected(report.sql_error_code(), report.message()) => None,
        _ => resume_unwind(payload),
    }
}
