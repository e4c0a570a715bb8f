//! A rule's options. To add one, give it a line in [`OPTIONS`] and read it where it has its effect.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// The actions that a rule switches. An application's own are always recorded.
pub const ACTIONS: [&str; 10] =
    ["enroll", "pause", "unpause", "exit", "approve", "reject", "submit", "upload", "download", "preview"];

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    /// A boolean, with its default. The other kinds default to NULL.
    Switch(bool),
    /// Columns of the table. The list follows their renames and drops.
    Columns,
    /// The same, but NULL means every column, so the list stays when its last column is dropped.
    OnlyColumns,
    Actions,
}

/// What a mandatory table does with an option.
#[derive(Clone, Copy, PartialEq)]
pub enum Mandatory {
    /// It goes back to its default, since any other value would record less.
    Resets,
    Keeps,
}

pub const OPTIONS: &[(&str, Kind, Mandatory)] = &[
    ("log_create", Kind::Switch(true), Mandatory::Resets),
    ("log_write", Kind::Switch(true), Mandatory::Resets),
    ("log_unlink", Kind::Switch(true), Mandatory::Resets),
    ("fields", Kind::OnlyColumns, Mandatory::Resets),
    ("exclude", Kind::Columns, Mandatory::Resets),
    ("mask", Kind::Columns, Mandatory::Keeps),
    ("actions", Kind::Actions, Mandatory::Resets),
    ("post_to_chatter", Kind::Switch(false), Mandatory::Keeps),
];

/// This many of the first options are columns of `audit.rule`, and are in every rule's entry. A later one is stored and
/// shown only while it differs from its default, so that adding one changes no rule.
pub const IN_COLUMNS: usize = 8;

/// Why an option cannot be set. Each holds the name at fault and a hint.
#[derive(Debug, PartialEq)]
pub enum Fault {
    UnknownOption(String, String),
    WrongType(String, String),
    NullColumn,
    UnknownColumn(String, String),
    UnknownAction(String, String),
}

/// Options by name. One that is absent has its default.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Options(pub Map<String, Value>);

impl Kind {
    fn default(self) -> Value {
        if let Self::Switch(on) = self { on.into() } else { Value::Null }
    }

    /// `columns` are the table's.
    fn read(self, option: &str, given: &Value, columns: &[&str]) -> Result<Value, Fault> {
        let wrong_type = |wanted: &str| Fault::WrongType(option.into(), format!("Pass {wanted}, or NULL to reset it."));
        if given.is_null() {
            return Ok(self.default());
        } else if let Self::Switch(_) = self {
            let on = given.as_bool().or_else(|| audit_settings::value::flag(given.as_str()?.trim()));
            return on.map(Value::from).ok_or_else(|| wrong_type("true or false"));
        }
        let (known, mut names) = (if self == Self::Actions { &ACTIONS[..] } else { columns }, Vec::new());
        for item in flatten(given) {
            let name = item.as_str().unwrap_or("NULL");
            match item {
                Value::String(_) if known.contains(&name) => names.extend(Some(name).filter(|it| !names.contains(it))),
                Value::String(_) | Value::Null if self == Self::Actions => {
                    return Err(Fault::UnknownAction(name.into(), suggest(item.as_str(), known)));
                }
                Value::String(_) => return Err(Fault::UnknownColumn(name.into(), suggest(Some(name), known))),
                Value::Null => return Err(Fault::NullColumn),
                _ => return Err(wrong_type("an array of names")),
            }
        }
        Ok(if names.is_empty() && self != Self::Actions { Value::Null } else { names.into() })
    }
}

fn flatten(value: &Value) -> Vec<&Value> {
    value.as_array().map_or_else(|| vec![value], |items| items.iter().flat_map(flatten).collect())
}

/// A hint for a mistyped name: the choice that has the same letters and nearly the same length, or else all choices.
fn suggest(wrong: Option<&str>, choices: &[&str]) -> String {
    let within = |text: &str, letters: &str| text.to_lowercase().chars().all(|it| letters.to_lowercase().contains(it));
    let distance = |choice: &str| {
        let wrong = wrong.filter(|wrong| within(choice, wrong) && within(wrong, &format!("{choice} \"")))?;
        Some(choice.chars().count().abs_diff(wrong.chars().count())).filter(|&distance| distance <= 2)
    };
    match choices.iter().filter_map(|choice| Some((distance(choice)?, choice))).min_by_key(|&(distance, _)| distance) {
        Some((_, choice)) => format!("Perhaps you meant \"{choice}\"."),
        None => format!("Choose from: {}.", choices.join(", ")),
    }
}

impl Options {
    pub fn is_on(&self, option: &str) -> bool {
        let has_default_on = || OPTIONS.iter().any(|&(name, kind, _)| name == option && kind == Kind::Switch(true));
        self.0.get(option).and_then(Value::as_bool).unwrap_or_else(has_default_on)
    }

    /// The names in a list, or `None` if it is NULL.
    pub fn names(&self, option: &str) -> Option<Vec<&str>> {
        Some(self.0.get(option)?.as_array()?.iter().filter_map(Value::as_str).collect())
    }

