//! The settings from SQL: changing the database's layer, and showing what is in force.

use audit_entry::json;
use audit_settings::{Backend, DEFINITIONS, Definition, Setter, Settings};

use crate::capture::{self, Event};
use crate::manage::{self, null_argument};
use crate::permit;
use crate::pg::call::{Call, sql_function};
use crate::pg::table::Value;
use crate::pg::{Code, Datum, Error, catalog, spi, text};
use crate::trail::{self, Tables};
use crate::{seal, worker};

fn definition(call: &Call, function: &str) -> &'static Definition {
    manage::require_role(manage::MANAGER, function);
    manage::require_writable(function, false);
    let name = call.string(0).unwrap_or_else(|| null_argument("name"));
    let bare = name.trim().to_ascii_lowercase();
    let Some(definition) = Definition::find(bare.strip_prefix("audit.").unwrap_or(&bare)) else {
        Error::new(Code::ERRCODE_UNDEFINED_OBJECT, format!("audit setting \"{name}\" does not exist"))
            .hint("The view audit.settings lists them all.")
            .raise();
    };
    match definition.setter {
        Setter::Manager => {}
        Setter::Superuser => manage::require_superuser(&format!("change audit setting \"{}\"", definition.name)),
        Setter::Nobody => {
            let name = definition.name;
            Error::new(
                Code::ERRCODE_CANT_CHANGE_RUNTIME_PARAM,
                format!("audit setting \"{name}\" belongs to the whole server"),
            )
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
    permit::hold(|| spi::query("LOCK audit.setting IN SHARE ROW EXCLUSIVE MODE", &[]));
    if let Some(reason) = super::load().forbids(definition, value) {
        let message = format!("audit setting \"{name}\" cannot be changed from SQL");
        worker::report_refusal(&serde_json::json!({"setting": name, "reason": reason}).to_string());
        Error::new(Code::ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, message)
            .detail(reason)
            .hint("Change it there.")
            .raise();
    }
    let old = super::database_layer(&tables, None).remove(name);
    if old.as_deref() == value {
        return;
    }
    trail::begin(&tables);
    permit::hold(|| match value {
        Some(value) => spi::query(
            "INSERT INTO audit.setting VALUES ($1, $2) ON CONFLICT (name) DO UPDATE SET value = $2",
            &[name, value],
        ),
        None => spi::query("DELETE FROM audit.setting WHERE name = $1", &[name]),
    });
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
        trail::restore::rebase(&tables);
        permit::hold(|| spi::query("SELECT audit.apply_mandatory(), audit.note_unmatched()", &[]));
    }
}

sql_function! {
    fn audit_set(call) {
        let definition = definition(call, "audit_set");
        let value = call.string(1).ok_or("it must not be NULL; audit_reset takes a value back".into());
        let value = value.and_then(|value| definition.read(&value)).unwrap_or_else(|cause| {
            let message = format!("invalid value for audit setting \"{}\": {cause}", definition.name);
            Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message).raise()
        });
        change(definition, Some(value.as_str()).filter(|value| !value.is_empty()));
        Some(Datum::null())
    }
}

sql_function! {
    fn audit_reset(call) {
        change(definition(call, "audit_reset"), None);
        Some(Datum::null())
    }
}

sql_function! {
    fn audit_read_settings(call) {
        let (settings, mut put) = (super::load(), call.rows());
        for definition @ Definition { name, .. } in &DEFINITIONS {
            let value = definition.show(settings.get(name));
            let value = Some(text::from_utf8(&value)).filter(|value| !value.is_empty());
            let (source, problem) = (settings.source(name).as_str(), settings.problem(name).map(str::as_bytes));
            put(&[name.as_bytes().into(), value.as_deref().into(), source.as_bytes().into(), problem.into()]);
        }
        None
    }
}

/// What is wrong with a backend's settings, or for `None` with all the others.
fn problems(settings: &Settings, backend: Option<Backend>) -> Vec<String> {
    let owner = |name: &str| Backend::ALL.into_iter().find(|it| it.uses(name) || it.switch() == name);
    let unreadable = settings.problems().filter(|(name, _)| owner(name) == backend);
    let mut problems: Vec<String> = unreadable.map(|(_, problem)| problem.into()).collect();
    let enabled = settings.flag(backend.map_or("backend_db", Backend::switch));
    if !worker::is_available() && (enabled || backend.is_none()) {
        let effect = if backend.is_some() { "nothing is delivered" } else { "only audit_flush() seals" };
        problems.push(format!("audit is not in shared_preload_libraries, so {effect}"));
    }
    match backend {
        Some(backend) if enabled => problems.extend(settings.config(backend).err().filter(|it| !problems.contains(it))),
        None if !enabled && !settings.flag("backend_file") && !settings.flag("backend_http") => {
            problems.push(
                "entries stay in the database, because neither the file nor HTTP is on to acknowledge them".into(),
            );
        }
        _ => {}
    }
    if backend.is_none() {
        problems.extend(worker::shortage());
        problems.extend(trail::restore::problem(&Tables::get()));
    }
    problems
}

sql_function! {
    fn audit_read_backends(call) {
        let (settings, mut put) = (super::load(), call.rows());
        for backend in [None].into_iter().chain(Backend::ALL.map(Some)) {
            let (name, switch) = backend.map_or(("db", "backend_db"), |it| (it.name(), it.switch()));
            let problem = problems(&settings, backend).join("; ");
            let problem = if problem.is_empty() { Value::Null } else { problem.as_bytes().into() };
            put(&[name.as_bytes().into(), settings.flag(switch).into(), problem]);
        }
        None
    }
}
