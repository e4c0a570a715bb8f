//! Where the trail's tables are, and whether the trail in them belongs to this database.

use audit_store::lifecycle::Presence;

use crate::pg::{LocalCell, Oid, Table, catalog, database, error, pg_sys, process, text};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Tables {
    pub extension: Oid,
    pub schema: Oid,
    pub site: Oid,
    pub trail: Oid,
    pub awaited: Oid,
    pub head: Oid,
    pub pending: Oid,
    pub entry: Oid,
    pub cursor: Oid,
    pub setting: Oid,
    pub rule: Oid,
    /// The schema of 0.1.0 lacks these.
    pub rule_options: Option<Oid>,
    pub schema_rule: Option<Oid>,
    pub segment: Option<Oid>,
}

/// The row of `audit.trail`. `place` and `config` are JSON.
pub struct Trail {
    pub chain: String,
    pub home: String,
    pub place: serde_json::Value,
    pub config: Option<String>,
}

static TABLES: LocalCell<Option<Tables>> = LocalCell::new(None);

pub fn forget(relation: Option<Oid>) {
    TABLES.set(TABLES.get().filter(|tables| relation.is_some_and(|oid| oid != tables.pending && oid != tables.rule)));
}

impl Tables {
    /// `None` if the extension is not in this database, whatever else may be named `audit` there.
    #[inline]
    pub fn find() -> Option<Self> {
        TABLES.get().or_else(|| {
            let (extension, schema) = (catalog::extension(c"audit")?, catalog::schema(c"audit")?);
            let find = |name| catalog::relation(schema, name);
            let tables = Self {
                extension,
                schema,
                site: find(c"site")?,
                trail: find(c"trail")?,
                awaited: find(c"awaited")?,
                head: find(c"head")?,
                pending: find(c"pending")
                    .filter(|&it| catalog::extension_of(pg_sys::RelationRelationId, it) == Some(extension))?,
                entry: find(c"entry")?,
                cursor: find(c"cursor")?,
                setting: find(c"setting")?,
                rule: find(c"rule")?,
                rule_options: find(c"rule_options"),
                schema_rule: find(c"schema_rule"),
                segment: find(c"segment"),
            };
            TABLES.set(Some(tables));
            Some(tables)
        })
    }

    #[inline]
    pub fn get() -> Self {
        Self::find()
            .unwrap_or_else(|| error!(ERRCODE_UNDEFINED_TABLE, "the tables of the audit extension are missing").raise())
    }

    pub fn home(&self) -> String {
        self.home_in(process::system_identifier())
    }

    pub fn home_in(&self, cluster: impl std::fmt::Display) -> String {
        let mut site = String::new();
        Table::read(self.site).scan(None, |row| site = row.string(0).unwrap_or_default());
        format!("{cluster}/{}/{site}", process::database().to_u32())
    }

    pub fn read_trail(&self) -> Option<Trail> {
        let mut trail = None;
        Table::read(self.trail).scan(None, |row| {
            let json = |column| Some(text::json_to_utf8(&row.jsonb(column)?).into_owned());
            trail = Some(Trail {
                chain: row.string(0).unwrap_or_default(),
                home: row.string(1).unwrap_or_default(),
                place: json(2).and_then(|place| serde_json::from_str(&place).ok()).unwrap_or_default(),
                config: json(3),
            });
        });
        trail
    }

    pub fn presence(&self) -> Presence {
        match self.read_trail() {
            None => Presence::Absent,
            Some(trail) if trail.home == self.home() => Presence::Home,
            Some(_) => Presence::Copy,
        }
    }

    /// Removed rules and schema rules count too.
    pub fn has_rules(&self) -> bool {
        [Some(self.rule), self.schema_rule].into_iter().flatten().any(|table| !Table::read(table).is_empty(None))
    }

    /// Whether the extension has been updated from 0.1.0, whose SQL lacks much of what the library calls.
    pub const fn is_updated(&self) -> bool {
        self.schema_rule.is_some()
    }
}

/// Whether this database has the extension, and a trail that has begun here or was copied in.
pub fn has_trail() -> bool {
    Tables::find().is_some_and(|tables| tables.presence() != Presence::Absent)
}

/// Says once in the server's log that the library is newer than this database's schema.
pub fn log_if_outdated() {
    static HAS_LOOKED: LocalCell<bool> = LocalCell::new(false);
    if let Some(version) = (!HAS_LOOKED.replace(true)).then(database::outdated_version).flatten() {
        let database = catalog::database_name(process::database()).unwrap_or_default();
        let (name, new) = (text::to_utf8(&database), env!("CARGO_PKG_VERSION"));
        error!(
            ERRCODE_WARNING,
            "the audit extension in database \"{name}\" is at version {version}, and the update to {new} is due"
        )
        .detail("Changes are recorded meanwhile.")
        .hint("Run ALTER EXTENSION audit UPDATE in that database.")
        .log();
    }
}
