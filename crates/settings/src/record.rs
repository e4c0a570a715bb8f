//! A snapshot of settings that the database stores, to tell later what has changed. A secret from the environment or
//! the config file is stored only as a fingerprint, so short that countless other secrets have the same one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::layers::Setting;
use crate::{Definition, Settings, Source, Weight};

const FINGERPRINT_BYTES: usize = 3;

#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct RecordedValue {
    source: Source,
    /// The value, or its redacted form if there is a fingerprint.
    value: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    fingerprint: Option<String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Record(BTreeMap<String, RecordedValue>);

pub fn fingerprint(salt: &str, value: &str) -> String {
    audit_entry::hex(&Sha256::new_with_prefix(salt).chain_update(value).finalize()[..FINGERPRINT_BYTES])
}

impl RecordedValue {
    fn is(&self, salt: &str, value: &str) -> bool {
        self.fingerprint.as_ref().map_or(self.value == value, |print| *print == fingerprint(salt, value))
    }
}

impl Settings {
    pub fn record(&self, salt: &str, wanted: impl Fn(&Definition) -> bool) -> Record {
        let remember = |Setting { definition, value, source, .. }: &Setting| {
            let shown = if source.is_higher() { definition.show(value) } else { value.clone() };
            let fingerprint = (shown != *value).then(|| fingerprint(salt, value));
            (definition.name.into(), RecordedValue { source: *source, value: shown, fingerprint })
        };
        Record(self.0.values().filter(|setting| wanted(setting.definition)).map(remember).collect())
    }

    /// What the environment and the config file set.
    pub fn record_higher(&self, salt: &str) -> Record {
        self.record(salt, |definition| self.source(definition.name).is_higher())
    }

    /// Whether each [`Weight::Address`] setting among `definitions` still has the value in `record`.
    pub fn is_same_address(&self, salt: &str, definitions: &[Definition], record: &Record) -> bool {
        let mut names = definitions.iter().filter(|it| it.weight == Weight::Address).map(|it| it.name);
        names.all(|name| record.0.get(name).is_some_and(|recorded| recorded.is(salt, self.get(name))))
    }

    /// These settings with a record's values put back. `None` if that needs a secret which has changed since.
    pub fn as_recorded(&self, salt: &str, record: &Record) -> Option<Self> {
        let mut settings = self.clone();
        for (name, recorded) in &record.0 {
            let now = settings.0.get_mut(name.as_str())?;
            match recorded.fingerprint {
                Some(_) => recorded.is(salt, &now.value).then_some(())?,
                None => now.value = now.definition.read(&recorded.value).ok()?,
            }
            (now.source, now.problem) = (recorded.source, None);
        }
        Some(settings)
    }
}

impl Record {
    /// The record with only a fingerprint of each secret that is `unneeded`.
    pub fn without_secrets(
        mut self,
        salt: &str,
        definitions: &[Definition],
        unneeded: impl Fn(&Definition) -> bool,
    ) -> Self {
        for definition in definitions.iter().filter(|it| unneeded(it)) {
            let Some(it) = self.0.get_mut(definition.name).filter(|it| it.fingerprint.is_none()) else { continue };
            let shown = definition.show(&it.value);
            it.fingerprint = (shown != it.value).then(|| fingerprint(salt, &it.value));
            it.value = shown;
        }
        self
    }

    /// The values in which this record differs from another, as they may be shown, each with its layer.
    pub fn unlike(&self, other: &Self) -> BTreeMap<&str, BTreeMap<&'static str, &str>> {
        let differing = self.0.iter().filter(|&(name, recorded)| other.0.get(name) != Some(recorded));
        differing
            .map(|(name, it)| (name.as_str(), [("source", it.source.as_str()), ("value", &it.value)].into()))
            .collect()
    }
}
