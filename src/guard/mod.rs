//! Keeps rules in step with DDL, and keeps SQL from switching the trail off.
//!
//! The event triggers open a [`command::Command`] for each DDL statement, the object access hook notes in it what the
//! statement touches, and at its end `audit.follow_ddl` compares those tables with their rules. A statement that
//! touches only temporary objects runs no SQL of ours.
//!
//! Nothing here is in force while `pg_upgrade`, the extension's own scripts or code with the permit is running.

mod command;
mod events;
mod members;
pub mod refusal;
mod restoring;
mod system;
mod tables;

use crate::pg::{Ddl, NodeTag, Oid, Statement, compat, ddl, process};

pub use self::{events::init, members::observe, restoring::forget};

/// What [`before_utility`] leaves for [`after_utility`].
#[derive(Clone, Copy)]
pub struct Watch {
    open_commands: usize,
    /// Whether a command was opened here, for a statement that fires no event trigger.
    has_command: bool,
}

/// Called for each table that a statement is about to write, with the trigger that should record it.
#[inline]
pub fn before_write(table: Oid, trigger: &[u8]) {
    command::note_write();
    restoring::check_write(table, trigger);
}

pub fn before_utility(statement: &Statement) -> Watch {
    use NodeTag::{T_AlterSystemStmt, T_DiscardStmt, T_ExplainStmt};
    let mut watch = Watch { open_commands: command::depth(), has_command: false };
    let mut tag = None;
    command::note_write();
    if matches!(statement.tag(), T_AlterSystemStmt | T_ExplainStmt) {
        // SAFETY: the statement has a tree.
        match unsafe { Ddl::of(statement.as_ptr()) } {
            Ddl::AlterSystem { name, value } => system::check(name.as_deref(), value.as_deref()),
            Ddl::ExplainCreate => watch.has_command = events::start(statement.as_ptr(), "CREATE TABLE AS", Ddl::Other),
            _ => {}
        }
    } else if statement.tag() == T_DiscardStmt {
        // It drops all that depends on a temporary object.
        watch.has_command = process::has_temporary_schema() && events::start(statement.as_ptr(), "DISCARD", Ddl::Other);
    } else if compat::event_triggers_are_off() {
        tag = ddl::event_tag(statement);
    }
    if tag.is_some() && command::extension().is_some() {
        refuse_unwatched();
    }
    watch
}

pub fn after_utility(watch: Watch) {
    if watch.has_command {
        command::close_above(watch.open_commands).into_iter().for_each(events::finish);
    } else if command::depth() > watch.open_commands {
        // The statement itself has switched event triggers off.
        refuse_unwatched();
    }
}

fn refuse_unwatched() -> ! {
    refusal::refuse(
        "cannot run DDL while event triggers are off",
        "The audit extension follows DDL with event triggers.",
        "Set event_triggers to on. To get past a broken event trigger, use ALTER EVENT TRIGGER to disable it.",
    )
}
