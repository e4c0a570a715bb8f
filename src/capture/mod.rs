//! Capture: what runs in the writer's own transaction. It ends in an ordinary heap insert into `audit.pending`, so
//! savepoints, two-phase commit, crash recovery and replication treat an entry as they treat the change itself.

mod author;
mod batch;
pub mod calls;
pub mod encode;
mod event;
pub mod plan;
mod row;
mod snapshot;
mod trigger;
pub mod truncate;

use pgrx::pg_sys::{self, Oid};

pub use self::author::{Writer, init, warn_if_mistyped};
pub use self::batch::{Subject, close_scope, has_unstored, in_scope, open_scope};
pub use self::event::{Event, emit};
pub use self::row::write_key;

pub fn forget(relation: Option<Oid>) {
    plan::forget(relation);
    if relation.is_none() {
        author::forget();
    }
}

pub fn transaction_ended() {
    batch::transaction_ended();
    truncate::rolled_back_to(0);
}

pub fn rolled_back_to(subtransaction: pg_sys::SubTransactionId) {
    batch::rolled_back_to(subtransaction);
    truncate::rolled_back_to(subtransaction);
}
