//! `audit_log_action`, and reading an id as a table's key.

use std::rc::Rc;

use audit_entry::json;
use audit_rules::options::ACTIONS;

use super::access::{self, null_argument};
use crate::capture::encode::{self, Encoder, Out};
use crate::capture::plan::{self, Column, Plan};
use crate::capture::{self, Event, Subject};
use crate::pg::{
    Call, Datum, Detoasted, Oid, Table, Typed, catalog, error, output, pg_sys, process, sql_functions, text, varlena,
};
use crate::{permit, settings};

sql_functions!(audit_key_of, audit_log_action);

const READING: [&str; 2] = ["download", "preview"];
const MAX_ACTION_BYTES: usize = 200;

/// A table's primary key.
struct Key {
    table: Oid,
    columns: Vec<Column>,
}

impl Key {
    /// The key of `owner`, as `oid` has it: the table itself, or one of its partitions.
    fn of(oid: Oid, owner: Oid) -> Self {
        let table = Table::read(oid);
        let mut all: Vec<_> = Column::all(&table).collect();
        let mut take = |name: &Vec<u8>| Some(all.swap_remove(all.iter().position(|column| column.name == *name)?));
        Self { table: owner, columns: plan::key_names(owner).iter().filter_map(&mut take).collect() }
    }

    fn refuse(&self, problem: &str) -> ! {
        let example: Vec<_> =
            self.columns.iter().map(|column| format!("{} ...", text::to_utf8(&column.label))).collect();
        let hint = match example.len() {
            0 => "Give it a primary key, or pass NULL where that is allowed.".into(),
            _ => format!("Its key is composite, so pass a JSON object: {{{}}}.", example.join(", ")),
        };
        let name = catalog::display_name(self.table);
        error!(ERRCODE_INVALID_PARAMETER_VALUE, "invalid id for table \"{name}\": {problem}").hint(hint).raise()
    }

    /// An id as `res_id` holds it.
    fn read(&self, id: Typed) -> Vec<u8> {
        let (given, mut out) = (Encoder::of(id.type_id), Vec::new());
        match &self.columns[..] {
            [] => self.refuse("it has no primary key"),
            [column] if matches!(given, Encoder::Json | Encoder::Jsonb) => {
                encode::key_part(&mut out, |out| write_json(column, &encode::typed(id), out))
            }
            // SAFETY: the function is that of the id's type.
            [column] => encode::key_part(&mut out, |out| unsafe {
                output::text(catalog::output_function(id.type_id), id.datum, |id| write_text(column, id, out))
            }),
            columns => {
                let mut object = encode::typed(id);
                if given == Encoder::Text {
                    object = encode::whole(|out| encode::normalize(&json::unquote(&object), out));
                }
                if !object.starts_with(b"{") {
                    self.refuse("it is not an object");
                }
                capture::write_key(columns.iter(), &mut out, |column, out| {
                    let is_column =
                        |&(name, value): &(&[u8], &[u8])| column.label.starts_with(name) && value != b"null";
                    match json::members(&object).find(is_column) {
                        Some((_, value)) => write_json(column, value, out),
                        None => self.refuse(&format!("it lacks \"{}\"", text::to_utf8(&column.name))),
                    }
                });
            }
        }
        out
    }

    /// The ids that an argument stands for. An array is one id only where the key is itself an array.
    fn read_all(&self, ids: Option<Typed>) -> Vec<Option<Vec<u8>>> {
        let key_is_array = matches!(self.columns[..], [Column { encoder: Encoder::Array, .. }]);
        match ids.map(|ids| (ids, catalog::element_type(catalog::base_type(ids.type_id)))) {
            Some((ids, Some(type_id))) if !key_is_array => {
                // SAFETY: it is an array.
                unsafe {
                    let array = Detoasted::aligned(ids.datum);
                    varlena::elements(&array).map(|datum| Some(self.read(Typed { datum: datum?, type_id }))).collect()
                }
            }
            _ => vec![ids.map(|id| self.read(id))],
        }
    }
}

