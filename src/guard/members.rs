//! Watches each object that DDL touches. The extension's own are refused; users' are noted for the command's end.

use pgrx::pg_sys::{self, EventTriggerRelationId, NamespaceRelationId, RelationRelationId};

use super::command::{self, Allowed, Ours};
use super::refusal::refuse;
use super::restoring;
use crate::pg::object::{self, Access, Moment, Verb};
use crate::pg::{Oid, catalog, process, types};
use crate::{permit, settings, store};

pub fn observe(access: &Access) {
    let command = command::current(|command| (command.ours, command.allowed));
    match command {
        // The event triggers are dropped with the extension, so `ddl_command_end` will not close the command.
        Some((ours, Allowed::Drop))
            if (access.class, access.object) == (pg_sys::ExtensionRelationId, ours.extension) =>
        {
            command::close_above(0);
        }
        Some((_, Allowed::Drop)) => {}
        // Commands on event triggers fire none, so they come with no command open.
        _ if access.class == EventTriggerRelationId => check_event_trigger(access),
        Some((ours, Allowed::Nothing)) if !permit::is_held() && process::installing() != Some(ours.extension) => {
            check(access, ours)
        }
        _ => {}
    }
}

fn check_event_trigger(access: &Access) {
    // REASSIGN OWNED alters it too, and does no harm.
    if command::extension().is_some_and(|ours| catalog::extension_of(access.class, access.object) == Some(ours))
        && access.firing(Moment::Before) != access.firing(Moment::After)
    {
        refuse_change(access.class, access.object);
    }
}

fn check(access: &Access, ours: Ours) {
    if let Some(parent) = access.parent {
        if !catalog::is_partitioned(parent) && !catalog::is_temporary(catalog::schema_of(access.object)) {
            command::current(|command| command.inherited.push((access.object, parent)));
        }
        return [access.object, parent].into_iter().for_each(|table| check_table(table, ours));
    }
    if let Some(table) = access.table() {
        check_table(table, ours);
        if silences_capture(access) {
            command::current(|command| command.silenced.insert(table));
        }
        return;
    }
    if (access.class, access.verb) == (object::CONSTRAINT, Verb::Drop) {
        command::current(|command| command.target).flatten().into_iter().for_each(restoring::check_kept);
    } else if (access.class, access.verb, access.column) == (RelationRelationId, Verb::Drop, 0) {
        restoring::check_kept(access.object);
    }
    let schema = access.schema(Moment::After);
    if schema.is_some_and(catalog::is_temporary) {
        command::current(|command| command.has_temporary = true);
        if access.verb != Verb::Alter {
            return;
        }
    } else if (access.class, access.verb) == (RelationRelationId, Verb::Alter) && access.column > 0 {
        note_conversion(access.object, access.column);
    }
    if schema == Some(ours.schema) && access.verb == Verb::Create {
        // A function there could be chosen in place of one of ours, and run with the permit.
        refuse_change(NamespaceRelationId, ours.schema);
    }
    // Each look-up is a scan of a catalog. All our objects of these kinds are in our schema, and only ALTER moves one.
    let is_told_by_schema =
        matches!(access.class, pg_sys::RelationRelationId | pg_sys::TypeRelationId | object::CONSTRAINT);
    if schema == Some(ours.schema)
        || (access.verb == Verb::Alter && access.schema(Moment::Before) == Some(ours.schema))
        || (!is_told_by_schema && catalog::extension_of(access.class, access.object) == Some(ours.extension))
    {
        refuse_change(access.class, access.object);
    }
    let can_reshape = match access.class {
        pg_sys::RelationRelationId => true,
        pg_sys::TypeRelationId | pg_sys::NamespaceRelationId => access.verb == Verb::Alter,
        _ => false,
    };
    if can_reshape && !schema.is_some_and(catalog::is_temporary) {
        let is_new = access.verb == Verb::Create && access.column == 0;
        command::current(|command| {
            command.touched.insert(access.object);
            command.created.extend(is_new.then_some(access.object));
        });
    }
}

/// The catalog still shows the column's old type.
fn note_conversion(table: Oid, column: i16) {
    let conversions = command::current(|command| command.conversions.clone()).unwrap_or_default();
    let name = catalog::column_name(table, column);
    let mut own = conversions.into_iter().filter(|conversion| Some(&conversion.column) == name.as_ref());
    if own.any(|it| it.casts.is_none_or(|casts| !types::of_column(table, column).keeps_spelling_through(&casts))) {
        command::current(|command| command.respelled.push((table, column)));
    }
}

fn check_table(table: Oid, ours: Ours) {
    let schema = catalog::schema_of(table);
    if schema == ours.schema {
        refuse_change(RelationRelationId, table);
    }
    if !catalog::is_temporary(schema) {
        command::current(|command| command.touched.insert(table));
    }
}

/// Whether one of the two triggers of an audited table is dropped, replaced, renamed or disabled.
fn silences_capture(access: &Access) -> bool {
    let ours = access.firing(Moment::Before).filter(|was| matches!(&*was.name, b"audit_capture" | b"audit_truncate"));
    ours.is_some_and(|was| {
        let still_fires = |now: object::Firing| now.name == was.name && matches!(now.when, b'A' | b'O');
        access.verb != Verb::Alter || !access.firing(Moment::After).is_some_and(still_fires)
    })
}

pub fn refuse_change(class: Oid, object: Oid) -> ! {
    let mut name = object::describe(class, object).unwrap_or_else(|| "an object in schema audit".into());
    let hint = match command::current(|command| command.tag) {
        Some(tag @ ("DROP SCHEMA" | "DROP OWNED")) => {
            name = format!("the audit extension with {tag}");
            "To remove the extension and its trail, run SELECT audit_set('allow_drop', 'on') and then DROP EXTENSION \
             audit CASCADE. To keep a trail through such a reset, create the extension in a schema of its own."
        }
        _ => "Change the trail only through the extension's functions, and keep your own objects in another schema.",
    };
    refuse(&format!("cannot change {name}"), "The audit extension protects its own objects.", hint)
}

/// Refuses `DROP EXTENSION audit` unless `allow_drop` was set earlier, and every backend has had the entry for that.
pub fn prepare_drop() {
    let refuse = |detail, hint| refuse("cannot drop extension \"audit\"", detail, hint);
    // The server would also let a member of its owner's role do it.
    if !catalog::is_superuser(process::current_role()) {
        refuse("Only a superuser may destroy the trail.", "Ask one to do it.");
    }
    if !settings::higher().get("mandatory_models").is_empty() {
        refuse(
            "The server's environment or config file lists mandatory tables.",
            "Empty mandatory_models there first, or drop the whole database.",
        );
    }
    if !store::has_trail() {
        return;
    }
    let ask = |question| permit::query(question, &[]).as_deref() == Some("t");
    if !settings::load().flag("allow_drop") || ask("SELECT audit.is_changing_settings()") {
        refuse(
            "That would destroy the trail, so it must be recorded first.",
            "Run SELECT audit_set('allow_drop', 'on') in a transaction of its own.",
        );
    }
    if !ask("SELECT audit.deliver_all()") {
        refuse("A backend has not had all entries.", "Repair the backend that audit.status names, or switch it off.");
    }
}
