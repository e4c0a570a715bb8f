//! One cursor and the courier that moves it.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use audit_backends::{Assurance, Backend, Batch, Config, Courier, Report, Start};
use audit_store::now;

use crate::cursor::Cursor;

/// The most batches that a courier has, whatever the backlog.
const MAX_IN_FLIGHT: usize = 2;
const WARN_INTERVAL: Duration = Duration::from_secs(60);

/// How long a destination that was switched off or replaced is still tried, if it has ever worked.
const DRAIN_MICROS: i64 = 24 * 3_600_000_000;

/// What the couriers have reported.
#[derive(Default)]
pub struct News {
    pub has_delivered: bool,
    /// The entries that a backend has acknowledged without their values.
    pub withheld: Vec<i64>,
    /// These two are for the server's log, each with its backend. They come at most once a minute for each.
    pub first_withheld: Vec<(&'static str, i64)>,
    pub failures: Vec<(&'static str, String)>,
}

pub struct Lane {
    pub backend: &'static Backend,
    pub cursor: Cursor,
    /// When the courier tries again, if its last attempt failed.
    pub retry_at: Option<i64>,
    config: Option<Result<Config, String>>,
    /// When the lane last warned of an entry that went without its values.
    withheld_at: Option<Instant>,
    sending: Sending,
}

/// What lasts only as long as one courier.
#[derive(Default)]
struct Sending {
    courier: Option<Courier>,
    /// The last `seq` of each batch that the courier has.
    in_flight: VecDeque<i64>,
    /// Whether the courier has reported anything.
    has_answered: bool,
    warned_at: Option<Instant>,
}

impl Lane {
    pub fn new(backend: &'static Backend, cursor: Cursor) -> Self {
        Self { backend, cursor, retry_at: None, config: None, withheld_at: None, sending: Sending::default() }
    }

    pub const fn is_configured(&self) -> bool {
        self.config.is_some()
    }

    pub fn can_run(&self) -> bool {
        matches!(self.config, Some(Ok(_)))
    }

    /// Whether its backend is on. A lane that is off may still be sending the entries that it owes.
    pub const fn is_enabled(&self) -> bool {
        self.cursor.until_seq.is_none()
    }

    /// Whether it has yet to deliver an entry up to `seq`.
    pub fn owes(&self, seq: i64) -> bool {
        self.cursor.delivered_seq < self.cursor.until_seq.map_or(seq, |until| until.min(seq))
    }

    pub fn is_sending(&self) -> bool {
        !self.sending.in_flight.is_empty() && self.retry_at.is_none()
    }

    pub fn awaits_first_answer(&self) -> bool {
        self.is_sending() && !self.sending.has_answered
    }

    pub fn configure(&mut self, config: Result<Config, String>) {
        if self.config.as_ref() == Some(&config) {
            return self.retry_now();
        }
        self.restart();
        // `audit.status` works out for itself that the settings are invalid, so the cursor needs no error.
        if config.is_err() {
            self.cursor.last_error = None;
        }
        self.config = Some(config);
    }

    /// Drops the courier. The next one begins at the cursor.
    pub fn restart(&mut self) {
        (self.sending, self.retry_at) = (Sending::default(), None);
    }

    pub fn retry_now(&mut self) {
        if let Some(courier) = self.sending.courier.as_ref().filter(|_| self.retry_at.is_some()) {
            courier.retry_now();
        }
    }

    /// Starts afresh for a new destination. Returns a lane that sends the old one its entries up to `last_seq`.
    pub fn retire(&mut self, last_seq: i64) -> Self {
        let cursor =
            Cursor { last_success: None, last_error: None, bookmark: None, again: false, ..self.cursor.clone() };
        let mut former = std::mem::replace(self, Self::new(self.backend, cursor));
        former.stop_at(last_seq);
        former.cursor.retired_at = Some(now());
        former
    }

    pub fn stop_at(&mut self, last_seq: i64) {
        if self.is_enabled() {
            (self.cursor.until_seq, self.cursor.stopped_at) = (Some(last_seq), Some(now()));
        }
    }

    /// Stops sending to a destination that is switched off or replaced, once it has all it is owed, or cannot get it.
    pub fn settle(&mut self) {
        let is_late = self.cursor.stopped_at.is_none_or(|since| now() - since > DRAIN_MICROS);
        let is_hopeless = matches!(self.config, Some(Err(_)))
            || (self.retry_at.is_some() && (is_late || self.cursor.last_success.is_none()));
        if !self.is_enabled() && (is_hopeless || !self.owes(i64::MAX)) {
            self.cursor.until_seq = self.cursor.until_seq.map(|until| until.min(self.cursor.delivered_seq));
            self.cursor.last_error = None;
            self.restart();
        }
    }

    /// Takes in the courier's reports.
    pub fn collect(&mut self, news: &mut News) {
        while let Some(report) = self.sending.courier.as_ref().and_then(Courier::poll) {
            self.sending.has_answered = true;
            match report {
                Report::Delivered { through_seq, withheld, bookmark } => {
                    let cursor = &mut self.cursor;
                    (cursor.delivered_seq, cursor.last_success, cursor.last_error) = (through_seq, Some(now()), None);
                    (cursor.bookmark, cursor.again) = (bookmark, false);
                    self.sending.in_flight.retain(|&last| last > through_seq);
                    if let (Assurance::Acknowledged, Some(&first)) = (self.backend.assurance, withheld.first()) {
                        news.first_withheld.extend(is_due(&mut self.withheld_at).then(|| (self.backend.name(), first)));
                        news.withheld.extend(withheld);
                    }
                    (self.retry_at, news.has_delivered) = (None, true);
                }
                Report::Failed { error, retry_in } => {
                    // Where databases take turns, the last worker has warned of it a moment ago.
                    if self.cursor.last_error.as_ref() == Some(&error) {
                        self.sending.warned_at.get_or_insert_with(Instant::now);
                    }
                    news.failures
                        .extend(is_due(&mut self.sending.warned_at).then(|| (self.backend.name(), error.clone())));
                    (self.cursor.last_error, self.retry_at) = (Some(error), Some(now() + retry_in.as_micros() as i64));
                }
            }
        }
    }

    /// The entries that it should be given next, of those up to `seq`.
    pub fn wants(&self, seq: i64) -> Option<(i64, i64)> {
        let sent = self.sending.in_flight.back().copied().unwrap_or(self.cursor.delivered_seq);
        let last = self.cursor.until_seq.map_or(seq, |until| until.min(seq));
        (self.can_run() && self.sending.in_flight.len() < MAX_IN_FLIGHT && sent < last).then_some((sent + 1, last))
    }

    /// Gives the courier entries up to `seq`, which must be durable. `read` gives a batch from the start of a range.
    pub fn feed(
        &mut self,
        seq: i64,
        read: impl Fn((i64, i64)) -> Batch,
        start: impl Fn(&Config, Start) -> io::Result<Courier>,
    ) -> io::Result<()> {
        while let (Some(range), Some(Ok(config))) = (self.wants(seq), &self.config) {
            let batch = read(range);
            let Some(last) = batch.last_seq() else {
                // The entries in this range were purged or pruned before this backend was on.
                if self.sending.in_flight.is_empty() {
                    self.cursor.delivered_seq = range.1;
                }
                break;
            };
            let stored = self.cursor.bookmark.clone().map_or(Start::New, Start::Bookmark);
            let from = if self.cursor.again { Start::Again } else { stored };
            let courier = self.sending.courier.take().map_or_else(|| start(config, from), Ok)?;
            self.sending.courier.insert(courier).send(batch);
            self.sending.in_flight.push_back(last);
        }
        Ok(())
    }
}

/// Whether a warning that was last given at this time may be given again, which then counts as done.
fn is_due(last: &mut Option<Instant>) -> bool {
    last.is_none_or(|at| at.elapsed() >= WARN_INTERVAL).then(|| *last = Some(Instant::now())).is_some()
}
