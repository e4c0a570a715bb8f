//! Divides a table's past into eras. Within an era, the table's columns, key and rule stay the same.
//!
//! Eras are worked out backwards from the table as it is now, so they need no entry that has been purged. A column goes
//! by its present name in every era. A dropped one gets a name that is too long for any column.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use crate::options::Options;

/// A column's present name, if it can be told.
type Name = Option<String>;

/// The type `audit.era`. `sql/63_eras.sql` describes its fields.
#[derive(Clone, Default, Serialize)]
pub struct Era {
    after: i64,
    through: i64,
    names: Option<BTreeMap<String, Name>>,
    key: Vec<Name>,
    tracked: Vec<Name>,
    added: BTreeMap<String, Option<Box<RawValue>>>,
    retyped: Vec<Name>,
    baseline: Option<&'static str>,
    barrier: Option<String>,
    blind: Option<String>,
    unseen: bool,
    tampered: bool,
    dead_end: Option<String>,
}

/// A table as it is now, and its entries from `through` back to `since` that are not about one row.
#[derive(Deserialize)]
pub struct Table {
    columns: Vec<String>,
    key: Vec<String>,
    rule: Option<Options>,
    since: i64,
    through: i64,
    entries: Vec<Entry>,
}

#[derive(Deserialize)]
struct Entry {
    place: i64,
    /// As `audit.role_of` gives it.
    role: String,
    old_values: Option<Options>,
    extra_data: ExtraData,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct ExtraData {
    changes: Vec<Change>,
    r#break: Option<String>,
    columns: Vec<Change>,
    key: Vec<String>,
    empty: Option<bool>,
    partition: Option<String>,
    triggers: Vec<Change>,
    repaired: Option<bool>,
}

/// An item of any of the lists in `extra_data`.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Change {
    change: String,
    #[serde(alias = "name")]
    column: String,
    from: serde_json::Value,
    to: serde_json::Value,
    value: Option<Box<RawValue>>,
    trigger: String,
    state: String,
    name_taken: bool,
}

impl Era {
    fn present_name(&self, name: &str) -> Name {
        self.names.as_ref()?.get(name)?.clone()
    }

