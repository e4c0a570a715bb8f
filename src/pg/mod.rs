//! Wrappers round the server's C interface.
//!
//! Two facts make most of the extension's unsafe code sound, and its `SAFETY` comments take them as read. Only the
//! process's main thread runs it: couriers run code from `audit-backends`, which cannot reach the server. And it is
//! entered only through [`boundary`], so a server error unwinds Rust's frames instead of jumping over them.

pub mod background;
mod bare;
pub mod call;
pub mod catalog;
pub mod compat;
pub mod conf;
pub mod ddl;
pub mod defaults;
mod error;
pub mod fmgr;
pub mod guc;
pub mod hook;
pub mod isolation;
pub mod jsonb;
mod local;
pub mod lock;
pub mod multirange;
pub mod object;
pub mod output;
pub mod partition;
pub mod process;
pub mod record;
pub mod shared;
pub mod sort;
pub mod spi;
pub mod table;
pub mod text;
pub mod transaction;
pub mod trigger;
pub mod types;
pub mod varlena;
pub mod version;
pub mod wal;

pub use error::{Error, boundary, intact, quiet_panics, recover, try_data, try_within_limits};
pub use local::Local;
pub use pgrx::PgSqlErrorCode as Code;
pub use pgrx::pg_sys::{Datum, Oid};

/// Microseconds from 1970, where an entry counts from, to 2000, where the server does.
pub const EPOCH_OFFSET: i64 = 946_684_800_000_000;

/// The clock as the server stores a `timestamptz`.
pub fn now() -> i64 {
    let since_1970 = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    since_1970.as_micros() as i64 - EPOCH_OFFSET
}

/// A server `timestamptz` as an entry counts time. It wraps, so that a damaged value still differs from all others.
pub const fn unix_micros(timestamp: i64) -> i64 {
    timestamp.wrapping_add(EPOCH_OFFSET)
}

/// Runs a closure when dropped, also while an error unwinds. The closure must not raise.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

/// Bytes from the server's source of secure randomness.
pub fn random_bytes(buffer: &mut [u8]) {
    // SAFETY: the pointer and length describe `buffer`.
    if !unsafe { pgrx::pg_sys::pg_strong_random(buffer.as_mut_ptr().cast(), buffer.len()) } {
        Error::new(Code::ERRCODE_INTERNAL_ERROR, "could not generate random bytes").raise();
    }
}
