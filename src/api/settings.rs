//! The settings from SQL: changing the database's layer, and showing what is in force.

use audit_backends::{Assurance, Backend, DEFINITIONS};
use audit_entry::json;
use audit_settings::{Definition, Setter, Settings, Weight};

use super::access::{self, null_argument};
use crate::capture::{self, Event};
use crate::guard::refusal;
use crate::pg::{Call, Datum, Value, catalog, error, sql_functions, text};
use crate::store::{State, Tables};
use crate::{lifecycle, permit, seal, settings, shmem};

sql_functions!(audit_set, audit_reset, audit_read_settings, audit_read_backends);

fn definition(call: &Call, function: &str) -> &'static Definition {
    access::require_role(access::MANAGER, function);
    access::require_writable(function, false);
    shmem::warn_unless_preloaded();
    let name = call.string(0).unwrap_or_else(|| null_argument("name"));
    let bare = name.trim().to_ascii_lowercase();
    let Some(definition) = DEFINITIONS.iter().find(|it| it.name == bare.strip_prefix("audit.").unwrap_or(&bare)) else {
        error!(ERRCODE_UNDEFINED_OBJECT, "audit setting \"{name}\" does not exist")
            .hint("The view audit.settings lists them all.")
            .raise();
    };
    match definition.setter {
        Setter::Manager => {}
        Setter::Superuser => access::require_superuser(&format!("change audit setting \"{}\"", definition.name)),
        Setter::Nobody => {
            let name = definition.name;
            error!(ERRCODE_CANT_CHANGE_RUNTIME_PARAM, "audit setting \"{name}\" belongs to the whole server")
                .hint(format!("Set audit.{name} in postgresql.conf."))
                .raise()
        }
    }
    definition
}

fn as_values(definition: &Definition, value: &str) -> Vec<u8> {
    let mut object = b"{\"value\":".to_vec();
    json::string(&mut object, &text::from_utf8(&definition.show(value)));
    object.push(b'}');
    object
}

/// Gives a setting a value in the database's layer, or takes it out.
fn change(definition: &Definition, value: Option<&str>) {
    let (name, tables) = (definition.name, Tables::get());
    permit::query("LOCK audit.setting IN SHARE ROW EXCLUSIVE MODE", &[]);
    if let Some(reason) = audit_backends::forbids(&settings::load(), definition, value) {
        refusal::record(&[("setting", name), ("reason", &reason)]);
        error!(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "audit setting \"{name}\" cannot be changed from SQL")
            .detail(reason)
            .hint("Change it there.")
            .raise();
    }
    let old = settings::database_layer(&tables, None).remove(name);
    if old.as_deref() == value {
        return;
    }
    lifecycle::begin(&tables);
    let upsert = "INSERT INTO audit.setting VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2";
    match value {
        Some(value) => permit::query(upsert, &[name, value]),
        None => permit::query("DELETE FROM audit.setting WHERE name = $1", &[name]),
    };
    let method: &[u8] = match (&old, value) {
        (None, _) => b"create",
        (_, Some(_)) => b"write",
        (_, None) => b"unlink",
    };
    capture::emit(Event {
        model: seal::SETTING_MODEL,
        method: Some(method),
        res_id: Some(format!("\"{name}\"").as_bytes()),
        old_values: old.map(|old| as_values(definition, &old)).as_deref(),
        new_values: value.map(|value| as_values(definition, value)).as_deref(),
        ..Event::default()
    });
    catalog::invalidate(tables.setting);
    if name == "mandatory_models" {
        lifecycle::restore::rebase(&tables);
        permit::query("SELECT audit.apply_mandatory(), audit.note_unmatched()", &[]);
    } else if name == "mask_columns" {
        lifecycle::restore::rebase(&tables);
        permit::query("SELECT audit.apply_masks()", &[]);
        let settings = settings::load();
        if settings.source("mandatory_models").is_higher() && !settings.get("mask_columns").is_empty() {
            error!(ERRCODE_WARNING, "mask_columns does not apply to mandatory tables")
                .detail("The server's environment or config file lists them, and SQL cannot weaken their rules.")
                .hint("Set mask_columns there too.")
                .warn();
        }
    }
    let settings = settings::load();
    for problem in settings::list_problems(&settings).iter().filter(|problem| problem.starts_with(name)) {
        error!(ERRCODE_WARNING, "{problem}").warn();
    }
    for backend in Backend::ALL.iter().filter(|it| it.switch.name == name || it.uses(name, Weight::Tuning)) {
        if let Some(cause) = backend.config(&settings).err().filter(|_| backend.is_on(&settings)) {
            error!(ERRCODE_WARNING, "backend \"{}\" is on, and cannot deliver: {cause}", backend.name()).warn();
        }
    }
}

