//! Gets a worker out of the way of a command that needs its database to itself.
//!
//! The server gives other connections five seconds to leave, so it is enough to ask, and for the launcher to end a
//! worker that does not hear. The hold lasts as long as the command's lock on the database: until its transaction
//! ends, or its subtransaction is rolled back.

use std::cell::Cell;
use std::ffi::{CStr, c_char};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use pgrx::pg_sys::{self, NodeTag, SubTransactionId};

use super::board::{Board, Hold, board};
use super::flush;
use super::notice::Notice;
use crate::pg::catalog::Database;
use crate::pg::hook::Statement;
use crate::pg::{Code, Error, Local, Oid, catalog, compat, process, text, transaction};

/// How long `DROP DATABASE` waits for the last entries to be delivered.
const DRAIN_TIME: Duration = Duration::from_secs(3);

static HAS_HOLDS: Local<Cell<bool>> = Local(Cell::new(false));

fn own_holds(board: &Board) -> impl Iterator<Item = &Hold> {
    board.holds.iter().filter(|hold| hold.pid.load(SeqCst) == process::pid())
}

fn hold(board: &Board, database: Oid, draining: bool) {
    let claim = || {
        let hold = board.holds.iter().find(|it| it.pid.compare_exchange(0, process::pid(), SeqCst, SeqCst).is_ok())?;
        hold.subtransaction.store(transaction::subtransaction(), SeqCst);
        HAS_HOLDS.set(true);
        Some(hold)
    };
    if let Some(hold) = own_holds(board).find(|it| it.database.load(SeqCst) == database.to_u32()).or_else(claim) {
        hold.draining.store(draining, SeqCst);
        hold.database.store(database.to_u32(), SeqCst);
        board.slot_of(database).into_iter().for_each(|slot| slot.bell.ring());
        board.launcher.ring();
    }
}

#[cold]
fn release_since(board: &Board, subtransaction: SubTransactionId) {
    for hold in own_holds(board).filter(|hold| hold.subtransaction.load(SeqCst) >= subtransaction) {
        hold.database.store(0, SeqCst);
        hold.pid.store(0, SeqCst);
        board.launcher.ring();
    }
}

#[inline]
pub fn release(board: &Board) {
    if HAS_HOLDS.take() {
        release_since(board, 0);
    }
}

pub fn rolled_back_to(subtransaction: SubTransactionId) {
    if let Some(board) = board().filter(|_| HAS_HOLDS.get()) {
        release_since(board, subtransaction);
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
                Self::Rename => may_alter && compat::may_create_databases(role),
                Self::MoveTo(tablespace) => may_alter && stands_alone && compat::may_create_in(tablespace, role),
                Self::CopyAs(_) => (owns || database.is_template) && stands_alone && compat::may_create_databases(role),
            }
    }
}

/// Called before every utility statement. For `CREATE DATABASE` it returns the new name: a copy may hold a trail.
pub fn make_way(statement: &Statement) -> Option<*const c_char> {
    let (board, (command, name)) = (board()?, Command::of(statement)?);
    let oid = catalog::database(name).filter(|_| !process::is_standby() && !process::is_upgrading())?;
    let database = catalog::databases().into_iter().find(|it| it.oid == oid && command.may_succeed(statement, it))?;
    if command == Command::Drop && (database.allows_connections || board.slot_of(oid).is_some()) {
        hold(board, oid, true);
        board.notices.post(oid, &Notice::new(false, r#"{"command":"DROP DATABASE","state":"requested"}"#));
        if !flush::wait(board, oid, DRAIN_TIME) {
            let message =
                format!("audit could not deliver all entries of database \"{}\"", text::to_utf8(name.to_bytes()));
            Error::new(Code::ERRCODE_WARNING, message)
                .detail("What a backend has not had goes with the database.")
                .warn();
        }
    }
    hold(board, oid, false);
    if let Command::CopyAs(copy) = command { Some(copy.as_ptr()) } else { None }
}
