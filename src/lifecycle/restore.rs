//! A trail on its way into a database: when it is being restored, and what holds meanwhile.
//!
//! - Only a trail that is not at home can be restored. Once it has begun or resumed here, nothing below applies.
//! - A superuser's session [joins](join) the restore when it writes to the trail's tables, or makes a trigger that a
//!   restored rule lacks. It leaves when it ends, or calls `audit_flush`.
//! - The restore is under way while a session has joined, and between sessions while a rule's table lacks the triggers
//!   that it had. A superuser's `audit_flush` gives up on those.
//! - While it is under way the worker and the event triggers write nothing. Capture goes on, for all but the rows that
//!   the restore [loads](is_loading).
//! - A rule's OID holds only in the database that its shape names. Elsewhere, readers find its table by name, and
//!   whoever changes rules first runs `audit.rebase`.

use std::cell::Cell;

use super::{Presence, Tables};
use crate::permit;
use crate::pg::lock::Lock;
use crate::pg::{Code, Error, Local, Oid, catalog, process, spi};
use crate::worker;

const REMEDY: &str = "Restore the post-data section, or call audit_flush() as a superuser to go on without it";

pub enum Stage {
    /// Some session has joined.
    Loading,
    /// None has, and this table lacks its triggers.
    AwaitingTriggers(String),
    Over,
}

static HAS_MADE_TRIGGERS: Local<Cell<bool>> = Local(Cell::new(false));

/// Whether some session has joined.
pub fn has_session(tables: &Tables) -> bool {
    Lock::Restore.is_shared() && tables.presence() != Presence::Home
}

fn table_without_triggers(tables: &Tables) -> Option<String> {
    let is_due = tables.presence() == Presence::Copy && !Lock::Resume.is_shared();
    is_due.then(|| permit::hold(|| spi::query("SELECT audit.table_without_triggers()", &[])))?
}

pub fn stage(tables: &Tables) -> Stage {
    // A session joins before it makes a trigger. In the other order, it could do both between the two looks.
    let awaited = if has_session(tables) { return Stage::Loading } else { table_without_triggers(tables) };
    if has_session(tables) { Stage::Loading } else { awaited.map_or(Stage::Over, Stage::AwaitingTriggers) }
}

pub fn is_under_way(tables: &Tables) -> bool {
    !matches!(stage(tables), Stage::Over)
}

/// What `audit.status` says of it.
pub fn problem(tables: &Tables) -> Option<String> {
    match stage(tables) {
        Stage::Loading => Some("a restore is under way, so nothing is sealed until its sessions end".into()),
        Stage::AwaitingTriggers(table) => Some(format!(
            "a restore is under way, so nothing is sealed: table {table} lacks its audit triggers. {REMEDY}"
        )),
        Stage::Over => None,
    }
}

pub fn may_join() -> bool {
    catalog::is_superuser(process::current_role())
        && Tables::find().is_some_and(|tables| tables.presence() != Presence::Home)
}

pub fn join() {
    Lock::Restore.share_for_session();
    worker::wake_at_commit();
}

/// Called before `CREATE TRIGGER`. What follows the triggers in a dump, such as foreign keys, is the restore's too.
pub fn note_trigger(tables: &Tables) {
    if may_join() && (Lock::Restore.is_shared_by_us() || table_without_triggers(tables).is_some()) {
        HAS_MADE_TRIGGERS.set(true);
        join();
    }
}

/// Called by `audit_flush`. A superuser's holds until the transaction ends, which gives the worker time to resume.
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

/// Whether a row that this session inserts comes from the dump, whose trail has its entry already.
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
    if let Some(table) = table_without_triggers(tables) {
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "the audit trail is still being restored")
            .detail(format!("Table {table} lacks its audit triggers."))
            .hint(format!("{REMEDY}."))
            .raise();
    }
    permit::hold(|| spi::query("SELECT audit.rebase()", &[]));
}
