//! Gathers the settings' layers from the server. What they mean is in the crate `audit-settings`.

use std::rc::Rc;
use std::sync::{LazyLock, OnceLock};

use audit_backends::DEFINITIONS;
use audit_rules::{mandatory, patterns};
use audit_settings::{Layer, Settings};

use crate::pg::guc::{self, Scope, Variable};
use crate::pg::{LocalRefCell, Oid, Scratch, Snapshot, Table, conf, error, text};
use crate::store::Tables;

const PREFIX: &str = "OPENSPP_AUDIT_";
const OF_A_SESSION: [&str; 4] = ["user_id", "user_login", "context", "restoring"];

static CONFIG_FILE: LazyLock<Vec<Variable>> = LazyLock::new(|| DEFINITIONS.iter().map(|_| Variable::new()).collect());

/// What the server was started with. It is read once, so that no procedural language can change it.
struct Start {
    environment: Layer,
    host_name: String,
}

static START: OnceLock<Start> = OnceLock::new();

/// What capture needs for every block, and the guards for every command.
pub struct Common {
    pub node: Vec<u8>,
    pub max_entry_bytes: usize,
    pub mandatory_items: Vec<String>,
    pub mask_patterns: Vec<String>,
    /// Whether `mask_columns` comes from a layer at least as high as that of `mandatory_models`.
    pub masks_mandatory: bool,
    table: Oid,
    generation: u64,
}

static COMMON: LocalRefCell<Option<Rc<Common>>> = LocalRefCell::new(None);

pub fn init() {
    let mut environment = Layer::new();
    for (definition, variable) in DEFINITIONS.iter().zip(&*CONFIG_FILE) {
        let scope = Scope::File { secret: definition.redact.is_some() };
        variable.define(&format!("audit.{}", definition.name), definition.about, scope);
        if let Some(value) = std::env::var_os(format!("{PREFIX}{}", definition.name.to_uppercase())) {
            environment.insert(definition.name.into(), value.to_string_lossy().into_owned());
        }
    }
    let host_name = hostname::get().map_or("localhost".into(), |name| name.to_string_lossy().into_owned());
    START.get_or_init(|| Start { environment, host_name });
}

fn resolve(database: &Layer) -> Settings {
    let start = START.get().expect("the library was initialized");
    let read = |variable: &Variable| String::from_utf8_lossy(&variable.get()).into_owned();
    let file = DEFINITIONS.iter().zip(&*CONFIG_FILE).map(|(it, variable)| (it.name.into(), read(variable))).collect();
    Settings::resolve(&DEFINITIONS, [&start.environment, &file, database], &start.host_name)
}

/// The settings without the database's layer, which needs no transaction.
pub fn higher() -> Settings {
    resolve(&Layer::new())
}

/// What looks mistyped in the settings that are lists.
pub fn list_problems(settings: &Settings) -> Vec<String> {
    ["mandatory_models", "mask_columns"].iter().flat_map(|name| mandatory::problems(name, settings.get(name))).collect()
}

/// Whether this name, without its prefix, is that of a setting or of one of a session's variables.
pub fn is_known(name: &str) -> bool {
    DEFINITIONS.iter().any(|it| it.name == name) || OF_A_SESSION.contains(&name)
}

/// Names in the server's log each value of a higher layer that cannot be read, and each name that is no setting's.
pub fn log_problems() {
    let warn = |problem: &str| error!(ERRCODE_CONFIG_FILE_ERROR, "audit: {problem}").warn();
    higher().problems().for_each(|(_, problem)| warn(problem));
    list_problems(&higher()).iter().for_each(|problem| warn(problem));
    let _scratch = Scratch::enter();
    let variables = std::env::vars_os().map(|(name, _)| (name.to_string_lossy().into_owned(), PREFIX, "environment"));
    let lines = conf::read(conf::File::Main).into_iter().map(|(name, _)| (name, "audit.", "config file"));
    for (full_name, prefix, layer) in variables.chain(lines) {
        let unknown = format!("{full_name:?} in the {layer} is no setting, and has no effect");
        match full_name.strip_prefix(prefix) {
            Some(name) if is_known(&name.to_lowercase()) => {}
            Some(_) => warn(&unknown),
            // OpenSPP's module has this prefix.
            None if full_name.to_lowercase().contains("spp_audit") => {
                warn(&format!("{unknown}: ours begin with {prefix:?}"))
            }
            None => {}
        }
    }
}

pub fn database_layer(tables: &Tables, snapshot: Option<&Snapshot>) -> Layer {
    let mut layer = Layer::new();
    Table::read(tables.setting).scan(snapshot, |row| layer.extend(row.string(0).zip(row.string(1))));
    layer
}

/// The settings as they have been committed, or changed by this transaction.
pub fn load() -> Settings {
    resolve(&Tables::find().map(|tables| database_layer(&tables, None)).unwrap_or_default())
}

/// The settings as `snapshot` sees them.
pub fn load_as_of(tables: &Tables, snapshot: &Snapshot) -> Settings {
    resolve(&database_layer(tables, Some(snapshot)))
}

#[inline]
pub fn common() -> Rc<Common> {
    let cached = COMMON.with_borrow(Clone::clone).filter(|common| common.generation == guc::file_generation());
    cached.unwrap_or_else(|| {
        let settings = load();
        let common = Rc::new(Common {
            node: text::from_utf8(settings.get("node")).into_owned(),
            max_entry_bytes: settings.number("max_entry_bytes") as usize,
            mandatory_items: mandatory::items(settings.get("mandatory_models")).into_iter().map(Into::into).collect(),
            mask_patterns: patterns::of_mask_columns(settings.get("mask_columns")),
            masks_mandatory: settings.source("mask_columns") <= settings.source("mandatory_models"),
            table: Tables::get().setting,
            generation: guc::file_generation(),
        });
        COMMON.set(Some(common.clone()));
        common
    })
}

pub fn forget(relation: Option<Oid>) {
    COMMON.with_borrow_mut(|cached| cached.take_if(|common| relation.is_none_or(|oid| oid == common.table)));
}
