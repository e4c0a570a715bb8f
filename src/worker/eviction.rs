//! Gets a worker out of the way of a command that needs its database to itself.
//!
//! The server gives other connections five seconds to leave, so it is enough to ask, and for the launcher to end a
//! worker that does not react. The eviction lasts as long as the command's lock on the database: until its transaction
//! ends, or its subtransaction is rolled back.

use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use pgrx::pg_sys::{self, NodeTag, SubTransactionId};

use super::checker;
use crate::guard::refusal;
use crate::pg::database::{self, Database};
use crate::pg::{LocalCell, Oid, Statement, catalog, compat, error, process, text, transaction};
use crate::shmem::{Eviction, Signals, signals};

/// How long `DROP DATABASE` waits for the last entries to be delivered.
const DRAIN_TIME: Duration = Duration::from_secs(3);

static IS_EVICTING: LocalCell<bool> = LocalCell::new(false);

fn own_evictions(signals: &Signals) -> impl Iterator<Item = &Eviction> {
    signals.evictions.iter().filter(|eviction| eviction.pid.load(SeqCst) == process::pid())
}

fn evict(signals: &Signals, database: Oid, draining: bool) {
    let claim = || {
        let eviction =
            signals.evictions.iter().find(|it| it.pid.compare_exchange(0, process::pid(), SeqCst, SeqCst).is_ok())?;
        eviction.subtransaction.store(transaction::subtransaction(), SeqCst);
        IS_EVICTING.set(true);
        Some(eviction)
    };
    let existing = own_evictions(signals).find(|it| it.database.load(SeqCst) == database.to_u32());
    if let Some(eviction) = existing.or_else(claim) {
        eviction.draining.store(draining, SeqCst);
        eviction.database.store(database.to_u32(), SeqCst);
        signals.slot_of(database).into_iter().for_each(|slot| slot.latch.set());
        signals.launcher.set();
    }
}

/// Ends the evictions that began in this subtransaction or a later one. 0 stands for the whole transaction.
#[inline]
pub fn end_since(subtransaction: SubTransactionId) {
    if let Some(signals) = signals().filter(|_| IS_EVICTING.get()) {
        IS_EVICTING.set(subtransaction > 0);
        for eviction in own_evictions(signals).filter(|it| it.subtransaction.load(SeqCst) >= subtransaction) {
            eviction.database.store(0, SeqCst);
            eviction.pid.store(0, SeqCst);
            signals.launcher.set();
        }
    }
}

/// The text of the option of this name in a list of them.
unsafe fn option<'a>(options: *mut pg_sys::List, name: &[u8]) -> Option<&'a CStr> {
    // SAFETY: the caller passes a statement's list of options.
    unsafe {
        let mut options = compat::cells(options).iter().map(|cell| cell.ptr_value.cast::<pg_sys::DefElem>());
        let found = options.find(|&it| text::c_bytes((*it).defname) == name && !(*it).arg.is_null());
        found.map(|it| CStr::from_ptr(pg_sys::defGetString(it)))
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Command<'a> {
    Drop,
    Rename,
    MoveTo(&'a CStr),
    CopyAs(&'a CStr),
}

impl<'a> Command<'a> {
    /// With the name of the database that it needs to itself.
    fn of(statement: &'a Statement) -> Option<(Self, &'a CStr)> {
        let tree = statement.as_ptr();
        // SAFETY: the tag says which struct it is, and each of these names is a C string.
        unsafe {
            match statement.tag() {
                NodeTag::T_DropdbStmt => {
                    Some((Self::Drop, CStr::from_ptr((*tree.cast::<pg_sys::DropdbStmt>()).dbname)))
                }
                NodeTag::T_RenameStmt => {
                    let rename = &*tree.cast::<pg_sys::RenameStmt>();
                    let is_database = rename.renameType == pg_sys::ObjectType::OBJECT_DATABASE;
                    is_database.then(|| (Self::Rename, CStr::from_ptr(rename.subname)))
                }
                NodeTag::T_AlterDatabaseStmt => {
                    let alter = &*tree.cast::<pg_sys::AlterDatabaseStmt>();
                    Some((Self::MoveTo(option(alter.options, b"tablespace")?), CStr::from_ptr(alter.dbname)))
                }
                NodeTag::T_CreatedbStmt => {
                    let create = &*tree.cast::<pg_sys::CreatedbStmt>();
                    let template = option(create.options, b"template").unwrap_or(c"template1");
                    Some((Self::CopyAs(CStr::from_ptr(create.dbname)), template))
                }
                _ => None,
            }
        }
    }

    /// A command that the server is about to refuse must not disturb the worker.
    fn may_succeed(self, statement: &Statement, database: &Database) -> bool {
        let role = process::current_role();
        let owns = compat::owns_database(database.oid, role);
        let may_alter = owns && database.oid != process::database();
        let stands_alone = statement.is_top_level && !transaction::in_block();
        !process::is_read_only()
            && match self {
                Self::Drop => may_alter && stands_alone && !database.is_template,
                Self::Rename => may_alter && catalog::may_create_databases(role),
                Self::MoveTo(tablespace) => may_alter && stands_alone && compat::may_create_in(tablespace, role),
                Self::CopyAs(_) => {
                    (owns || database.is_template) && stands_alone && catalog::may_create_databases(role)
                }
            }
    }
}

/// Called before every utility statement. For `CREATE DATABASE` it returns the new name: the copy may have a trail.
pub fn evict_for(statement: &Statement) -> Option<*const c_char> {
    let (signals, (command, name)) = (signals()?, Command::of(statement)?);
    let oid = catalog::database(name).filter(|_| !process::is_standby() && !process::is_upgrading())?;
    let database = database::all().into_iter().find(|it| it.oid == oid && command.may_succeed(statement, it))?;
    if command == Command::Drop && (database.allows_connections || signals.slot_of(oid).is_some()) {
        evict(signals, oid, true);
        let notice = refusal::notice(false, &[("command", "DROP DATABASE"), ("state", "requested")]);
        signals.notices.post(oid.to_u32(), &notice);
        if !signals.flush(oid, DRAIN_TIME) {
            let name = text::to_utf8(name.to_bytes());
            error!(ERRCODE_WARNING, "audit could not deliver all entries of database \"{name}\"")
                .detail("What a backend has not had goes with the database.")
                .warn();
        }
    }
    evict(signals, oid, false);
    checker::evict(signals, oid);
    // WITH (FORCE) would end our processes itself, and refuses that to a database's owner.
    let is_there = || {
        signals.slot_of(oid).is_some_and(|slot| slot.pid.load(SeqCst) != 0)
            || signals.checker.1.load(SeqCst) == oid.to_u32()
    };
    let start = Instant::now();
    while command == Command::Drop && is_there() && start.elapsed() < DRAIN_TIME {
        process::wait(1000, None);
    }
    if let Command::CopyAs(copy) = command { Some(copy.as_ptr()) } else { None }
}
