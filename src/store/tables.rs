//! The trail's tables, as `sql/10_tables.sql` defines them: where they are, and how their rows are read and written.

pub mod cursor;
pub mod entry;
pub mod head;
pub mod pending;
mod read;
pub mod restore;

use std::cell::Cell;
use std::time::UNIX_EPOCH;

use audit_entry::{GENESIS, hex};
use pgrx::pg_sys;
use sha2::{Digest, Sha256};

use self::head::Head;
pub use self::read::{Stored, scan};
use crate::permit;
use crate::pg::call::sql_function;
use crate::pg::lock::Lock;
use crate::pg::table::Table;
use crate::pg::{self, Code, Datum, Error, Local, Oid, catalog, process, spi};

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
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Presence {
    /// The trail has not begun.
    Absent,
    /// It was restored, upgraded or copied into this database, and has not resumed.
    Copy,
    Home,
}

/// The row of `audit.trail`. `place` and `config` are JSON.
pub struct Trail {
    pub chain: String,
    pub home: String,
    pub place: serde_json::Value,
    pub config: Option<String>,
}

static TABLES: Local<Cell<Option<Tables>>> = Local(Cell::new(None));

pub fn forget(relation: Option<Oid>) {
    TABLES.set(TABLES.get().filter(|tables| relation.is_some_and(|oid| oid != tables.pending)));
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
            };
            TABLES.set(Some(tables));
            Some(tables)
        })
    }

    #[inline]
    pub fn get() -> Self {
        Self::find().unwrap_or_else(|| {
            Error::new(Code::ERRCODE_UNDEFINED_TABLE, "the tables of the audit extension are missing").raise()
        })
    }

    pub fn home(&self) -> String {
        self.home_in(process::system_identifier())
    }

    fn home_in(&self, cluster: impl std::fmt::Display) -> String {
        let mut site = String::new();
        Table::read(self.site).scan(None, |row| site = row.string(0).unwrap_or_default());
        format!("{cluster}/{}/{site}", process::database().to_u32())
    }

    pub fn read_trail(&self) -> Option<Trail> {
        let mut trail = None;
        Table::read(self.trail).scan(None, |row| {
            trail = Some(Trail {
                chain: row.string(0).unwrap_or_default(),
                home: row.string(1).unwrap_or_default(),
                place: row.jsonb(2).and_then(|place| serde_json::from_str(&place).ok()).unwrap_or_default(),
                config: row.jsonb(3),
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

    pub fn awaits_restore(&self) -> bool {
        !Table::read(self.awaited).is_empty(None)
    }

    /// Removed rules count too.
    pub fn has_rules(&self) -> bool {
        !Table::read(self.rule).is_empty(None)
    }
}

/// Says once in the server's log that the library is newer than this database's schema.
pub fn log_if_outdated() {
    static HAS_LOOKED: Local<Cell<bool>> = Local(Cell::new(false));
    if let Some(version) = (!HAS_LOOKED.replace(true)).then(catalog::outdated_version).flatten() {
        let database = catalog::database_name(process::database()).unwrap_or_default();
        let message = format!(
            "the audit extension in database \"{}\" is at version {version}, and the update to {} is due",
            pg::text::to_utf8(&database),
            env!("CARGO_PKG_VERSION"),
        );
        Error::new(Code::ERRCODE_WARNING, message)
            .detail("Changes are recorded meanwhile.")
            .hint("Run ALTER EXTENSION audit UPDATE in that database.")
            .log();
    }
}

/// Where this server would seal. When any of it changes, there may be another server with the same past.
pub fn place(node: &str) -> serde_json::Value {
    serde_json::json!({
        "system_identifier": process::system_identifier().to_string(),
        "timeline": process::timeline(),
        "database_oid": process::database().to_u32(),
        "node": node,
        "data_directory": data_directory(),
    })
}

/// A digest, since a path may say more than the log's readers should know, and only a change matters.
///
/// A backup that is put back at the same path differs only in when its files were made, where the file system tells.
/// The server writes `PG_VERSION` once.
fn data_directory() -> String {
    let path = process::data_directory();
    let made = std::fs::metadata(format!("{path}/PG_VERSION")).and_then(|file| file.created());
    let made = made.ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    hex(&Sha256::new().chain_update(path).chain_update(made.as_nanos().to_be_bytes()).finalize()[..8])
}

/// A random UUID.
fn new_chain() -> String {
    let mut bytes = [0; 16];
    pg::random_bytes(&mut bytes);
    (bytes[6], bytes[8]) = (bytes[6] & 0x0f | 0x40, bytes[8] & 0x3f | 0x80);
    [0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&bytes[part])).join("-")
}

/// Begins the trail, unless it has begun.
pub fn begin(tables: &Tables) {
    if tables.presence() != Presence::Absent {
        return;
    }
    Lock::Chain.take();
    if tables.presence() != Presence::Absent {
        return;
    }
    let (chain, place) = (new_chain(), place(crate::settings::load().get("node")).to_string());
    let sql = "WITH over AS (DELETE FROM audit.awaited) INSERT INTO audit.trail VALUES ($1, $2, $3::jsonb)";
    permit::hold(|| spi::query(sql, &[&chain, &tables.home(), &place]));
    let now = pg::now();
    Head { seq: 0, tx_ts: now, checkpoint_at: now, kept: true, chain, hash: GENESIS, tid: None }.store(tables);
    pg::transaction::next_command();
    crate::worker::wake_at_commit();
}

sql_function! {
    fn audit_begin_trail(_) {
        permit::require();
        begin(&Tables::get());
        Some(Datum::null())
    }
}

sql_function! {
    /// A stored shape has the cluster's number as SQL shows it, with a sign.
    fn audit_home(_) {
        Some(pg::varlena::make(Tables::get().home_in(process::system_identifier() as i64).as_bytes()))
    }
}
