//! The trail as the database stores it. Text is in the database's encoding, and a time is a `timestamptz`.

mod chain;
mod entry;
pub mod index;
pub mod lifecycle;
mod pack;
pub mod segment;
pub mod verify;

pub use chain::{Chain, Head, Sink};
pub use entry::{Author, Change, Columns, Encoding, Origin, Stored, Utf8};
pub use pack::Packer;

use audit_entry::time::SERVER_EPOCH;

/// The clock as the server stores a `timestamptz`.
#[inline]
pub fn now() -> i64 {
    std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64 - SERVER_EPOCH
}