fn audit_set(call: &Call) -> Option<Datum> {
    let definition = definition(call, "audit_set");
    let value = call.printed(1).ok_or("it must not be NULL; audit_reset takes a value back".into());
    let tried = |value: String| if value.is_empty() { Ok(value) } else { (definition.trial)(&value).map(|()| value) };
    let value = value.and_then(|value| definition.read(&value)).and_then(tried).unwrap_or_else(|cause| {
        error!(ERRCODE_INVALID_PARAMETER_VALUE, "invalid value for audit setting \"{}\": {cause}", definition.name)
            .raise()
    });
    change(definition, Some(value.as_str()).filter(|value| !value.is_empty()));
    Some(Datum::null())
}

fn audit_reset(call: &Call) -> Option<Datum> {
    change(definition(call, "audit_reset"), None);
    Some(Datum::null())
}

fn audit_read_settings(call: &Call) -> Option<Datum> {
    let (settings, mut put) = (settings::load(), call.rows());
    for definition @ Definition { name, .. } in DEFINITIONS.iter() {
        let value = definition.show(settings.get(name));
        let value = Some(text::from_utf8(&value)).filter(|value| !value.is_empty());
        let (source, problem) = (settings.source(name).as_str(), settings.problem(name).map(str::as_bytes));
        put(&[name.as_bytes().into(), value.as_deref().into(), source.as_bytes().into(), problem.into()]);
    }
    None
}

/// What is wrong with a backend's settings, or for `None` with all the others.
fn problems(settings: &Settings, backend: Option<&Backend>) -> Vec<String> {
    let owner = |name: &str| Backend::ALL.iter().find(|it| it.uses(name, Weight::Tuning) || it.switch.name == name);
    let unreadable =
        settings.problems().filter(|(name, _)| owner(name).map(Backend::name) == backend.map(Backend::name));
    let mut problems: Vec<String> = unreadable.map(|(_, problem)| problem.into()).collect();
    let enabled = settings.flag(backend.map_or("backend_db", |it| it.switch.name));
    if !shmem::is_available() && (enabled || backend.is_none()) {
        let effect = if backend.is_some() { "nothing is delivered" } else { "only audit_flush() seals" };
        problems.push(format!("audit is not in shared_preload_libraries, so {effect}"));
    }
    if let Some(backend) = backend.filter(|_| enabled) {
        problems.extend(backend.config(settings).err().filter(|it| !problems.contains(it)));
    } else if backend.is_none() {
        if !enabled && !Backend::ALL.iter().any(|it| it.is_on(settings) && it.assurance != Assurance::BestEffort) {
            let problem =
                "entries stay in the database, because none of the file, HTTP and S3 is on to acknowledge them";
            problems.push(problem.into());
        }
        problems.extend(shmem::shortage());
        problems.extend(State::of(&Tables::get()).problem());
    }
    problems
}

fn audit_read_backends(call: &Call) -> Option<Datum> {
    let (settings, mut put) = (settings::load(), call.rows());
    for backend in [None].into_iter().chain(Backend::ALL.iter().map(Some)) {
        let (name, switch) = backend.map_or(("db", "backend_db"), |it| (it.name(), it.switch.name));
        let problem = problems(&settings, backend).join("; ");
        let problem = if problem.is_empty() { Value::Null } else { problem.as_bytes().into() };
        put(&[name.as_bytes().into(), settings.flag(switch).into(), problem]);
    }
    None
}
