//! Reads `audit.rule`.

use audit_rules::options::{IN_COLUMNS, Kind, OPTIONS, Options};
use serde_json::Value;

use crate::pg::{Oid, Row, Table, catalog, partition, text};
use crate::store::{Presence, Tables};

pub struct Rule {
    pub table_id: i64,
    pub table: Oid,
    pub enabled: bool,
    /// Their names are as [`text::to_lossless`] gives them.
    pub options: Options,
}

impl Rule {
    /// With only the options that are columns of the row. `None` for a rule that was removed.
    pub fn of(row: &Row) -> Option<Self> {
        let state = row.bytes(2).filter(|&state| state != b"removed")?;
        let options = OPTIONS[..IN_COLUMNS].iter().filter_map(|&(name, kind, _)| {
            let value = match (kind, row.column(name)?) {
                (Kind::Switch(_), column) => row.flag(column).into(),
                (_, column) => row.texts(column)?.iter().map(|name| text::to_lossless(name)).collect::<Value>(),
            };
            Some((name.into(), value))
        });
        let (table_id, table) = (row.int(0)?, Oid::from(row.int(1)? as u32));
        Some(Self { table_id, table, enabled: state == b"enabled", options: Options(options.collect()) })
    }

    /// The rule of a table, or of the nearest table that it is a partition of. What has committed counts, whatever
    /// the writer's snapshot sees.
    pub fn find(table: Oid) -> Option<Self> {
        let lineage = partition::lineage(table);
        let (tables, mut rules) = (Tables::find()?, Vec::new());
        let is_home = tables.presence() == Presence::Home;
        let names: Vec<_> = lineage.iter().filter_map(|&oid| Some((oid, catalog::name_parts(oid)?))).collect();
        // In a copy, the stored OID may be another table's.
        let locate = |row: &Row| {
            if is_home {
                return Some(Oid::from(row.int(1)? as u32)).filter(|oid| lineage.contains(oid));
            }
            let shape: Value = serde_json::from_str(&text::json_to_utf8(&row.jsonb(12)?)).ok()?;
            names.iter().find(|(_, [schema, name])| shape["schema"] == *schema && shape["name"] == *name).map(|it| it.0)
        };
        Table::read(tables.rule).scan(None, |row| {
            rules.extend(locate(row).and_then(|table| Some(Self { table, ..Self::of(row)? })));
        });
        let mut rule = rules.into_iter().min_by_key(|rule| lineage.iter().position(|&oid| oid == rule.table))?;
        if let Some(later) = tables.rule_options {
            Table::read(later).scan(None, |row| {
                let json = (row.int(0) == Some(rule.table_id)).then(|| row.jsonb(1)).flatten().unwrap_or_default();
                rule.options.0.append(&mut serde_json::from_str(&text::to_lossless(&json)).unwrap_or_default());
            });
        }
        Some(rule)
    }
}
