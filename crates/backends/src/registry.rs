//! The list of backends, and what follows from it: all settings, and which of them SQL may change.

use std::any::Any;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use audit_settings::{BACKEND_DB, Definition, GENERAL, Settings, Weight};

use crate::courier::{Courier, Wake};
use crate::retry::Pace;
use crate::transport::{Assurance, Start, Transport};

/// The constants and functions of one [`Transport`], as a value that can stand in a list.
pub struct Backend {
    pub switch: &'static Definition,
    pub settings: &'static [Definition],
    pub assurance: Assurance,
    pub patience: Duration,
    configure: fn(&Settings) -> Result<Config, String>,
    forbids: fn(&Settings, &str) -> Option<String>,
}

impl Backend {
    pub const ALL: &[Self] = &[
        Self::of::<crate::FileBackend>(),
        Self::of::<crate::SyslogBackend>(),
        Self::of::<crate::HttpBackend>(),
        Self::of::<crate::s3::S3Backend>(),
    ];

    const fn of<T: Transport>() -> Self {
        let configure = |settings: &Settings| T::configure(settings).map(Config::of::<T>);
        Self {
            switch: &T::SWITCH,
            settings: T::SETTINGS,
            assurance: T::ASSURANCE,
            patience: T::PATIENCE,
            configure,
            forbids: T::forbids,
        }
    }

    pub fn find(name: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|backend| backend.name() == name)
    }

    pub fn name(&self) -> &'static str {
        &self.switch.name["backend_".len()..]
    }

    pub fn is_on(&self, settings: &Settings) -> bool {
        settings.flag(self.switch.name)
    }

    /// Whether the setting `name` is one of this backend's, and has at least that weight.
    pub fn uses(&self, name: &str, weight: Weight) -> bool {
        self.settings.iter().any(|it| it.name == name && it.weight >= weight)
    }

    /// The backend's configuration, or why its settings cannot be used.
    pub fn config(&self, settings: &Settings) -> Result<Config, String> {
        let unreadable = settings.problems().find(|(name, _)| self.uses(name, Weight::Vital));
        unreadable.map_or_else(|| (self.configure)(settings), |(_, problem)| Err(problem.into()))
    }
}

/// Every setting, in the order of `audit.settings`.
pub static DEFINITIONS: LazyLock<Vec<&Definition>> = LazyLock::new(|| {
    let mut all: Vec<_> = [&BACKEND_DB].into_iter().chain(Backend::ALL.iter().map(|it| it.switch)).collect();
    for definition in Backend::ALL.iter().flat_map(|backend| backend.settings).chain(GENERAL) {
        // Backends may share a setting.
        all.retain(|&earlier| earlier != definition);
        all.push(definition);
    }
    all
});

/// Why SQL may not give a setting this value, if it may not. `None` stands for the default.
pub fn forbids(settings: &Settings, definition: &Definition, value: Option<&str>) -> Option<String> {
    let (name, value) = (definition.name, value.unwrap_or(definition.default));
    if settings.source(name).is_higher() {
        return Some(format!("The {} sets it.", settings.source(name).as_str()));
    } else if value == settings.get(name) {
        return None;
    }
    let withholds_more =
        name == "max_entry_bytes" && definition.kind.number(value).is_ok_and(|limit| limit < settings.number(name));
    let affected = Backend::ALL.iter().filter(|it| withholds_more || it.uses(name, Weight::Pinned));
    let mut switches = affected.map(|it| it.switch.name).chain(withholds_more.then_some(BACKEND_DB.name));
    switches
        .find_map(|switch| Some(format!("The {} switches {switch} on.", settings.pins(switch)?.as_str())))
        .or_else(|| Backend::ALL.iter().filter(|_| !value.is_empty()).find_map(|it| (it.forbids)(settings, name)))
}

/// The [`Transport::Config`] of any backend.
#[derive(Clone)]
pub struct Config {
    /// As [`Transport::interval`] gives it.
    pub interval: Duration,
    value: Arc<dyn Any + Send + Sync>,
    equals: fn(&Self, &Self) -> bool,
    start: fn(&Self, Start, Pace, Wake) -> io::Result<Courier>,
}

impl Config {
    pub fn of<T: Transport>(config: T::Config) -> Self {
        Self {
            interval: T::interval(&config),
            value: Arc::new(config),
            equals: |ours, other| ours.value.downcast_ref::<T::Config>() == other.value.downcast_ref(),
            start: |ours, start, pace, wake| {
                Courier::start::<T>(ours.value.downcast_ref().cloned().expect("of one type"), start, pace, wake)
            },
        }
    }

    /// Starts a courier. Its thread inherits the caller's signal mask, and calls `wake` after each report.
    pub fn start(&self, start: Start, pace: Pace, wake: impl Fn() + Send + 'static) -> io::Result<Courier> {
        (self.start)(self, start, pace, Box::new(wake))
    }
}

impl PartialEq for Config {
    fn eq(&self, other: &Self) -> bool {
        (self.equals)(self, other)
    }
}
