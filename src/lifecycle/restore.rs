//! A connection's part in a restore.
//!
//! - Only a trail that is not at home can be restored. Once it has begun or resumed here, nothing below applies.
//! - A superuser's connection [joins](join) the restore when it writes to the trail's tables, or makes a trigger that a
//!   restored rule lacks. It leaves when it ends, or calls `audit_flush`.
//! - A dump's schema comes before its trail, and may bring rules. These and the dump's entries are
//!   [provisional](is_provisional): they go when the trail arrives. If anything else is recorded first, they stay, and
//!   a new trail begins with them.
//! - Capture goes on meanwhile, for all but the rows that the restore [loads](is_loading).
//! - A rule's OID holds only in the database that its shape names. Elsewhere, readers find its table by name, and
//!   whoever changes rules first runs `audit.rebase`.

use audit_store::lifecycle::{Facts, Presence, REMEDY, State};

use super::dump;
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
        // A dump of a database in this state has the rules, and not the mark.
        Table::read(self.head).is_empty(None) && (!Table::read(self.awaited).is_empty(None) || self.has_rules())
    }
}

pub fn is_under_way(tables: &Tables) -> bool {
    State::of(tables).is_restoring()
}

/// A superuser's `SECURITY DEFINER` function does not make its caller one.
pub fn may_join() -> bool {
    [permit::caller(), process::outer_role()].into_iter().all(catalog::is_superuser)
        && Tables::find().is_some_and(|tables| tables.presence() != Presence::Home)
}

/// Returns false if the dump's trail cannot be loaded, because this database has recorded something of its own.
pub fn join(tables: &Tables) -> bool {
    let is_first = !Lock::Restore.is_shared_by_us();
    Lock::Restore.share_for_session();
    shmem::wake_at_commit();
    if is_first || tables.is_awaited() {
        // Other connections may have cached that no restore is under way, or a rule that is about to go.
        shmem::invalidate_all();
        if tables.is_updated() && tables.presence() == Presence::Absent {
            Lock::Chain.take();
            let has_room = match tables.presence() {
                Presence::Absent => permit::query("SELECT audit.discard_provisional()", &[]).as_deref() == Some("t"),
                presence => presence == Presence::Copy,
            };
            if !has_room {
                Lock::Restore.stop_sharing();
                return false;
            }
        }
    }
    true
}

/// Called before each command. A restore does not time out while a connection that has run a dump is there.
pub fn before_command() {
    dump::before_command();
    if dump::is_running() && process::in_transaction() && !Lock::Dump.is_shared_by_us() && may_join() {
        Lock::Dump.share_for_session();
    }
}

/// Called before a command changes a rule. [`join`] then waits for its provisional rules, or else the command sees that
/// the restore is under way. With parallel jobs, a dump makes triggers while it loads the trail.
pub fn before_ddl() {
    if is_provisional() {
        Lock::Chain.share();
    }
}

/// Whether what this connection records now is provisional.
#[inline]
pub fn is_provisional() -> bool {
    is_running_dump()
        && Tables::find().is_some_and(|tables| tables.is_updated() && tables.presence() == Presence::Absent)
}

/// Whether a provisional entry may still be stored. If it is, [`join`] waits for this transaction and then discards it.
pub fn keeps_provisional() -> bool {
    Lock::Chain.share();
    !Lock::Restore.is_shared()
}

/// Whether this connection is one of a restore's own.
pub fn is_restorer() -> bool {
    Lock::Restore.is_shared_by_us() || is_running_dump()
}

/// Called before `CREATE TRIGGER`. What follows the triggers in a dump, such as foreign keys, is the restore's too.
pub fn note_trigger(tables: &Tables) {
    if may_join() && (Lock::Restore.is_shared_by_us() || tables.table_without_triggers().is_some()) {
        HAS_MADE_TRIGGERS.set(true);
        join(tables);
    }
}

/// Called by `audit_flush`. In a copy, a superuser's call also lets the worker resume without the missing triggers, for
/// as long as the calling transaction lasts.
pub fn leave(tables: &Tables) {
    Lock::Restore.stop_sharing();
    Lock::Dump.stop_sharing();
    HAS_MADE_TRIGGERS.set(false);
    if catalog::is_superuser(process::current_role()) && tables.presence() == Presence::Copy {
        Lock::Resume.share();
    }
}

/// Whether a superuser is running a dump in a database whose trail is not at home.
#[inline]
pub fn is_running_dump() -> bool {
    dump::is_running() && may_join()
}

/// Whether a row that this connection inserts comes from the dump, whose trail has its entry already.
#[inline]
pub fn is_loading(table: Oid) -> bool {
    // A dump's triggers follow its rows, but parallel jobs may make one table's before the rows of another, or of its
    // partitions.
    let may_have_rows = || {
        !HAS_MADE_TRIGGERS.get()
            || process::is_application(b"pg_restore")
            || catalog::is_partition(table) && !process::is_application(b"psql")
    };
    dump::is_running() && Lock::Restore.is_shared() && may_have_rows() && may_join()
}

/// Binds a copy's rules to their tables, before a command that changes rules or may change a table's name.
pub fn rebase(tables: &Tables) {
    if tables.presence() == Presence::Home || !tables.has_rules() {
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
