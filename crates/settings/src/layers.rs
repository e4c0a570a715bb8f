//! Which layer's value is in force.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::Definition;
use crate::value::{Kind, clean};

/// One layer's values by name, as they were written.
pub type Layer = BTreeMap<String, String>;

/// The highest comes first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Source {
    Environment,
    #[serde(rename = "config file")]
    ConfigFile,
    Database,
    Default,
}

impl Source {
    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Environment => "environment",
            Self::ConfigFile => "config file",
            Self::Database => "database",
            Self::Default => "default",
        }
    }

    /// Whether this layer outranks the database, so that SQL cannot change its values.
    pub const fn is_higher(self) -> bool {
        matches!(self, Self::Environment | Self::ConfigFile)
    }
}

#[derive(Clone, PartialEq)]
pub(crate) struct Setting {
    pub definition: &'static Definition,
    pub value: String,
    pub source: Source,
    /// Why the layer's value could not be read. `value` is then a safe one.
    pub problem: Option<String>,
}

/// The value in force of every setting. Asking for an unknown name is a bug, and panics.
#[derive(Clone, PartialEq)]
pub struct Settings(pub(crate) BTreeMap<&'static str, Setting>);

impl Settings {
    /// The layers are the environment, the config file and the database. An empty value counts as not set.
    pub fn resolve(definitions: &[&'static Definition], layers: [&Layer; 3], host_name: &str) -> Self {
        let resolve = |definition: &'static Definition| {
            let default = if definition.name == "node" { host_name } else { definition.default };
            let sources = [Source::Environment, Source::ConfigFile, Source::Database].into_iter().zip(layers);
            let mut given = sources.filter_map(|(source, layer)| Some((source, layer.get(definition.name)?)));
            let Some((source, text)) = given.find(|(_, text)| !clean(text).is_empty()) else {
                return Setting { definition, value: default.into(), source: Source::Default, problem: None };
            };
            // An unreadable `backend_*` switch counts as on, so that a typo stops no delivery. Any other setting takes
            // its default, so that a typo in `allow_drop` allows no drop.
            let is_backend = matches!(definition.kind, Kind::Flag) && definition.name.starts_with("backend_");
            let fallback = if is_backend { "on" } else { default };
            let explain = |cause| format!("{} in the {} cannot be read: {cause}", definition.name, source.as_str());
            let (value, problem) = match definition.read(text) {
                Ok(value) => (value, None),
                Err(cause) => (fallback.into(), Some(explain(cause))),
            };
            Setting { definition, value, source, problem }
        };
        Self(definitions.iter().map(|definition| (definition.name, resolve(definition))).collect())
    }

    pub fn get(&self, name: &str) -> &str {
        &self.0[name].value
    }

    pub fn source(&self, name: &str) -> Source {
        self.0[name].source
    }

    pub fn problem(&self, name: &str) -> Option<&str> {
        self.0[name].problem.as_deref()
    }

    pub fn problems(&self) -> impl Iterator<Item = (&'static str, &str)> {
        self.0.iter().filter_map(|(&name, setting)| Some((name, setting.problem.as_deref()?)))
    }

    pub fn flag(&self, name: &str) -> bool {
        self.get(name) == "on"
    }

    pub fn number(&self, name: &str) -> i64 {
        self.0[name].definition.kind.number(self.get(name)).expect("the value was read before")
    }

    pub fn duration(&self, name: &str) -> Duration {
        Duration::from_millis(self.number(name).unsigned_abs())
    }

    pub fn path(&self, name: &str) -> Option<PathBuf> {
        Some(self.get(name)).filter(|path| !path.is_empty()).map(PathBuf::from)
    }

    /// The environment or the config file, if that is what turns `switch` on.
    pub fn pins(&self, switch: &str) -> Option<Source> {
        Some(self.source(switch)).filter(|source| source.is_higher() && self.flag(switch))
    }
}
