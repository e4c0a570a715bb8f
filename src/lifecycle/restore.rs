//! A connection's part in a restore.
//!
//! - Only a trail that is not at home can be restored. Once it has begun or resumed here, nothing below applies.
//! - A superuser's connection [joins](join) the restore when it writes to the trail's tables, or makes a trigger that a
//!   restored rule lacks. It leaves when it ends, or calls `audit_flush`.
//! - Capture goes on meanwhile, for all but the rows that the restore [loads](is_loading).
//! - A rule's OID holds only in the database that its shape names. Elsewhere, readers find its table by name, and
//!   whoever changes rules first runs `audit.rebase`.

use audit_store::lifecycle::{Facts, Presence, REMEDY, State};

use crate::pg::{LocalCell, Lock, Oid, Table, catalog, error, process};
use crate::store::Tables;
use crate::{permit, shmem};

static HAS_MADE_TRIGGERS: LocalCell<bool> = LocalCell::new(false);

impl Facts for Tables {
    fn presence(&self) -> Presence {
        self.presence()
    }

    fn has_restoring_session(&self) -> bool {
        Lock::Restore.is_shared() && self.presence() != Presence::Home
    }

    fn table_without_triggers(&self) -> Option<String> {
        let is_due = self.presence() == Presence::Copy && !Lock::Resume.is_shared();
        is_due.then(|| permit::query("SELECT audit.table_without_triggers()", &[]))?
    }

    fn is_awaited(&self) -> bool {
        !Table::read(self.awaited).is_empty(None)
    }
}

pub fn is_under_way(tables: &Tables) -> bool {
    State::of(tables).is_restoring()
}

pub fn may_join() -> bool {
    catalog::is_superuser(process::current_role())
        && Tables::find().is_some_and(|tables| tables.presence() != Presence::Home)
}

pub fn join() {
    Lock::Restore.share_for_session();
    shmem::wake_at_commit();
}

/// Called before `CREATE TRIGGER`. What follows the triggers in a dump, such as foreign keys, is the restore's too.
pub fn note_trigger(tables: &Tables) {
    if may_join() && (Lock::Restore.is_shared_by_us() || tables.table_without_triggers().is_some()) {
        HAS_MADE_TRIGGERS.set(true);
        join();
    }
}

/// Called by `audit_flush`. In a copy, a superuser's call also lets the worker resume without the missing triggers, for
/// as long as the calling transaction lasts.
pub fn leave(tables: &Tables) {
    Lock::Restore.stop_sharing();
    HAS_MADE_TRIGGERS.set(false);
    if catalog::is_superuser(process::current_role()) && tables.presence() == Presence::Copy {
        Lock::Resume.share();
    }
}

/// Whether a superuser is running a dump in a database whose trail is not at home.
#[inline]
pub fn is_running_dump() -> bool {
    process::has_dump_settings() && may_join()
}

/// Whether a row that this connection inserts comes from the dump, whose trail has its entry already.
#[inline]
pub fn is_loading(table: Oid) -> bool {
    // A dump's triggers follow its rows, but parallel jobs may make a partitioned table's before its partitions' rows.
    let may_have_rows =
        || !HAS_MADE_TRIGGERS.get() || catalog::is_partition(table) && !process::is_application(b"psql");
    process::has_dump_settings() && Lock::Restore.is_shared() && may_have_rows() && may_join()
}

/// Binds a copy's rules to their tables, before a command that changes rules or may change a table's name.
pub fn rebase(tables: &Tables) {
    if tables.presence() != Presence::Copy {
        return;
    }
    if let Some(table) = tables.table_without_triggers() {
        error!(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "the audit trail is still being restored")
            .detail(format!("Table {table} lacks its audit triggers."))
            .hint(format!("{REMEDY}."))
            .raise();
    }
    permit::query("SELECT audit.rebase()", &[]);
}