    fn present_names<'a>(&self, names: impl IntoIterator<Item = &'a str>) -> Vec<Name> {
        names.into_iter().map(|name| self.present_name(name)).collect()
    }

    /// Whether a rule's entry lists the columns that this era expects, in their order.
    fn fits(&self, present: &[String], listed: &[Change]) -> bool {
        let then = |now: &String| self.names.iter().flatten().find(|(_, name)| name.as_ref() == Some(now));
        let places = present.iter().filter_map(then).map(|(then, _)| listed.iter().position(|it| it.column == *then));
        places.collect::<Option<Vec<_>>>().is_some_and(|places| places.is_sorted())
    }

    /// Sets which columns the era tracks and which changes it misses, from the rule that was in force.
    fn apply(&mut self, rule: Option<&Options>) {
        let is_real = |name: &str| rule.is_none_or(|rule| rule.tracks(name) && rule.lists("mask", name) != Some(true));
        let real = self.names.iter().flatten().filter(|(then, _)| is_real(then)).map(|(_, now)| now);
        self.tracked = self.key.iter().chain(real).cloned().collect();
        let is_off = |name: &str| rule.is_none_or(|rule| rule.0.get(name).is_some_and(|value| value == false));
        let is_masked = |then: &str| rule.is_some_and(|rule| rule.lists("mask", then) == Some(true));
        let is_key_masked = self.names.iter().flatten().any(|(then, now)| self.key.contains(now) && is_masked(then));
        self.dead_end = match ["log_create", "log_unlink", "log_write"].into_iter().find(|name| is_off(name)) {
            _ if rule.is_none() => Some("it had no rule".into()),
            _ if is_key_masked => Some("its primary key was masked".into()),
            _ if self.names.is_none() => {
                Some("its columns have changed since in a way that the log does not show".into())
            }
            switch => switch.map(|switch| format!("its rule had {switch} off")),
        };
        let is_disabled = rule.is_some() && is_off("enabled");
        self.blind = if is_disabled { Some("its rule was disabled".into()) } else { self.dead_end.clone() };
        self.unseen = is_off("enabled") || is_off("log_write") || (is_off("log_create") && is_off("log_unlink"));
    }

    /// Turns the columns, the key and the rule into what they were before a `ddl` or `tamper` entry.
    fn undo(&mut self, rule: &mut Option<Options>, entry: &Entry) {
        // One command may drop a column and add another of that name. Its key change has the names from before both.
        for kind in ["retype_column", "add_column", "rename_column", "drop_column", "key", "rewrite_key"] {
            for Change { column, from, to, value, .. } in entry.extra_data.changes.iter().filter(|it| it.change == kind)
            {
                let (present, names) = (self.present_name(column), self.names.as_mut());
                let ExtraData { r#break, empty, .. } = &entry.extra_data;
                match (kind, from.as_str().zip(to.as_str())) {
                    ("retype_column", _) => {
                        self.retyped.extend((r#break.is_some() || empty.is_some()).then_some(present))
                    }
                    ("add_column", _) => {
                        names.map(|names| names.remove(column));
                        self.retyped.extend(r#break.as_ref().map(|_| present.clone()));
                        let tracked = present.clone().filter(|_| self.tracked.contains(&present));
                        self.added.extend(tracked.map(|name| (name, value.clone())));
                    }
                    ("rename_column", Some((from, to))) => {
                        names.into_iter().for_each(|names| {
                            let now = names.remove(to).flatten();
                            names.insert(from.into(), now);
                        });
                        if let Some(rule) = rule {
                            rule.0.extend(rule.renamed(|name| Some(if name == to { from } else { name })).0);
                        }
                    }
                    ("drop_column", _) => {
                        let long_name = format!("{column}{:64}{}", "", entry.place);
                        names.map(|names| names.insert(column.clone(), Some(long_name)));
                    }
                    ("key", _) => {
                        self.key = self.present_names(from.as_array().into_iter().flatten().flat_map(|it| it.as_str()))
                    }
                    _ => self.retyped.extend(self.key.clone()),
                }
            }
        }
    }
}

impl Entry {
    /// The states that a `ddl` entry gives our triggers, or that a `tamper` entry found them in and did not repair.
    fn trigger_states(&self) -> Vec<&str> {
        let ExtraData { changes, triggers, repaired, .. } = &self.extra_data;
        let list = match (&*self.role, repaired) {
            ("ddl", _) => changes,
            (_, Some(false)) => triggers,
            _ => return Vec::new(),
        };
        let is_ours = |it: &&Change| matches!(&*it.trigger, "audit_capture" | "audit_truncate");
        list.iter().filter(is_ours).map(|it| &*it.state).collect()
    }

    /// Whether rows came, went or took other keys here, and no entry names them.
    fn changes_rows(&self) -> bool {
        let is_harmless = |it: &Change| {
            ["column", "table", "child", "trigger", "rename_partition", "same_key"]
                .iter()
                .any(|end| it.change.ends_with(end))
                && it.change != "replace_table"
                || (matches!(&*it.change, "create_partition" | "attach_partition") && self.extra_data.r#break.is_none())
        };
        self.extra_data.partition.is_some() || !self.extra_data.changes.iter().all(is_harmless)
    }

    /// Whether the table was dropped here, or lost this name.
    fn frees(&self, name: &serde_json::Value, was_dropped: bool) -> bool {
        let frees = |it: &Change| {
            if was_dropped { it.change == "drop_table" } else { it.change == "rename_table" && it.from == *name }
        };
        self.extra_data.changes.iter().any(frees)
    }

    /// Why the table cannot be rebuilt across this entry.
    fn barrier(&self) -> Option<String> {
        let ExtraData { changes, r#break, partition, .. } = &self.extra_data;
        let cause = match (&*self.role, r#break) {
            ("truncate", _) => format!("TRUNCATE emptied {}", partition.as_deref().unwrap_or("it")),
            ("tamper", _) => "it had been tampered with".into(),
            (_, Some(reason)) => format!("there was a break, {reason}"),
            _ if !self.trigger_states().is_empty() => "its triggers were switched back on".into(),
            _ if changes.iter().any(|it| it.change == "key") => "its primary key was redefined".into(),
            _ => return None,
        };
        Some(format!("{cause} (entry {})", self.place))
    }
}

/// The eras, newest first.
pub fn of(table: Table) -> Vec<Era> {
    let names = Some(table.columns.iter().map(|name| (name.clone(), Some(name.clone()))).collect());
    let key = table.key.into_iter().map(Some).collect();
    let mut era = Era { names, key, through: table.through, ..Era::default() };
    // `sound` counts the eras that begin at or after the earliest known time at which the triggers were right.
    let (mut rule, mut eras, mut sound) = (table.rule, Vec::new(), 0);
    // `successor` is the change by which another table took this one's name, until the walk reaches its loss.
    let (mut dead_end, mut successor) = (None, None::<&Change>);
    for entry in &table.entries {
        let (role, data, states) = (&*entry.role, &entry.extra_data, entry.trigger_states());
        // While a table has no rule, no ddl entry is written for its columns.
        if role == "rule" && !era.fits(&table.columns, &data.columns) {
            era.names = None;
        }
        era.apply(rule.as_ref());
        era.dead_end = dead_end.take().or(era.dead_end);
        if successor.is_some() {
            (era.blind, era.unseen) = (Some("another table had its name".into()), true);
        }
        let baseline = match role {
            "baseline" => Some("snapshot"),
            "rule" | "ddl" if data.empty == Some(true) => Some("empty"),
            "truncate" if data.partition.is_none() => Some("truncate"),
            _ => None,
        };
        let (tampered, barrier) = (role == "tamper", entry.barrier());
        eras.push(Era { after: entry.place, tampered, baseline, barrier, ..era.clone() });
        if states.iter().any(|&state| state != "always") {
            for later in &mut eras[sound..] {
                (later.blind, later.unseen) = (Some(format!("its triggers were off (entry {})", entry.place)), true);
            }
        }
        if !states.is_empty() || matches!(role, "rule" | "baseline" | "tamper") {
            sound = eras.len();
        }
        dead_end = entry.barrier().filter(|_| entry.changes_rows());
        successor = successor.filter(|it| !entry.frees(&it.to, it.from == it.to));
        successor = data.changes.iter().find(|it| it.name_taken).or(successor);
        era.through = entry.place - 1;
        if role == "rule" {
            (era.key, rule) = (era.present_names(data.key.iter().map(String::as_str)), entry.old_values.clone());
        } else {
            era.undo(&mut rule, entry);
        }
    }
    era.apply(rule.as_ref());
    eras.push(Era { after: table.since, ..era });
    eras
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The eras of a table `(id, mail, age)` that masks `mail`. The entries are oldest first, at 10, 20 and so on.
    fn eras(entries: &[(&str, Value)]) -> Vec<Era> {
        let entry =
            |(at, (role, data)): (usize, &(_, _))| json!({"place": 10 * (at + 1), "role": role, "extra_data": data});
        let entries: Vec<_> = entries.iter().enumerate().map(entry).rev().collect();
        let table = json!({
            "columns": ["id", "mail", "age"], "key": ["id"], "rule": {"enabled": true, "mask": ["mail"]},
            "since": 0, "through": 99, "entries": entries,
        });
        of(serde_json::from_str(&table.to_string().replace("\"EXACT\"", "1.50")).unwrap())
    }

    fn rule(columns: &[&str]) -> (&'static str, Value) {
        let columns: Vec<_> = columns.iter().map(|name| json!({"name": name})).collect();
        ("rule", json!({"columns": columns, "key": ["id"], "empty": true}))
    }

    fn trigger(state: &str) -> (&'static str, Value) {
        ("ddl", json!({"changes": [{"change": "trigger", "trigger": "audit_capture", "state": state}]}))
    }

    #[test]
    fn columns_and_the_mask_are_traced_back_through_a_command() {
        let changes = json!([
            {"change": "drop_column", "column": "age"},
            {"change": "rename_column", "from": "email", "to": "mail"},
            {"change": "add_column", "column": "age", "value": "EXACT"},
        ]);
        let [now, then, before] = &eras(&[rule(&["id", "email", "age"]), ("ddl", json!({"changes": changes}))])[..]
        else {
            panic!("there must be three eras")
        };
        assert_eq!([now, then, before].map(|era| (era.after, era.through)), [(20, 99), (10, 19), (0, 9)]);
        assert_eq!((then.present_name("email").as_deref(), then.baseline), (Some("mail"), Some("empty")));
        assert!(then.present_name("age").unwrap().len() >= 64 && !then.tracked.contains(&Some("mail".into())));
        assert_eq!(serde_json::to_string(&then.added).unwrap(), r#"{"age":1.50}"#);
        assert_eq!((&then.blind, before.blind.as_deref()), (&None, Some("it had no rule")));
    }

    #[test]
    fn columns_that_changed_with_no_entry_are_not_guessed() {
        for columns in [&["id", "age", "mail"][..], &["id", "mail"]] {
            assert!(eras(&[rule(columns)])[0].blind.as_ref().unwrap().starts_with("its columns have changed"));
        }
    }

    #[test]
    fn an_era_is_blind_only_while_the_triggers_are_off() {
        let eras = eras(&[rule(&["id", "mail", "age"]), trigger("disabled"), ("ddl", json!({})), trigger("always")]);
        assert_eq!(eras.iter().map(|era| era.unseen).collect::<Vec<_>>(), [false, true, true, false, true]);
        assert_eq!(eras[0].barrier.as_deref(), Some("its triggers were switched back on (entry 40)"));
    }

    #[test]
    fn entries_lead_to_the_present_rows_unless_rows_changed_in_bulk() {
        let ddl = |change: &str| ("ddl", json!({"changes": [{"change": change}], "break": "why"}));
        let eras = eras(&[rule(&["id", "mail", "age"]), ddl("drop_partition"), trigger("disabled"), ddl("add_child")]);
        assert_eq!(
            eras.iter().map(|era| era.dead_end.is_some()).collect::<Vec<_>>(),
            [false, false, false, true, true]
        );
    }

    #[test]
    fn the_time_between_a_swap_and_its_continuation_is_blind() {
        let rename = |from, to| ("ddl", json!({"changes": [{"change": "rename_table", "from": from, "to": to}]}));
        let replace = json!({"changes": [{"change": "replace_table", "from": "c", "to": "a", "name_taken": true}]});
        let eras = eras(&[rule(&["id", "mail", "age"]), rename("a", "b"), rename("b", "c"), ("ddl", replace)]);
        assert_eq!(eras.iter().map(|era| era.blind.is_some()).collect::<Vec<_>>(), [false, true, true, false, true]);
    }

    #[test]
    fn only_the_truncation_of_a_whole_table_is_a_baseline() {
        let eras = eras(&[("truncate", json!({})), ("truncate", json!({"partition": "public.p"}))]);
        assert_eq!((eras[0].baseline, eras[1].baseline), (None, Some("truncate")));
        assert_eq!(eras[0].barrier.as_deref(), Some("TRUNCATE emptied public.p (entry 20)"));
    }
}