    /// Whether a list has this name, or `None` if it is NULL.
    pub fn lists(&self, option: &str, name: &str) -> Option<bool> {
        self.names(option).map(|names| names.contains(&name))
    }

    /// Whether entries have this column. A masked one counts.
    pub fn tracks(&self, column: &str) -> bool {
        self.lists("fields", column) != Some(false) && self.lists("exclude", column) != Some(true)
    }

    /// Gives each option the value that `change` returns, or with `None` leaves it as it is.
    fn map(&self, change: impl Fn(&str, Kind, Mandatory) -> Option<Value>) -> Self {
        let values = OPTIONS.iter().enumerate().filter_map(|(at, &(name, kind, mandatory))| {
            let value = change(name, kind, mandatory).or_else(|| self.0.get(name).cloned()).unwrap_or(kind.default());
            (at < IN_COLUMNS || value != kind.default()).then(|| (name.into(), value))
        });
        Self(values.collect())
    }

    /// These options with `changes` checked and applied. A null resets an option.
    pub fn with(&self, changes: &Self, columns: &[&str]) -> Result<Self, Fault> {
        let (known, mut read): (Vec<_>, _) = (OPTIONS.iter().map(|option| option.0).collect(), Map::new());
        if let Some(name) = changes.0.keys().find(|name| !known.contains(&name.as_str())) {
            return Err(Fault::UnknownOption(name.clone(), suggest(Some(name), &known)));
        }
        for (name, kind, _) in OPTIONS.iter().filter(|option| changes.0.contains_key(option.0)) {
            read.insert((*name).into(), kind.read(name, &changes.0[*name], columns)?);
        }
        Ok(self.map(|name, _, _| read.get(name).cloned()))
    }

    /// The options of a mandatory table. The mask stays, so that no secret gets out.
    pub fn widest(&self) -> Self {
        self.map(|_, kind, mandatory| (mandatory == Mandatory::Resets).then(|| kind.default()))
    }

    /// These options with each column under the name that `rename` gives it, and without those for which it gives none.
    pub fn renamed<'a>(&'a self, rename: impl Fn(&'a str) -> Option<&'a str>) -> Self {
        self.map(|option, kind, _| {
            let names = self.names(option).filter(|_| matches!(kind, Kind::Columns | Kind::OnlyColumns))?;
            let names: Vec<_> = names.into_iter().filter_map(&rename).collect();
            Some(if names.is_empty() && kind == Kind::Columns { Value::Null } else { names.into() })
        })
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn set(options: &Options, changes: Value) -> Result<Options, Fault> {
        options.with(&serde_json::from_value(changes).unwrap(), &["id", "email", "phone"])
    }

    fn rule(changes: Value) -> Options {
        set(&Options::default(), changes).unwrap()
    }

    #[test]
    fn one_option_changes_and_null_resets_it() {
        let first = rule(json!({"mask": [["email"], ["email"]], "log_write": " Off ", "fields": [], "actions": []}));
        assert_eq!((first.names("mask"), first.names("fields")), (Some(vec!["email"]), None));
        assert_eq!((first.is_on("log_write"), first.names("actions")), (false, Some(vec![])));
        let second = set(&first, json!({"log_write": null, "actions": null})).unwrap();
        assert_eq!(second, rule(json!({"mask": "email"})));
    }

    #[test]
    fn each_fault_names_what_is_wrong() {
        let fault = |changes| format!("{:?}", set(&Options::default(), changes).unwrap_err()).replace('\\', "");
        assert_eq!(fault(json!({"mask": ["emial"]})), r#"UnknownColumn("emial", "Perhaps you meant "email".")"#);
        assert_eq!(fault(json!({"mask": ["x"]})), r#"UnknownColumn("x", "Choose from: id, email, phone.")"#);
        assert_eq!(fault(json!({"masks": null})), r#"UnknownOption("masks", "Perhaps you meant "mask".")"#);
        assert_eq!(fault(json!({"mask": [null]})), "NullColumn");
        assert!(fault(json!({"actions": [null]})).starts_with(r#"UnknownAction("NULL", "Choose from: enroll"#));
        for changes in [json!({"mask": true}), json!({"log_write": ["id"]}), json!({"log_write": ""})] {
            assert!(fault(changes).starts_with("WrongType"));
        }
    }

    #[test]
    fn the_widest_rule_keeps_its_mask() {
        let narrow = rule(json!({"mask": ["email"], "exclude": ["phone"], "log_create": false, "actions": []}));
        assert_eq!(narrow.widest(), rule(json!({"mask": ["email"]})));
    }

    #[test]
    fn dropping_the_last_listed_field_does_not_track_all() {
        let before = rule(json!({"fields": ["phone"], "exclude": ["phone"], "mask": ["email"], "actions": ["exit"]}));
        let after = before.renamed(|name| (name == "email").then_some("mail"));
        let lists = ["fields", "exclude", "mask", "actions"].map(|option| after.names(option));
        assert_eq!(lists, [Some(vec![]), None, Some(vec!["mail"]), Some(vec!["exit"])]);
        assert!(!after.tracks("id"));
    }
}
