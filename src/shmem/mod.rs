//! What the server's processes share. There is none of it unless the library is preloaded.

mod caches;
mod facts;
mod signals;
mod verdicts;
mod wake;

pub use caches::{before_commit, holds, invalidate_all};
pub use facts::Fact;
pub use signals::{Eviction, NEVER, STARTING, Signals, Slot, reserve, signals};
pub use wake::{
    database_created, is_available, mark_page, shortage, transaction_ended, wake_at_commit, wake_database_at_commit,
    warn_unless_preloaded,
};
