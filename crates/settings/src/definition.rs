//! What defines one setting.

use crate::value::{self, Kind};

pub struct Definition {
    pub name: &'static str,
    pub about: &'static str,
    pub default: &'static str,
    pub kind: Kind,
    pub setter: Setter,
    pub weight: Weight,
    /// For a value that may hold a secret: the form in which it may be shown.
    pub redact: Option<fn(&str) -> String>,
    /// What `audit_set` checks besides. It may open a file, which reading a setting must never do.
    pub trial: fn(&str) -> Result<(), String>,
}

/// Who may change a setting with `audit_set`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Setter {
    Manager,
    Superuser,
    /// The setting applies to the whole server, so no one database may set it.
    Nobody,
}

/// How much a setting matters to its backend. Each level includes the one before it.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Weight {
    Tuning,
    /// SQL may not change it while the environment or the config file switches the backend on.
    Pinned,
    /// If its value cannot be read, the backend stops. The default does not stand in.
    Vital,
    /// It says where entries go, so another value is another destination.
    Address,
}

pub const fn define(name: &'static str, default: &'static str, kind: Kind, about: &'static str) -> Definition {
    Definition {
        name,
        about,
        default,
        kind,
        setter: Setter::Superuser,
        weight: Weight::Tuning,
        redact: None,
        trial: |_| Ok(()),
    }
}

impl PartialEq for Definition {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

impl Definition {
    pub const fn set_by(self, setter: Setter) -> Self {
        Self { setter, ..self }
    }

    pub const fn is(self, weight: Weight) -> Self {
        Self { weight, ..self }
    }

    pub const fn secret(self, redact: fn(&str) -> String) -> Self {
        Self { redact: Some(redact), ..self }
    }

    pub const fn tried_by(self, trial: fn(&str) -> Result<(), String>) -> Self {
        Self { trial, ..self }
    }

    /// A value without its stray spaces and quotes, in its usual spelling. The error never quotes it.
    pub fn read(&self, text: &str) -> Result<String, String> {
        match value::clean(text) {
            "" if self.default.is_empty() => Ok(String::new()),
            text => self.kind.read(text),
        }
    }

    /// A value as entries, views and messages may show it.
    pub fn show(&self, value: &str) -> String {
        self.redact.filter(|_| !value.is_empty()).map_or_else(|| value.into(), |redact| redact(value))
    }
}
