//! Where an entry belongs within its transaction, so that a key's entries follow the order of its row versions.
//!
//! The id of the command that wrote the row is nearly that order, and the order in which triggers fire is not: a
//! user's AFTER trigger can update a row before we hear of its insert. The exception is a command that takes a key
//! which a later one, run by its BEFORE trigger, has freed. That row, and the command's rows after it, are ranked
//! just behind the command that freed the key. So is a row that goes into a partition which such a trigger truncated.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;

use pgrx::pg_sys::CommandId;

use crate::pg::version::Version;
use crate::pg::{Local, Oid, transaction};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Position {
    pub command: CommandId,
    pub rank: i64,
}

/// The latest command that is known to have freed a key.
static LAST_RELEASE: Local<Cell<Option<CommandId>>> = Local(Cell::new(None));
/// For each command that was held back, the command that it now follows.
static DELAYS: Local<RefCell<BTreeMap<CommandId, CommandId>>> = Local(RefCell::new(BTreeMap::new()));
/// For each table that this transaction has truncated, when it last did.
static TRUNCATED: Local<RefCell<BTreeMap<u32, CommandId>>> = Local(RefCell::new(BTreeMap::new()));

pub fn transaction_ended() {
    if LAST_RELEASE.take().is_some() {
        DELAYS.take();
        TRUNCATED.take();
    }
}

const fn rank(command: CommandId, step: i64) -> i64 {
    command as i64 * 3 + step
}

impl Position {
    /// For an entry that no row version stands behind.
    pub fn now() -> Self {
        let command = transaction::command();
        Self { command, rank: rank(command, 1) }
    }

    /// For an entry that must come before all that `command` wrote. It is a statement of its own.
    pub const fn before(command: CommandId) -> Self {
        Self { command: CommandId::MAX, rank: rank(command, 0) }
    }

    #[inline]
    pub fn of(command: CommandId) -> Self {
        let delay = LAST_RELEASE.get().and_then(|_| DELAYS.with_borrow(|delays| delays.get(&command).copied()));
        Self { command, rank: delay.map_or(rank(command, 1), |behind| rank(behind, 2)) }
    }
}

#[inline]
pub fn key_released(command: CommandId) {
    LAST_RELEASE.set(LAST_RELEASE.get().max(Some(command)));
}

pub fn truncated(tables: &[Oid], command: CommandId) {
    key_released(command);
    TRUNCATED.with_borrow_mut(|truncated| truncated.extend(tables.iter().map(|table| (table.to_u32(), command))));
}

/// Notes that `command` put a row in a table. No table can be truncated while it has rows whose triggers are to come.
#[inline]
pub fn row_added(command: CommandId, table: Oid) {
    if LAST_RELEASE.get() > Some(command) {
        delay(command, TRUNCATED.with_borrow(|truncated| truncated.get(&table.to_u32()).copied()).unwrap_or(0));
    }
}

/// Notes that `command` gave a key to the version `own`. `versions` visits every version that has had the key, and is
/// called only if a later command has freed some key.
#[inline]
pub fn key_taken(command: CommandId, own: Version, versions: impl FnOnce(&mut dyn FnMut(Version))) {
    if LAST_RELEASE.get() <= Some(command) {
        return;
    }
    // A key has one version at a time, so any that ended before ours did came before ours.
    let (own_end, mut freed_by) = (own.ended_by().unwrap_or(CommandId::MAX), command);
    versions(&mut |version| freed_by = freed_by.max(version.ended_by().filter(|&end| end < own_end).unwrap_or(0)));
    delay(command, freed_by);
}

fn delay(command: CommandId, behind: CommandId) {
    if behind > command {
        DELAYS.with_borrow_mut(|delays| {
            let delay = delays.entry(command).or_default();
            *delay = behind.max(*delay);
        });
    }
}
