//! A row of `audit.cursor`: how far one destination has got.

use audit_backends::{Backend, Pace};
use audit_settings::{Record, Settings};
use serde::{Deserialize, Serialize};

/// The `backend` of the row that holds the sealer's own last error.
pub const SEALER: &str = "db";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cursor {
    pub delivered_seq: i64,
    pub until_seq: Option<i64>,
    pub last_success: Option<i64>,
    pub stopped_at: Option<i64>,
    pub retired_at: Option<i64>,
    pub again: bool,
    pub backend: String,
    pub last_error: Option<String>,
    pub notes: Notes,
    /// The backend's settings, as JSON.
    pub destination: String,
}

/// What one worker leaves for the next, in the column `bookmark`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Notes {
    /// The backend's own.
    pub bookmark: Option<String>,
    pub pace: Pace,
    /// When to try again, if the last attempt failed.
    pub retry_at: Option<i64>,
    /// The first entry that the destination may have lost, and that only a running courier would send again.
    pub doubtful_from: Option<i64>,
    /// How many entries the destination has had without their values, and the first since the last replay that
    /// covered it. `audit.lags` reads both.
    pub withheld: usize,
    pub first_withheld: Option<i64>,
}

impl Notes {
    /// The column has JSON, or only the backend's bookmark if there is no more to say.
    pub fn read(column: Option<String>) -> Self {
        let json = column.as_deref().and_then(|text| serde_json::from_str(text).ok());
        json.unwrap_or(Self { bookmark: column, ..Self::default() })
    }

    pub fn write(&self) -> Option<String> {
        let is_plain = *self == Self::read(self.bookmark.clone());
        if is_plain { self.bookmark.clone() } else { serde_json::to_string(self).ok() }
    }

    /// Forgets the failures, so that the next attempt comes at once and is a whole one.
    pub fn start_afresh(&mut self) {
        (self.pace, self.retry_at, self.doubtful_from) = (self.pace.afresh(), None, None);
    }
}

impl Cursor {
    /// The row that tells `audit.status` of the sealer's own trouble.
    pub fn of_sealer(error: String) -> Self {
        Self { backend: SEALER.into(), last_error: Some(error), ..Self::default() }
    }

    /// For a backend that has never been on.
    pub fn unused(backend: &Backend) -> Self {
        Self { backend: backend.name().into(), until_seq: Some(0), ..Self::default() }
    }

    /// Whether it is that of the backend's present destination, and not of a former one.
    pub fn is_current(&self, backend: &Backend) -> bool {
        self.backend == backend.name() && self.retired_at.is_none()
    }

    pub fn recorded_settings(&self) -> Record {
        serde_json::from_str(&self.destination).unwrap_or_default()
    }

    /// Whether the settings still name its destination.
    pub fn is_at(&self, backend: &Backend, settings: &Settings, chain: &str) -> bool {
        self.backend == backend.name() && settings.is_same_address(chain, backend.settings, &self.recorded_settings())
    }

    /// Makes `from_seq` the next entry to send. Returns the entries that this skips.
    pub fn replay(&mut self, from_seq: i64) -> std::ops::Range<i64> {
        self.again |= from_seq <= self.delivered_seq;
        self.notes.start_afresh();
        self.notes.first_withheld.take_if(|seq| from_seq <= *seq);
        // A backend that is off stays idle until it is switched on.
        self.until_seq = self.until_seq.map(|_| 0);
        std::mem::replace(&mut self.delivered_seq, from_seq - 1) + 1..from_seq
    }

    /// The cursor for a copy of the trail, which sends only to the destinations that its own settings switch on.
    pub fn for_copy(mut self, settings: &Settings, chain: &str) -> Self {
        let Some(backend) = Backend::find(&self.backend) else { return self };
        self.notes.start_afresh();
        if self.until_seq.is_some() || !backend.is_on(settings) {
            self.until_seq = Some(0);
        }
        if !self.is_at(backend, settings, chain) {
            self.destination.clear();
        }
        self
    }
}
