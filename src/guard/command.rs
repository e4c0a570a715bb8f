//! The DDL commands in progress. They nest, since a function or an event trigger that one runs can run another.

use std::collections::HashSet;

use crate::permit;
use crate::pg::ddl::Conversion;
use crate::pg::{LocalRefCell, Oid, catalog, process};

/// What a command may do to the extension's own objects.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Allowed {
    #[default]
    Nothing,
    /// Move, reindex or tune them.
    Maintain,
    Drop,
}

/// The extension's OID and its schema's, looked up once for a command.
#[derive(Clone, Copy, Default)]
pub struct Ours {
    pub extension: Oid,
    pub schema: Oid,
}

#[derive(Clone, Default)]
pub struct Command {
    /// The address of its parse tree, which pairs its start with its end.
    pub identity: usize,
    pub subtransaction: u32,
    pub tag: &'static str,
    pub ours: Ours,
    pub allowed: Allowed,
    /// The table that `ALTER TABLE` names.
    pub target: Option<Oid>,
    /// Whether it began during a restore, which it may seem to end by dropping the table that the restore waits for.
    pub is_in_restore: bool,
    /// The table whose triggers a dump switches off or on, round its rows.
    pub switched: Option<Oid>,
    /// Whether it is not aimed at our triggers, so that any which it stops may be switched back on.
    pub spares_ours: bool,
    /// The table whose `audit_capture` it creates.
    pub loaded: Option<Oid>,
    /// The old and the new name of a schema.
    pub renamed_schema: Option<[String; 2]>,
    /// Each child that it has given a parent, or taken from one, with that parent.
    pub inherited: Vec<(Oid, Oid)>,
    pub created: HashSet<Oid>,
    /// Relations, types and schemas that it has created, altered or dropped.
    pub touched: HashSet<Oid>,
    /// Tables that it has rewritten.
    pub rewritten: HashSet<Oid>,
    /// Those of them whose rows got computed values.
    pub recomputed: HashSet<Oid>,
    /// Tables on which it has stopped one of our triggers, if only for a moment.
    pub silenced: HashSet<Oid>,
    pub conversions: Vec<Conversion>,
    /// The columns, by table and number, in which a conversion may have given a value another spelling.
    pub respelled: Vec<(Oid, i16)>,
    /// Whether it has created, altered or dropped a temporary object.
    pub has_temporary: bool,
    /// Whether it has begun a concurrent detach, and that is still to be followed.
    pub is_detaching: bool,
    /// Once that is followed: the last sealed entry then.
    pub detached_after: Option<i64>,
}

static OPEN: LocalRefCell<Vec<Command>> = LocalRefCell::new(Vec::new());

pub fn rolled_back_to(subtransaction: u32) {
    OPEN.with_borrow_mut(|open| open.retain(|command| command.subtransaction < subtransaction));
}

pub fn open(command: Command) {
    OPEN.with_borrow_mut(|open| open.push(command));
}

pub fn close(identity: usize) -> Option<Command> {
    OPEN.with_borrow_mut(|open| open.pop_if(|command| command.identity == identity))
}

pub fn close_above(depth: usize) -> Vec<Command> {
    OPEN.with_borrow_mut(|open| open.split_off(depth.min(open.len())))
}

/// Called for each statement that may write. One that runs while our triggers are off cannot be made good.
#[inline]
pub fn note_write() {
    if !permit::is_held() {
        OPEN.with_borrow_mut(|open| {
            open.iter_mut().for_each(|command| command.spares_ours &= command.silenced.is_empty())
        });
    }
}

pub fn depth() -> usize {
    OPEN.with_borrow(|open| open.len())
}

/// Visits the innermost command. `visit` must not call the server, which could come back here.
pub fn current<T>(visit: impl FnOnce(&mut Command) -> T) -> Option<T> {
    OPEN.with_borrow_mut(|open| open.last_mut().map(visit))
}

/// The extension, if it is in this database and its guards apply to what is running.
pub fn extension() -> Option<Oid> {
    if process::is_upgrading() || permit::is_held() {
        return None;
    }
    catalog::extension(c"audit").filter(|&extension| process::installing() != Some(extension))
}
