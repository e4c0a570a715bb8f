//! All of a database's lanes: one for each backend that has been on, and one for each former destination that is owed
//! entries.

use audit_backends::{Assurance, Backend, Config};
use audit_settings::Settings;

use crate::cursor::Cursor;
use crate::lane::Lane;

pub struct Lanes(pub Vec<Lane>);

/// The config with which the lane last ran, unless that needs a secret which is gone.
fn recorded_config(lane: &Lane, settings: &Settings, chain: &str) -> Result<Config, String> {
    let then = settings.as_recorded(chain, &lane.cursor.recorded_settings());
    lane.backend.config(&then.filter(|_| !lane.cursor.destination.is_empty()).ok_or("")?)
}

impl Lanes {
    pub fn new<'a>(cursors: impl Iterator<Item = &'a Cursor>) -> Self {
        Self(cursors.filter_map(|it| Some(Lane::new(Backend::find(&it.backend)?, it.clone()))).collect())
    }

    fn take(&mut self, is_wanted: impl Fn(&Cursor) -> bool) -> Option<Lane> {
        self.0.iter().position(|lane| is_wanted(&lane.cursor)).map(|at| self.0.remove(at))
    }

    /// Makes `from_seq` the next entry that a backend sends. Returns the entries that this skips.
    pub fn replay(&mut self, backend: &'static Backend, from_seq: i64) -> std::ops::Range<i64> {
        let mut lane = self.take(|it| it.is_current(backend)).unwrap_or(Lane::new(backend, Cursor::unused(backend)));
        lane.drop_courier();
        let skipped = lane.cursor.replay(from_seq);
        self.0.push(lane);
        skipped
    }

    /// While [`Self::follow`] has to wait, starts a new worker's lanes, except those that it would redirect or stop.
    pub fn resume(&mut self, settings: &Settings, chain: &str) {
        for lane in &mut self.0 {
            let stays = lane.backend.is_on(settings) && lane.cursor.is_at(lane.backend, settings, chain);
            lane.set_former(!stays);
            let config = match lane.is_enabled() {
                _ if lane.is_configured() => continue,
                true if stays => lane.backend.config(settings),
                true => continue,
                false => recorded_config(lane, settings, chain),
            };
            if config.is_ok() {
                lane.configure(config);
            }
        }
    }

    /// Brings the lanes in line with the settings. `changed_at` is the entry that records their change: a destination
    /// that is switched off or replaced still gets it. A backend that is on for the first time starts after
    /// `before_oldest`.
    pub fn follow(&mut self, settings: &Settings, chain: &str, changed_at: i64, before_oldest: impl Fn() -> i64) {
        for lane in self.0.iter_mut().filter(|lane| !lane.is_configured()) {
            lane.configure(recorded_config(lane, settings, chain));
        }
        for backend in Backend::ALL {
            if !backend.is_on(settings) {
                self.0.iter_mut().filter(|it| it.cursor.is_current(backend)).for_each(|it| it.stop_at(changed_at));
                continue;
            }
            let first = || Lane::new(backend, Cursor { delivered_seq: before_oldest(), ..Cursor::unused(backend) });
            let mut lane = self.take(|it| it.is_current(backend)).unwrap_or_else(first);
            if !lane.cursor.is_at(backend, settings, chain) {
                let former = lane.retire(changed_at);
                // If the new destination is a former one that is still owed entries, go on from that one's cursor.
                lane = self.take(|it| it.is_at(backend, settings, chain)).unwrap_or(lane);
                self.0.extend(Some(former).filter(Lane::can_run));
            }
            let (cursor, record) = (&mut lane.cursor, settings.record(chain, |it| backend.settings.contains(it)));
            (cursor.until_seq, cursor.stopped_at, cursor.retired_at) = (None, None, None);
            cursor.destination = serde_json::to_string(&record).unwrap_or_default();
            lane.configure(backend.config(settings));
            self.0.push(lane);
        }
        for lane in &mut self.0 {
            lane.set_former(!lane.is_enabled());
            lane.drop_secrets(chain);
        }
        self.settle();
    }

    /// Drops each former destination that has had all its entries, or never will.
    pub fn settle(&mut self) {
        self.0.iter_mut().for_each(Lane::settle);
        self.0.retain(|lane| lane.cursor.retired_at.is_none() || lane.owes(i64::MAX));
    }

    fn active(&self) -> impl Iterator<Item = &Lane> {
        self.0.iter().filter(|lane| lane.is_enabled() || lane.owes(i64::MAX))
    }

    /// The last entry that every destination has had, provided that one of them acknowledges what it gets.
    pub fn acknowledged(&self) -> Option<i64> {
        let is_sure = self.0.iter().any(|lane| lane.is_enabled() && lane.backend.assurance != Assurance::BestEffort);
        self.active().map(|lane| lane.cursor.delivered_seq).min().filter(|_| is_sure)
    }

    /// A backend that owes entries up to `seq`, and fails.
    pub fn stuck(&self, seq: i64) -> Option<&'static Backend> {
        let fails = |lane: &Lane| lane.cursor.last_error.is_some() || (lane.is_configured() && !lane.can_run());
        self.active().find(|lane| fails(lane) && seq > 0 && lane.owes(seq)).map(|lane| lane.backend)
    }
}
