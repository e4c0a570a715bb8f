//! The server's configuration variables: defining ours, and changing others for a while.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pgrx::pg_sys::{self, GucAction, GucContext, GucSource, Oid};

use super::{c_bytes, palloc_c_string, wrappers};

static FILE_GENERATION: AtomicU64 = AtomicU64::new(0);
static SESSION_GENERATION: AtomicU64 = AtomicU64::new(0);

/// Changes whenever one of our variables of [`Scope::File`] does.
#[inline]
pub fn file_generation() -> u64 {
    FILE_GENERATION.load(Relaxed)
}

/// The same for [`Scope::Session`].
#[inline]
pub fn session_generation() -> u64 {
    SESSION_GENERATION.load(Relaxed)
}

/// A text variable that has no default.
pub struct Variable(UnsafeCell<*mut c_char>);

// SAFETY: only the main thread uses it.
unsafe impl Sync for Variable {}
// SAFETY: as above.
unsafe impl Send for Variable {}

/// Who may set a variable.
pub enum Scope {
    /// The config file. Nobody is shown a secret's value.
    File { secret: bool },
    /// Any session. The function gives the reason to refuse a value.
    Session(pg_sys::GucStringCheckHook),
}

/// Makes the hook for [`Scope::Session`] from a `fn(&[u8]) -> Result<(), String>`.
macro_rules! checked_by {
    ($check:expr) => {{
        unsafe extern "C-unwind" fn hook(
            value: *mut *mut std::ffi::c_char,
            _: *mut *mut std::ffi::c_void,
            _: pgrx::pg_sys::GucSource::Type,
        ) -> bool {
            // SAFETY: the server passes the proposed value.
            $crate::pg::boundary(|| $crate::pg::guc::verdict($check(unsafe { $crate::pg::text::c_bytes(*value) })))
        }
        $crate::pg::guc::Scope::Session(Some(hook))
    }};
}
pub(crate) use checked_by;

pub fn verdict(outcome: Result<(), String>) -> bool {
    // SAFETY: the server reads this message when a check fails.
    outcome.map_err(|message| unsafe { pg_sys::GUC_check_errmsg_string = palloc_c_string(message.as_bytes()) }).is_ok()
}

impl Variable {
    pub const fn new() -> Self {
        Self(UnsafeCell::new(std::ptr::null_mut()))
    }

    pub fn define(&'static self, name: &str, description: &str, scope: Scope) {
        unsafe extern "C-unwind" fn assigned<const IN_FILE: bool>(_: *const c_char, _: *mut c_void) {
            if IN_FILE { &FILE_GENERATION } else { &SESSION_GENERATION }.fetch_add(1, Relaxed);
        }
        unsafe extern "C-unwind" fn masked() -> *const c_char {
            c"[masked]".as_ptr()
        }
        let assigned = if matches!(scope, Scope::File { .. }) { assigned::<true> } else { assigned::<false> };
        let hidden = pg_sys::GUC_SUPERUSER_ONLY | pg_sys::GUC_NO_SHOW_ALL | pg_sys::GUC_NOT_IN_SAMPLE;
        let (context, flags, check, show): (_, _, _, pg_sys::GucShowHook) = match scope {
            Scope::File { secret: true } => (GucContext::PGC_SIGHUP, hidden, None, Some(masked)),
            Scope::File { secret: false } => (GucContext::PGC_SIGHUP, pg_sys::GUC_SUPERUSER_ONLY, None, None),
            Scope::Session(check) => (GucContext::PGC_USERSET, 0, check, None),
        };
        let leak = |text: &str| CString::new(text).expect("our own text has no zero byte").into_raw();
        let (name, about, value, none) = (leak(name), leak(description), self.0.get(), std::ptr::null());
        let (flags, assign) = (flags as c_int, Some(assigned));
        // SAFETY: the strings and the variable live as long as the process.
        unsafe {
            pg_sys::DefineCustomStringVariable(name, about, none, value, none, context, flags, check, assign, show)
        }
    }

    /// Its value, which is empty when it is not set.
    pub fn get(&self) -> Vec<u8> {
        // SAFETY: the server keeps it null or a C string.
        unsafe { c_bytes(*self.0.get()).to_vec() }
    }
}

wrappers! {
    exists(name: &CStr) -> bool = !pg_sys::GetConfigOption(name.as_ptr(), true, false).is_null();
    /// A variable's present value.
    get(name: &CStr) -> Vec<u8> = c_bytes(pg_sys::GetConfigOption(name.as_ptr(), true, false)).to_vec();
    /// Sets one of the server's variables for the rest of this process.
    set(name: &CStr, value: &CStr) =
        pg_sys::SetConfigOption(name.as_ptr(), value.as_ptr(), GucContext::PGC_SUSET, GucSource::PGC_S_OVERRIDE);
}

/// Runs `body` with some variables changed. An abort puts them back too.
pub fn with<T>(variables: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    let (context, source, action) = (GucContext::PGC_SUSET, GucSource::PGC_S_SESSION, GucAction::GUC_ACTION_SAVE);
    // SAFETY: this is what the server does for a function's SET clause.
    unsafe {
        let level = pg_sys::NewGUCNestLevel();
        for (name, value) in variables {
            pg_sys::set_config_option(name.as_ptr(), value.as_ptr(), context, source, action, true, 0, false);
        }
        let result = body();
        pg_sys::AtEOXact_GUC(true, level);
        result
    }
}

/// Runs `body` as another role, as a `SECURITY DEFINER` function would.
pub fn as_role<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    switch_role(role, pg_sys::SECURITY_LOCAL_USERID_CHANGE, body)
}

/// Runs `body` as another role, as `ANALYZE` would: it can leave nothing in the session to run later, and every change
/// that it makes to a variable is taken back.
pub fn restricted<T>(role: Oid, body: impl FnOnce() -> T) -> T {
    // SAFETY: this is what the server does round an index expression.
    switch_role(role, pg_sys::SECURITY_RESTRICTED_OPERATION, || unsafe {
        let level = pg_sys::NewGUCNestLevel();
        let result = body();
        pg_sys::AtEOXact_GUC(false, level);
        result
    })
}

fn switch_role<T>(role: Oid, flags: u32, body: impl FnOnce() -> T) -> T {
    let (mut before, mut context) = (Oid::INVALID, 0);
    // SAFETY: the role is put back below, or by the abort that follows an error.
    unsafe {
        pg_sys::GetUserIdAndSecContext(&raw mut before, &raw mut context);
        pg_sys::SetUserIdAndSecContext(role, context | flags as c_int);
        let result = body();
        pg_sys::SetUserIdAndSecContext(before, context);
        result
    }
}
