//! The event triggers.

use std::cell::Cell;
use std::collections::HashSet;

use pgrx::pg_sys;

use super::command::{self, Command, Leave, Ours};
use super::{members, restoring};
use crate::manage::with_permit;
use crate::pg::call::sql_function;
use crate::pg::ddl::{self, Ddl};
use crate::pg::text::c_bytes;
use crate::pg::{Local, Oid, catalog, object, process, spi, transaction};
use crate::settings;
use crate::trail::{Presence, Tables, restore};

sql_function! {
    /// The function of all three event triggers.
    fn audit_on_ddl(call) {
        let event = call.event_trigger();
        // SAFETY: the server names the event, and passes the statement's tree.
        match unsafe { c_bytes(event.event) } {
            b"ddl_command_start" => {
                // SAFETY: as above.
                start(event.parsetree, ddl::tag_name(event.tag), unsafe { Ddl::of(event.parsetree) });
            }
            b"table_rewrite" => note_rewrite(),
            _ => command::close(event.parsetree as usize).into_iter().for_each(finish),
        }
        None
    }
}

/// Opens a command, unless the guards do not apply.
pub fn start(tree: *mut pg_sys::Node, tag: &'static str, statement: Ddl) -> bool {
    let (Some(extension), Some(schema)) = (super::extension(), catalog::schema(c"audit")) else { return false };
    let mut command = Command {
        identity: tree as usize,
        subtransaction: transaction::subtransaction(),
        tag,
        ours: Ours { extension, schema },
        ..Command::default()
    };
    if let Ddl::AlterTable { table, only_triggers: true, .. } = statement {
        command.switched = restore::is_running_dump().then_some(table);
    }
    match statement {
        Ddl::AlterTable { table, only_storage, .. } if object::schema_of(table) == schema => {
            if command.switched.is_some() {
                restore::join();
            } else if !only_storage {
                members::refuse_change(pg_sys::RelationRelationId, table);
            }
            command.leave = Leave::Maintain;
        }
        Ddl::AlterTable { table, .. } if !object::is_temporary(object::schema_of(table)) => {
            command.target = Some(table);
            command.touched.insert(table);
        }
        Ddl::Maintenance => command.leave = Leave::Maintain,
        Ddl::DropExtensions(ref names) if names.iter().any(|name| name == b"audit") => {
            members::prepare_drop();
            command.leave = Leave::Drop;
        }
        Ddl::ChangeMembers(ref name) if name == b"audit" => {
            members::refuse_change(pg_sys::ExtensionRelationId, extension)
        }
        _ => {}
    }
    prepare_copy(extension, tag);
    if let Ddl::AlterTable { table, attaches: Some(partition), .. } = statement {
        follow("SELECT audit.prepare_attach($1::oid, $2::oid)", &[&number(table), &number(partition)]);
    }
    command::open(command);
    true
}

/// A command's changes can only be told from shapes that were read in this database.
fn prepare_copy(extension: Oid, tag: &str) {
    static AT_HOME: Local<Cell<Option<Oid>>> = Local(Cell::new(None));
    if AT_HOME.get() != Some(extension) {
        match Tables::find().map(|tables| (tables, tables.presence())) {
            Some((_, Presence::Home)) => AT_HOME.set(Some(extension)),
            Some((tables, Presence::Copy)) if !process::is_read_only() => {
                if tag == "CREATE TRIGGER" {
                    restore::note_trigger(&tables);
                }
                follow("SELECT audit.rebase()", &[]);
            }
            _ => {}
        }
    }
}

fn note_rewrite() {
    let (table, recomputes) = ddl::rewrite();
    command::current(|command| {
        command.rewritten.insert(table);
        command.recomputed.extend(recomputes.then_some(table));
    });
}

pub fn finish(command: Command) {
    if let Some(table) = command.switched {
        with_permit(|| spi::query("SELECT audit.keep_triggers($1::oid)", &[&number(table)]));
    }
    if command.touched.is_empty() {
        return;
    }
    if restoring::is_expected() {
        return follow("SELECT audit.await_restore()", &[]);
    }
    if Tables::find().is_some_and(|tables| !tables.has_rules() && !settings::common().has_mandatory_models) {
        return;
    }
    follow(
        "SELECT audit.follow_ddl(ROW ($1, $2::oid, $3::oid[], $4::oid[], $5::oid[], $6::oid[]))",
        &[
            command.tag,
            &number(command.target.unwrap_or_default()),
            &array(&command.touched),
            &array(&command.rewritten),
            &array(&command.recomputed),
            &array(&command.silenced),
        ],
    );
}

/// Runs our SQL, unless a restore is loading the rules, which then brings their triggers too.
fn follow(query: &str, arguments: &[&str]) {
    if Tables::find().is_some_and(|tables| !restore::is_under_way(&tables)) {
        with_permit(|| spi::query(query, arguments));
    }
}

fn number(oid: Oid) -> String {
    oid.to_u32().to_string()
}

fn array(oids: &HashSet<Oid>) -> String {
    format!("{{{}}}", oids.iter().copied().map(number).collect::<Vec<_>>().join(","))
}

sql_function! {
    /// The last step of the install script. No event trigger fires for the command that makes the first one.
    fn audit_install(_) {
        if process::installing().is_some() {
            with_permit(|| spi::query("SELECT audit.put_up_guards()", &[]));
            let step = if restoring::is_expected() { "await_restore" } else { "apply_mandatory" };
            follow(&format!("SELECT audit.{step}()"), &[]);
        }
        None
    }
}
