//! The event triggers.

use std::collections::HashSet;

use super::command::{self, Allowed, Command, Ours};
use super::{members, restoring};
use crate::lifecycle::restore;
use crate::pg::{
    Call, Datum, Ddl, LocalCell, Oid, Snapshot, c_bytes, catalog, database, ddl, pg_sys, process, sql_functions, text,
    transaction, trigger,
};
use crate::store::{self, Presence, Tables, head};
use crate::{permit, settings, shmem};

sql_functions!(audit_on_ddl, audit_install);

/// Their names and `tgtype`.
const OUR_TRIGGERS: [(&[u8], u32); 2] = [(b"audit_capture", 29), (b"audit_truncate", 32)];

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
        command.spares_ours = true;
    }
    match statement {
        Ddl::AlterTable { table, only_storage, .. } if catalog::schema_of(table) == schema => {
            let has_joined = command.switched.is_some() && restore::join(&Tables::get());
            if !has_joined && !only_storage {
                members::refuse_change(pg_sys::RelationRelationId, table);
            }
            command.allowed = Allowed::Maintain;
        }
        Ddl::AlterTable { table, .. } if catalog::is_temporary(catalog::schema_of(table)) => {
            command.has_temporary = true
        }
        Ddl::AlterTable { table, detaches, detaches_concurrently, ref mut conversions, .. } => {
            command.target = Some(table);
            command.touched.extend([table].into_iter().chain(detaches));
            (command.is_detaching, command.conversions) = (detaches_concurrently, std::mem::take(conversions));
        }
        Ddl::CreateTrigger { table, ref name, kind } if OUR_TRIGGERS.contains(&(name, kind)) => {
            // A dump makes our triggers, and the table may have them already.
            let is_ours = |function| {
                catalog::function_name(function).is_some_and(|it| it == b"capture")
                    && catalog::is_our_function(function)
                    && trigger::function(table, name).is_none_or(|present| present == function)
            };
            // SAFETY: only an event trigger passes this statement.
            command.spares_ours = Tables::get().is_updated() && unsafe { ddl::replace_trigger_if(tree, is_ours) };
            command.loaded = (command.spares_ours && name == b"audit_capture").then_some(table);
        }
        Ddl::RenameSchema { ref from, ref to } => {
            command.renamed_schema = Some([from, to].map(|name| text::to_utf8(name).into_owned()));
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
    restore::before_ddl();
    if !matches!(statement, Ddl::DropIndexConcurrently) {
        command.is_in_restore = prepare_copy(extension, tag);
    }
    if let Ddl::AlterTable { table, attaches: Some(partition), .. } = statement {
        follow("SELECT audit.prepare_attach($1::oid, $2::oid)", &[&number(table), &number(partition)]);
    }
    command::open(command);
    true
}

/// Rebases a copied trail first: a command's changes are found by comparing shapes, whose OIDs must be this database's.
/// Returns true if it cannot, because the copy is still being restored.
fn prepare_copy(extension: Oid, tag: &str) -> bool {
    static AT_HOME: LocalCell<Option<Oid>> = LocalCell::new(None);
    if AT_HOME.get() != Some(extension) {
        match Tables::find().map(|tables| (tables, tables.presence())) {
            Some((_, Presence::Home)) => AT_HOME.set(Some(extension)),
            Some((tables, Presence::Copy)) if !process::is_read_only() => {
                if tag == "CREATE TRIGGER" {
                    restore::note_trigger(&tables);
                }
                if restore::is_under_way(&tables) {
                    return true;
                }
                permit::query("SELECT audit.rebase()", &[]);
            }
            Some((tables, Presence::Absent))
                if tables.is_updated() && tables.has_rules() && !process::is_read_only() =>
            {
                // A clone of a database with provisional rules. One look is enough: later rules are made here.
                static IS_REBASED: LocalCell<Option<Oid>> = LocalCell::new(None);
                if IS_REBASED.get() != Some(extension) && !restore::is_under_way(&tables) {
                    let was_due = permit::query("SELECT audit.rebase() WHERE audit.needs_rebase()", &[]).is_some();
                    IS_REBASED.set((!was_due).then_some(extension));
                }
            }
            _ => {}
        }
    }
    false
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

pub fn finish(mut command: Command) {
    if let Some(table) = command.switched {
        permit::query("SELECT audit.keep_triggers($1::oid)", &[&number(table)]);
        command.silenced.retain(|_| !command.spares_ours);
    }
    // Any other command may have made a lasting object depend on a temporary one.
    let may_depend = !command.has_temporary && !command.tag.starts_with("DROP") && !command.tag.starts_with("DISCARD");
    if command.touched.is_empty() && !may_depend {
        return;
    }
    let Some(tables) = Tables::find() else { return };
    if command.is_in_restore || restore::is_under_way(&tables) {
        return restoring::check_command(&command);
    }
    let has_mandatory = !settings::common().mandatory_items.is_empty();
    if !has_mandatory && command.loaded.is_none() && (command.touched.is_empty() || !tables.has_rules()) {
        return;
    }
    MUST_RECHECK_TIES.set(MUST_RECHECK_TIES.get() || (may_depend && has_mandatory));
    if let Some([from, to]) = command.renamed_schema.as_ref().filter(|_| tables.is_updated()) {
        permit::query("SELECT audit.rename_schema_rule($1, $2)", &[from, to]);
    }
    if command.tag == "DROP INDEX" {
        prepare_copy(tables.extension, command.tag);
    }
    restoring::around(&command, |restored| follow_command(&command, &restored));
}

fn follow_command(command: &Command, restored: &[u32]) {
    let numbers = |oids: &HashSet<Oid>| oids.iter().map(|oid| oid.to_u32()).collect::<Vec<_>>();
    let respelled = command.respelled.iter().map(|&(table, column)| format!("{}/{column}", number(table)));
    let inherited = command.inherited.iter().map(|&(child, parent)| number(child) + "/" + &number(parent));
    let fields = serde_json::json!({
        "tag": command.tag,
        "target": command.target.unwrap_or_default().to_u32(),
        "touched": numbers(&command.touched),
        "rewritten": numbers(&command.rewritten),
        "recomputed": numbers(&command.recomputed),
        "silenced": numbers(&command.silenced),
        "respelled": respelled.collect::<Vec<_>>(),
        "detached_after": command.detached_after,
        "inherited": inherited.collect::<Vec<_>>(),
        "spares_ours": command.spares_ours,
        "loaded": command.loaded.map(Oid::to_u32),
        "restored": restored,
    });
    // Fields are passed by name, so that the schema of an earlier release takes the fields that it knows.
    permit::query(
        "SELECT audit.follow_ddl(jsonb_populate_record(NULL::audit.command, $1::jsonb))",
        &[&fields.to_string()],
    );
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
        // An upgrade may have added tables.
        store::forget(None);
        permit::query("SELECT audit.put_up_guards()", &[]);
        follow("SELECT audit.rebase()", &[]);
        if Tables::get().is_updated() {
            follow("SELECT audit.update_rules()", &[]);
        }
        // An earlier release's entries are to be packed.
        if store::has_trail() {
            shmem::wake_at_commit();
        }
        follow("SELECT audit.apply_mandatory()", &[]);
        shmem::warn_unless_preloaded();
    }
    None
}
