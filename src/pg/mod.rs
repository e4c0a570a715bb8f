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
pub mod context;
pub mod database;
pub mod ddl;
pub mod defaults;
mod error;
pub mod fmgr;
pub mod foreign;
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
pub mod routine;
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
mod wrappers;

pub(crate) use call::{Call, Rows, Typed, sql_functions};
pub use ddl::Ddl;
pub(crate) use error::{Code, Error, boundary, error, intact, quiet_panics, recover, try_data, try_within_limits};
pub use hook::Statement;
pub use local::{Finally, Local, LocalCell, LocalRefCell};
pub use lock::Lock;
pub use pgrx::pg_sys::{self, Datum, NodeTag, Oid, ffi::pg_guard_ffi_boundary as guarded};
pub use routine::Routine;
pub(crate) use table::{Row, Table, Tid, Value, slot_values, values};
pub use text::{c_bytes, palloc_c_string, take_c_string};
pub use transaction::{Scratch, Snapshot};
pub use varlena::Detoasted;
pub use version::Version;
use wrappers::wrappers;
