//! The event triggers.

use std::collections::HashSet;

use super::command::{self, Allowed, Command, Ours};
use super::members;
use crate::lifecycle::{restore, variable};
use crate::pg::{
    Call, Datum, Ddl, LocalCell, Oid, Snapshot, c_bytes, catalog, database, ddl, pg_sys, process, sql_functions,
    transaction,
};
use crate::store::{Presence, Tables, head};
use crate::{permit, settings};

sql_functions!(audit_on_ddl, audit_install);

/// The function of all three event triggers.
fn audit_on_ddl(call: &Call) -> Option<Datum> {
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

/// Opens a command, unless the guards do not apply.
pub fn start(tree: *mut pg_sys::Node, tag: &'static str, mut statement: Ddl) -> bool {
    let (Some(extension), Some(schema)) = (command::extension(), catalog::schema(c"audit")) else { return false };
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
        Ddl::AlterTable { table, only_storage, .. } if catalog::schema_of(table) == schema => {
            if command.switched.is_some() {
                restore::join();
            } else if !only_storage {
                members::refuse_change(pg_sys::RelationRelationId, table);
            }
            command.allowed = Allowed::Maintain;
        }
        Ddl::AlterTable { table, .. } if catalog::is_temporary(catalog::schema_of(table)) => {
            command.has_temporary = true
        }
        Ddl::AlterTable { table, detaches_concurrently, ref mut conversions, .. } => {
            command.target = Some(table);
            command.touched.insert(table);
            (command.is_detaching, command.conversions) = (detaches_concurrently, std::mem::take(conversions));
        }
        Ddl::Maintenance => command.allowed = Allowed::Maintain,
        Ddl::DropExtensions(ref names) if names.iter().any(|name| name == b"audit") => {
            members::prepare_drop();
            command.allowed = Allowed::Drop;
        }
        Ddl::ChangeMembers(ref name) if name == b"audit" => {
            members::refuse_change(pg_sys::ExtensionRelationId, extension)
        }
        _ => {}
    }
    if !matches!(statement, Ddl::DropIndexConcurrently) {
        prepare_copy(extension, tag);
    }
    if let Ddl::AlterTable { table, attaches: Some(partition), .. } = statement {
        follow("SELECT audit.prepare_attach($1::oid, $2::oid)", &[&number(table), &number(partition)]);
    }
    command::open(command);
    true
}

/// Rebases a copied trail first: a command's changes are found by comparing shapes, whose OIDs must be this database's.
fn prepare_copy(extension: Oid, tag: &str) {
    static AT_HOME: LocalCell<Option<Oid>> = LocalCell::new(None);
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

/// Whether this transaction may have made a mandatory table depend on a temporary object, which commit checks again.
static MUST_RECHECK_TIES: LocalCell<bool> = LocalCell::new(false);

pub fn init() {
    transaction::on_rollback_to(command::rolled_back_to);
    transaction::before_commit(before_commit);
    transaction::on_end(|committed| {
        MUST_RECHECK_TIES.set(false);
        // A commit does not end a command: those that work CONCURRENTLY span several transactions.
        if !committed {
            command::close_above(0);
        }
    });
}

fn before_commit() {
    follow_detach();
    // Since the command's own check, another transaction may have committed the rest of such a dependency.
    if MUST_RECHECK_TIES.take() && command::extension().is_some() && database::outdated_version().is_none() {
        follow("SELECT audit.refuse_temporary_ties('{}')", &[]);
    }
}

/// `DETACH PARTITION CONCURRENTLY` commits twice. The rows leave the parent at the first commit, and the second may
/// never come, so the detach is recorded at the first.
fn follow_detach() {
    let begun = command::current(|command| std::mem::take(&mut command.is_detaching).then(|| command.clone()));
    if let Some(begun) = begun.flatten() {
        let head = head::load(&Tables::get(), &Snapshot::latest());
        finish(begun);
        command::current(|command| command.detached_after = head.map(|head| head.seq));
    }
}

pub fn finish(command: Command) {
    if let Some(table) = command.switched {
        permit::query("SELECT audit.keep_triggers($1::oid)", &[&number(table)]);
    }
    // Any other command may have made a lasting object depend on a temporary one.
    let may_depend = !command.has_temporary && !command.tag.starts_with("DROP") && !command.tag.starts_with("DISCARD");
    if command.touched.is_empty() && !may_depend {
        return;
    }
    if variable::is_expected() {
        return follow("SELECT audit.await_restore()", &[]);
    }
    let Some(tables) = Tables::find() else { return };
    if !settings::common().has_mandatory_models && (command.touched.is_empty() || !tables.has_rules()) {
        return;
    }
    MUST_RECHECK_TIES.set(MUST_RECHECK_TIES.get() || (may_depend && settings::common().has_mandatory_models));
    if command.tag == "DROP INDEX" {
        prepare_copy(tables.extension, command.tag);
    }
    let numbers = |oids: &HashSet<Oid>| oids.iter().map(|oid| oid.to_u32()).collect::<Vec<_>>();
    let respelled = command.respelled.iter().map(|&(table, column)| format!("{}/{column}", number(table)));
    let fields = serde_json::json!({
        "tag": command.tag,
        "target": command.target.unwrap_or_default().to_u32(),
        "touched": numbers(&command.touched),
        "rewritten": numbers(&command.rewritten),
        "recomputed": numbers(&command.recomputed),
        "silenced": numbers(&command.silenced),
        "respelled": respelled.collect::<Vec<_>>(),
        "detached_after": command.detached_after,
    });
    // Fields are passed by name, so that the schema of an earlier release takes the fields that it knows.
    follow("SELECT audit.follow_ddl(jsonb_populate_record(NULL::audit.command, $1::jsonb))", &[&fields.to_string()]);
}

/// Runs our SQL, unless a restore is loading the rules, which then brings their triggers too.
fn follow(query: &str, arguments: &[&str]) {
    if Tables::find().is_some_and(|tables| !restore::is_under_way(&tables)) {
        permit::query(query, arguments);
    }
}

fn number(oid: Oid) -> String {
    oid.to_u32().to_string()
}

/// The last step of the install and upgrade scripts. No event trigger fires for the command that makes the first one.
fn audit_install(_: &Call) -> Option<Datum> {
    if process::installing().is_some() {
        permit::query("SELECT audit.put_up_guards()", &[]);
        follow("SELECT audit.rebase()", &[]);
        let step = if variable::is_expected() { "await_restore" } else { "apply_mandatory" };
        follow(&format!("SELECT audit.{step}()"), &[]);
    }
    None
}