fn write_text(column: &Column, text: &[u8], out: &mut Out) {
    // SAFETY: the datum is made by the column's own type.
    unsafe { column.encoder.write(catalog::input(column.type_id, column.modifier, text), out) }
}

fn write_json(column: &Column, value: &[u8], out: &mut Out) {
    match column.encoder {
        Encoder::Json | Encoder::Jsonb => out.json(value),
        Encoder::Array | Encoder::Row if !value.starts_with(b"\"") => out.json(value),
        _ => write_text(column, &json::unquote(value), out),
    }
}

fn existing(table: Option<Oid>) -> Oid {
    let table = table.unwrap_or_else(|| null_argument("tbl"));
    if catalog::qualified_name(table).is_none() {
        error!(ERRCODE_UNDEFINED_TABLE, "there is no table with OID {}", table.to_u32()).raise();
    }
    table
}

fn audit_key_of(call: &Call) -> Option<Datum> {
    let (table, id) = (existing(call.oid(0)), call.typed(1)?);
    // Reading a value can run the check of a domain within it.
    Some(varlena::make(&permit::as_owner(table, || Key::of(table, table).read(id))))
}

fn audit_log_action(call: &Call) -> Option<Datum> {
    let action = text::escaped(&call.bytes(0).unwrap_or_else(|| null_argument("action")));
    if action.trim_ascii().is_empty() || action.len() > MAX_ACTION_BYTES {
        error!(ERRCODE_INVALID_PARAMETER_VALUE, "an action's name must be 1 to {MAX_ACTION_BYTES} bytes long").raise();
    }
    let is_in = |names: &[&str]| names.iter().any(|name| name.as_bytes() == action);
    access::require_writable("audit_log_action", is_in(&READING));
    let table = existing(call.oid(1));
    let (privileges, named) = match is_in(&READING) {
        true => (pg_sys::ACL_SELECT, "SELECT"),
        false => (pg_sys::ACL_INSERT | pg_sys::ACL_UPDATE | pg_sys::ACL_DELETE, "INSERT, UPDATE or DELETE"),
    };
    if !catalog::has_any_privilege(process::current_role(), table, privileges) {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "permission denied for table \"{}\"", catalog::display_name(table))
            .detail(format!("The action \"{}\" needs {named} on it.", text::to_utf8(&action)))
            .raise();
    }
    // Taking the lock processes invalidations, so a cached plan of a changed rule is dropped.
    let _lock = Table::read(table);
    let Some(plan) = Plan::of(table) else {
        let name = catalog::display_name(table);
        error!(ERRCODE_WARNING, "table \"{name}\" has no audit rule, so the action was not recorded")
            .hint("Add one with audit_add_rule.")
            .warn();
        return Some(0.into());
    };
    let is_off = is_in(&ACTIONS) && plan.rule.options.lists("actions", &text::to_lossless(&action)) == Some(false);
    if is_off || !plan.rule.enabled {
        return Some(0.into());
    }
    let key = Key::of(table, plan.rule.table);
    let is_plain = key.columns.iter().all(|column| catalog::is_built_in(column.type_id));
    let read = || key.read_all(call.typed(2));
    let ids = if is_plain { read() } else { permit::as_owner(key.table, read) };
    let extra_data = call.typed(3).map(|data| encode::typed_within(settings::common().max_entry_bytes, data));
    let subject =
        Rc::new(Subject { table_id: plan.subject.table_id, model: plan.subject.model.clone(), action: Some(action) });
    capture::in_scope(|| {
        for id in &ids {
            process::check_for_interrupts();
            Event { res_id: id.as_deref(), extra_data: extra_data.as_deref(), ..Event::default() }.emit_about(&subject);
        }
    });
    Some((ids.len() as i32).into())
}
