//! One cursor and the courier that moves it.

use std::collections::VecDeque;
use std::io;
use std::time::{Duration, Instant};

use audit_backends::{Assurance, Backend, Batch, Config, Courier, MAX_WAIT, Pace, Report, Start};
use audit_settings::Weight;
use audit_store::now;

use crate::cursor::{Cursor, Notes};

/// The most batches that a courier has, whatever the backlog.
const MAX_IN_FLIGHT: usize = 2;
const WARN_INTERVAL: Duration = Duration::from_secs(60);

/// This many entries do not wait for more, whatever the backend's interval.
const ENOUGH_ENTRIES: i64 = 5000;
/// How long a first answer is awaited while another database needs the worker. It doubles with each failure.
const FIRST_PATIENCE: Duration = Duration::from_secs(2);

/// How long a destination that was switched off or replaced is still tried, if it has ever worked.
const DRAIN_MICROS: i64 = 24 * 3_600_000_000;

/// What the couriers have reported.
#[derive(Default)]
pub struct News {
    pub has_delivered: bool,
    /// The entries that a backend has acknowledged without their values.
    pub withheld: Vec<i64>,
    /// These are for the server's log, each with its backend. The first two come at most once a minute for each.
    pub first_withheld: Vec<(&'static str, i64, String)>,
    pub failures: Vec<(&'static str, String)>,
    pub warnings: Vec<(&'static str, String)>,
}

pub struct Lane {
    pub backend: &'static Backend,
    pub cursor: Cursor,
    config: Option<Result<Config, String>>,
    /// When the lane last warned of an entry that went without its values.
    withheld_at: Option<Instant>,
    /// The entries up to this one do not wait for the backend's interval.
    urgent_seq: i64,
    /// The cursor's `destination` for when the lane is off and has nothing left to send.
    spent_destination: Option<String>,
    sending: Sending,
}

/// What lasts only as long as one courier.
#[derive(Default)]
struct Sending {
    courier: Option<Courier>,
    /// The last `seq` of each batch that the courier has.
    in_flight: VecDeque<i64>,
    /// When the courier was started, until it has reported on an attempt.
    unanswered_since: Option<i64>,
    /// When it was last given a batch, and how many entries its first had.
    fed_at: i64,
    first_count: usize,
    trouble: Option<String>,
    warned_at: Option<Instant>,
}

impl Lane {
    pub fn new(backend: &'static Backend, mut cursor: Cursor) -> Self {
        // The clock may have been set back.
        cursor.notes.retry_at = cursor.notes.retry_at.map(|at| at.min(now() + micros(MAX_WAIT)));
        let sending = Sending::default();
        let mut lane =
            Self { backend, cursor, config: None, withheld_at: None, urgent_seq: 0, spent_destination: None, sending };
        lane.drop_courier();
        lane
    }

    /// When the next attempt is due, if the last one failed.
    pub const fn retry_at(&self) -> Option<i64> {
        self.cursor.notes.retry_at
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
        !self.sending.in_flight.is_empty() && self.retry_at().is_none()
    }

    fn patience(&self) -> Duration {
        FIRST_PATIENCE.saturating_mul(1 << self.cursor.notes.pace.failures.min(8)).min(self.backend.patience)
    }

    /// Until when a turn should go on for this lane's first answer.
    pub fn awaits_answer_until(&self) -> Option<i64> {
        self.sending.unanswered_since.filter(|_| self.is_sending()).map(|since| since + micros(self.patience()))
    }

    /// Called when the worker leaves. A first attempt that is still open counts as one that timed out.
    pub fn cut_short(&mut self) {
        if self.awaits_answer_until().is_some_and(|until| until <= now()) {
            let (seq, seconds) = (self.cursor.delivered_seq + 1, self.patience().as_secs());
            self.cursor.last_error = Some(format!(
                "entry {seq}: no answer within {seconds} s, while another database needed the worker; check the destination, or raise max_workers"
            ));
            let Notes { pace, retry_at, .. } = &mut self.cursor.notes;
            pace.halve(self.sending.first_count);
            *retry_at = Some(now() + micros(pace.back_off(Some(Duration::from_secs(2 * seconds)))));
            self.drop_courier();
        }
    }

    /// The first config is the one that the cursor was stored with. Any other ends the wait after a failure.
    pub fn configure(&mut self, config: Result<Config, String>) {
        if self.config.as_ref().is_some_and(|before| *before != config) {
            self.drop_courier();
            self.cursor.notes.start_afresh();
        }
        // `audit.status` works out for itself that the settings are invalid, so the cursor needs no error.
        if config.is_err() {
            self.cursor.last_error = None;
        }
        self.config = Some(config);
    }

    /// The next courier begins at the cursor, which goes back to any entries that are in doubt.
    pub fn drop_courier(&mut self) {
        self.sending = Sending::default();
        if let Some(seq) = self.cursor.notes.doubtful_from.take() {
            self.cursor.delivered_seq = self.cursor.delivered_seq.min(seq - 1);
        }
    }

    /// Ends any wait of the entries up to `seq`.
    pub fn hurry(&mut self, seq: i64) {
        self.urgent_seq = seq;
        match &self.sending.courier {
            Some(courier) => self.retry_at().into_iter().for_each(|_| courier.retry_now()),
            None => self.cursor.notes.retry_at = None,
        }
    }

    /// Starts afresh for a new destination. Returns a lane that sends the old one its entries up to `last_seq`.
    pub fn retire(&mut self, last_seq: i64) -> Self {
        // The new destination gets what the old one may have lost.
        let notes = Notes { doubtful_from: self.cursor.notes.doubtful_from, ..Notes::default() };
        let cursor = Cursor { last_success: None, last_error: None, notes, again: false, ..self.cursor.clone() };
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

    /// Takes the secrets out of the cursor of a lane that is off, since `audit_reset` may have removed them elsewhere.
    /// The courier keeps its own copy. An address is needed for as long as entries are owed to it.
    pub fn drop_secrets(&mut self, chain: &str) {
        let without = |keeps_address: bool| {
            let is_unneeded = |it: &audit_settings::Definition| !keeps_address || it.weight != Weight::Address;
            let record = self.cursor.recorded_settings().without_secrets(chain, self.backend.settings, is_unneeded);
            serde_json::to_string(&record).unwrap_or_default()
        };
        let is_off = !self.is_enabled() && !self.cursor.destination.is_empty();
        self.spent_destination = is_off.then(|| without(false));
        if is_off {
            self.cursor.destination = without(true);
        }
    }

    /// Tells the courier whether its destination is one that the settings no longer name.
    pub fn set_former(&self, is_former: bool) {
        self.sending.courier.iter().for_each(|courier| courier.set_former(is_former));
    }

    /// Stops sending to a destination that is switched off or replaced, once it has all it is owed, or cannot get it.
    pub fn settle(&mut self) {
        let is_late = self.cursor.stopped_at.is_none_or(|since| now() - since > DRAIN_MICROS);
        let is_hopeless = matches!(self.config, Some(Err(_)))
            || (self.retry_at().is_some() && (is_late || self.cursor.last_success.is_none()));
        if !self.is_enabled() && (is_hopeless || !self.owes(i64::MAX)) {
            self.cursor.until_seq = self.cursor.until_seq.map(|until| until.min(self.cursor.delivered_seq));
            self.cursor.last_error = None;
            self.cursor.notes.start_afresh();
            self.drop_courier();
            if let Some(destination) = self.spent_destination.take() {
                self.cursor.destination = destination;
            }
        }
    }

    /// Takes in the courier's reports.
    pub fn collect(&mut self, news: &mut News) {
        while let Some(report) = self.sending.courier.as_ref().and_then(Courier::poll) {
            let (name, cursor, sending) = (self.backend.name(), &mut self.cursor, &mut self.sending);
            match report {
                Report::Delivered { through_seq, withheld, bookmark, mut warnings, pace } => {
                    (cursor.delivered_seq, cursor.last_success, cursor.again) = (through_seq, Some(now()), false);
                    cursor.last_error.clone_from(&sending.trouble);
                    let notes = &mut cursor.notes;
                    (notes.bookmark, notes.pace, notes.retry_at) = (bookmark, pace, None);
                    notes.withheld += withheld.len();
                    notes.first_withheld = notes.first_withheld.or(withheld.first().copied());
                    sending.in_flight.retain(|&last| last > through_seq);
                    if let (Assurance::Acknowledged, Some(&first)) = (self.backend.assurance, withheld.first()) {
                        let why = warnings.drain(..).next().unwrap_or_default();
                        news.first_withheld.extend(is_due(&mut self.withheld_at).then_some((name, first, why)));
                        news.withheld.extend(withheld);
                    }
                    news.warnings.extend(warnings.into_iter().map(|warning| (name, warning)));
                    (sending.unanswered_since, news.has_delivered) = (None, true);
                }
                Report::Failed { error, retry_in, pace } => {
                    // Where databases take turns, the last worker has warned of it a moment ago.
                    if cursor.last_error.as_ref() == Some(&error) {
                        sending.warned_at.get_or_insert_with(Instant::now);
                    }
                    news.failures.extend(is_due(&mut sending.warned_at).then(|| (name, error.clone())));
                    (cursor.notes.pace, cursor.notes.retry_at) = (pace, Some(now() + micros(retry_in)));
                    (cursor.last_error, sending.unanswered_since) = (Some(error), None);
                }
                Report::Health(health) => {
                    if cursor.notes.retry_at.is_none() {
                        let new = health.trouble.clone().filter(|_| cursor.last_error != health.trouble);
                        news.warnings.extend(new.map(|trouble| (name, trouble)));
                        cursor.last_error.clone_from(&health.trouble);
                    }
                    (sending.trouble, cursor.notes.doubtful_from) = (health.trouble, health.doubtful_from);
                }
            }
        }
    }

    /// The entries that it has room for, of those up to `seq`, and the time from which it should be given them.
    pub fn next(&self, seq: i64) -> Option<((i64, i64), i64)> {
        let sent = self.sending.in_flight.back().copied().unwrap_or(self.cursor.delivered_seq);
        let last = self.cursor.until_seq.map_or(seq, |until| until.min(seq));
        let interval = self.config.as_ref()?.as_ref().ok()?.interval;
        let may_wait =
            !interval.is_zero() && self.is_enabled() && sent >= self.urgent_seq && last - sent < ENOUGH_ENTRIES;
        let since = self.cursor.last_success.max(Some(self.sending.fed_at)).filter(|&since| may_wait && since <= now());
        let retry_at = self.retry_at().filter(|_| self.sending.courier.is_none());
        let due = retry_at.max(since.map(|since| since + micros(interval))).unwrap_or(0);
        (self.sending.in_flight.len() < MAX_IN_FLIGHT && sent < last).then_some(((sent + 1, last), due))
    }

    /// The entries that it should be given now, of those up to `seq`.
    pub fn wants(&self, seq: i64) -> Option<(i64, i64)> {
        self.next(seq).filter(|&(_, due)| due <= now()).map(|(range, _)| range)
    }

    /// Gives the courier entries up to `seq`, which must be durable. `read` gives a batch from the start of a range.
    pub fn feed(
        &mut self,
        seq: i64,
        read: impl Fn((i64, i64)) -> Batch,
        start: impl Fn(&Config, Start, Pace) -> io::Result<Courier>,
    ) -> io::Result<()> {
        while let (Some(range), Some(Ok(config))) = (self.wants(seq), &self.config) {
            self.urgent_seq = self.urgent_seq.max(range.1);
            let batch = read(range);
            let Some(last) = batch.last_seq() else {
                // The entries in this range were purged or pruned before this backend was on.
                if self.sending.in_flight.is_empty() {
                    self.cursor.delivered_seq = range.1;
                }
                break;
            };
            if self.sending.courier.is_none() {
                let stored = self.cursor.notes.bookmark.clone().map_or(Start::New, Start::Bookmark);
                let from = if self.cursor.again { Start::Again } else { stored };
                let courier = self.sending.courier.insert(start(config, from, self.cursor.notes.pace)?);
                let witness = self.cursor.notes.pace.witness.or(self.cursor.last_success.map(|_| range.0 - 1));
                if let Some(seq) = witness.filter(|_| self.backend.assurance == Assurance::Acknowledged) {
                    courier.set_witness(read((seq, seq)));
                }
                (self.sending.unanswered_since, self.sending.first_count) = (Some(now()), batch.len());
                self.cursor.notes.retry_at = None;
                self.set_former(!self.is_enabled());
            }
            self.sending.courier.as_ref().expect("it was just started").send(batch);
            self.sending.fed_at = now();
            self.sending.in_flight.push_back(last);
        }
        Ok(())
    }
}

/// Whether a warning that was last given at this time may be given again, which then counts as done.
fn is_due(last: &mut Option<Instant>) -> bool {
    last.is_none_or(|at| at.elapsed() >= WARN_INTERVAL).then(|| *last = Some(Instant::now())).is_some()
}

fn micros(time: Duration) -> i64 {
    time.as_micros() as i64
}
