//! The management functions, and what their SQL needs of the crate `audit-rules`.

use audit_rules::columns::{self, Column};
use audit_rules::options::{Fault, Options};
use audit_rules::{mandatory, patterns};
use serde::Serialize;

use super::access::{MANAGER, require_role, require_writable};
use crate::lifecycle::restore;
use crate::pg::{Call, Code, Datum, Error, catalog, error, jsonb, pg_sys, spi, sql_functions, text, varlena};
use crate::store::Tables;
use crate::{permit, settings, shmem};

sql_functions!(
    audit_manage,
    audit_changed_options,
    audit_widest_options,
    audit_renamed_options,
    audit_column_changes,
    audit_mandatory_items,
    audit_item_names,
    audit_matches,
    audit_mask_patterns,
    audit_list_problems,
    audit_read_coverage
);

/// Every public management function: see `sql/15_library.sql`.
fn audit_manage(call: &Call) -> Option<Datum> {
    let name = catalog::function_name(call.function()).unwrap_or_default();
    let name = text::to_utf8(&name);
    let is_ours = catalog::extension_of(pg_sys::ProcedureRelationId, call.function()) == Some(Tables::get().extension);
    let Some(inner) = name.strip_prefix("audit_").filter(|_| is_ours) else {
        error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "function {name} is not the audit extension's").raise();
    };
    require_role(MANAGER, &name);
    require_writable(&name, false);
    shmem::warn_unless_preloaded();
    restore::rebase(&Tables::get());
    let parameters: Vec<_> = (1..=call.count()).map(|number| format!("${number}")).collect();
    let sql = format!("SELECT audit.\"{}\"({})", inner.replace('"', "\"\""), parameters.join(", "));
    permit::hold(|| spi::forward(&sql, call))
}

fn to_jsonb(value: &impl Serialize) -> Option<Datum> {
    jsonb::parse(&text::from_lossless(&serde_json::to_string(value).ok()?))
}

fn refuse(fault: Fault, table: &str) -> ! {
    let show = |text: String| text::to_utf8(&text::from_lossless(&text)).into_owned();
    let invalid = |message| Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message);
    match fault {
        Fault::UnknownOption(name, hint) => {
            error!(ERRCODE_UNDEFINED_OBJECT, "rule option \"{}\" does not exist", show(name)).hint(hint)
        }
        Fault::WrongType(name, hint) => invalid(format!("invalid value for rule option \"{name}\"")).hint(hint),
        Fault::NullColumn => {
            error!(ERRCODE_NULL_VALUE_NOT_ALLOWED, "a column name in the rule for table \"{table}\" is null")
                .hint("Take the null out of the list.")
        }
        Fault::UnknownColumn(name, hint) => {
            error!(ERRCODE_UNDEFINED_COLUMN, "column \"{}\" of table \"{table}\" does not exist", show(name))
                .hint(show(hint))
        }
        Fault::UnknownAction(name, hint) => {
            invalid(format!("\"{}\" is not an action that a rule switches", show(name)))
                .detail("An application's own actions are always recorded.")
                .hint(hint)
        }
    }
    .raise()
}

fn audit_changed_options(call: &Call) -> Option<Datum> {
    let (options, table, columns) = (call.json::<Options>(0)?, call.oid(2)?, call.json::<Vec<Column>>(3)?);
    let changed = options.with(&call.json(1)?, &columns.iter().map(|it| &*it.name).collect::<Vec<_>>());
    to_jsonb(&changed.unwrap_or_else(|fault| refuse(fault, &catalog::display_name(table))))
}

fn audit_widest_options(call: &Call) -> Option<Datum> {
    to_jsonb(&call.json::<Options>(0)?.widest())
}

fn audit_renamed_options(call: &Call) -> Option<Datum> {
    let options = call.json::<Options>(0)?;
    let [was, now] = [1, 2].map(|at| call.json::<Vec<Column>>(at).unwrap_or_default());
    to_jsonb(&options.renamed(|name| match was.iter().find(|it| it.name == name) {
        Some(old) => columns::find(&now, old).map(|it| &*it.name),
        // A masked name that no column has makes capture mask every column, so it must stay.
        None => Some(name),
    }))
}

fn audit_column_changes(call: &Call) -> Option<Datum> {
    let [mut was, now] = [0, 1].map(|at| call.json::<Vec<Column>>(at).unwrap_or_default());
    to_jsonb(&columns::changes(&mut was, &now))
}

fn to_texts(items: &[String]) -> Option<Datum> {
    Some(varlena::make_texts(items.iter().map(|item| text::from_utf8(item).into_owned())))
}

fn audit_mandatory_items(_: &Call) -> Option<Datum> {
    to_texts(&settings::common().mandatory_items)
}

fn audit_mask_patterns(call: &Call) -> Option<Datum> {
    let settings = settings::common();
    to_texts(if call.int(0)? == 0 || settings.masks_mandatory { &settings.mask_patterns } else { &[] })
}

fn audit_list_problems(_: &Call) -> Option<Datum> {
    to_texts(&settings::list_problems(&settings::load()))
}

fn audit_matches(call: &Call) -> Option<Datum> {
    let name = text::to_lossless(&call.bytes(0)?);
    Some(call.texts(1)?.iter().any(|pattern| patterns::matches(pattern, &name)).into())
}

fn audit_read_coverage(_: &Call) -> Option<Datum> {
    let gaps = permit::query("SELECT json_agg(gap ORDER BY model, problem) FROM audit.gaps() gap", &[])?;
    Some(varlena::make(&text::from_utf8(&gaps)))
}

fn audit_item_names(call: &Call) -> Option<Datum> {
    let mut put = call.rows();
    for names in mandatory::readings(&text::to_lossless(&call.bytes(0)?)) {
        let [schema, name] = [0, 1].map(|at| (names.len() == 2).then(|| text::from_lossless(&names[at])));
        put(&[schema.as_deref().into(), name.as_deref().into(), text::from_lossless(&names.join("_"))[..].into()]);
    }
    None
}
