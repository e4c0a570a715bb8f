//! The thread that drives one backend.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use crate::retry::Sender as Retrier;
use crate::{Batch, Failure, Health, Pace, Start, Stop, Transport};

pub type Wake = Box<dyn Fn() + Send>;

const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// How often progress within a batch is reported, so that one request for each entry does not mean one wake-up each.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// Every line up to `through_seq` has arrived. On a slow destination, that may be within a batch.
    Delivered {
        through_seq: i64,
        /// The lines since the last report that went without their values.
        withheld: Vec<i64>,
        /// To be stored with the cursor.
        bookmark: Option<String>,
        /// With `withheld`, the first says why.
        warnings: Vec<String>,
        pace: Pace,
    },
    /// An attempt failed. The courier keeps its lines and tries again.
    Failed { error: String, retry_in: Duration, pace: Pace },
    /// The destination's health has changed.
    Health(Health),
}

enum Order {
    Send(Batch),
    Witness(Batch),
    RetryNow,
}

/// Delivers batches in order, and retries until it is dropped. No method blocks, and nor does the drop: a thread that
/// hangs is abandoned, and sends nothing more if it ever returns.
pub struct Courier {
    orders: Sender<Order>,
    reports: Receiver<Report>,
    stop: Stop,
}

impl Courier {
    pub(crate) fn start<T: Transport>(config: T::Config, start: Start, pace: Pace, wake: Wake) -> io::Result<Self> {
        let (orders, inbox) = channel();
        let (outbox, reports) = channel();
        let courier = Self { orders, reports, stop: Stop::default() };
        let stop = courier.stop.clone();
        std::thread::Builder::new().name("audit courier".into()).spawn(move || {
            let (sender, health, queue) =
                (Retrier::new(T::new(config, start, stop.clone()), pace), <_>::default(), [].into());
            CourierThread { sender, health, inbox, outbox, wake, stop, queue, done: 0 }.run();
        })?;
        Ok(courier)
    }

    /// Queues a batch. The caller bounds how many are outstanding.
    pub fn send(&self, batch: Batch) {
        if !batch.is_empty() {
            // The thread listens until this courier is dropped, so no order is lost.
            let _ = self.orders.send(Order::Send(batch));
        }
    }

    /// Hands it the entry that [`Pace::witness`] names, unless that is gone.
    pub fn set_witness(&self, entry: Batch) {
        if !entry.is_empty() {
            let _ = self.orders.send(Order::Witness(entry));
        }
    }

    /// Ends the wait after a failure.
    pub fn retry_now(&self) {
        let _ = self.orders.send(Order::RetryNow);
    }

    /// Says whether the destination is switched off or replaced. Such a one gets no secret that it has not had.
    pub fn set_former(&self, is_former: bool) {
        self.stop.set_former(is_former);
    }

    pub fn poll(&self) -> Option<Report> {
        self.reports.try_recv().ok()
    }
}

impl Drop for Courier {
    fn drop(&mut self) {
        self.stop.set();
    }
}

/// The thread's side of a courier.
struct CourierThread<T> {
    sender: Retrier<T>,
    /// As it was last reported.
    health: Health,
    inbox: Receiver<Order>,
    outbox: Sender<Report>,
    wake: Wake,
    stop: Stop,
    queue: VecDeque<Batch>,
    /// How many lines of the first batch have arrived.
    done: usize,
}

impl<T: Transport> CourierThread<T> {
    fn run(mut self) {
        while !self.stop.is_set() {
            // An earlier `RetryNow` can be dropped, since this attempt is the retry.
            while let Ok(order) = self.inbox.try_recv() {
                self.take(order);
            }
            if self.queue.is_empty() {
                self.idle();
            } else if let Err(failure) = self.advance() {
                let retry_in = self.sender.pace.back_off(failure.retry_after);
                let error = format!("entry {}: {}", self.queue[0].after(self.done).first().seq, failure.error);
                self.report(Report::Failed { error, retry_in, pace: self.sender.pace });
                self.wait(retry_in);
            }
        }
    }

    fn take(&mut self, order: Order) {
        match order {
            Order::Send(batch) => self.queue.push_back(batch),
            Order::Witness(entry) => self.sender.choose_witness(entry.after(0)),
            Order::RetryNow => {}
        }
    }

    /// Runs the backend's housekeeping until there is a batch.
    fn idle(&mut self) {
        let (mut pace, mut time) = (Pace::default(), TEND_INTERVAL);
        while self.queue.is_empty() && !self.stop.is_set() {
            self.wait(time.max(TEND_INTERVAL));
            if self.queue.is_empty() && !self.stop.is_set() {
                match catch_panic(|| self.sender.backend.tend()) {
                    Ok(()) => (pace, time) = Default::default(),
                    Err(_) => time = pace.back_off(None),
                }
                self.report_health();
            }
        }
    }

    fn report_health(&mut self) {
        let health = self.sender.backend.health();
        if health != self.health {
            self.health = health.clone();
            self.report(Report::Health(health));
        }
    }

    /// Works on the first batch until it is done, an attempt fails or a report is due, and reports what has arrived.
    fn advance(&mut self) -> Result<(), Failure> {
        let batch = &self.queue[0];
        let due = Instant::now() + REPORT_INTERVAL;
        let (mut through_seq, mut withheld, mut bookmark, mut warnings) = (None, Vec::new(), None, Vec::new());
        let outcome = loop {
            let lines = batch.after(self.done);
            let receipt = match catch_panic(|| self.sender.attempt(lines)) {
                Ok(receipt) => receipt,
                Err(failure) => break Err(failure),
            };
            self.done += receipt.count;
            through_seq = Some(lines.items[receipt.count - 1].seq);
            withheld.extend(receipt.withheld);
            warnings.extend(receipt.warnings);
            bookmark = receipt.bookmark;
            if self.done == batch.len() || Instant::now() >= due {
                break Ok(());
            }
        };
        if self.done == batch.len() {
            self.queue.pop_front();
            self.done = 0;
        }
        self.report_health();
        if let Some(through_seq) = through_seq {
            self.report(Report::Delivered { through_seq, withheld, bookmark, warnings, pace: self.sender.pace });
        }
        outcome
    }

    /// Waits for `time`, or until it is told to retry or stop, or a batch arrives for an empty queue.
    fn wait(&mut self, time: Duration) {
        let deadline = Instant::now() + time;
        loop {
            match self.inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Order::RetryNow) | Err(RecvTimeoutError::Timeout) => return,
                Ok(order) => self.take(order),
                Err(RecvTimeoutError::Disconnected) => return self.stop.set(),
            }
            if self.queue.len() == 1 {
                return;
            }
        }
    }

    fn report(&self, report: Report) {
        if !self.stop.is_set() && self.outbox.send(report).is_ok() {
            (self.wake)();
        }
    }
}

/// Turns a panic into a failure. Only a literal panic message is passed on: a formatted one could quote row data.
fn catch_panic<T>(attempt: impl FnOnce() -> Result<T, Failure>) -> Result<T, Failure> {
    catch_unwind(AssertUnwindSafe(attempt)).unwrap_or_else(|panic| {
        let message = panic.downcast_ref::<&str>().unwrap_or(&"the backend panicked");
        Err(format!("internal error: {message}").into())
    })
}

#[cfg(test)]
mod tests {
    use audit_settings::{Definition, Settings};

    use super::*;
    use crate::batch::Lines;
    use crate::transport::{Assurance, Receipt};

    struct PanicsOnce(bool);

    impl Transport for PanicsOnce {
        const SWITCH: Definition = audit_settings::BACKEND_DB;
        const SETTINGS: &[Definition] = &[];
        const ASSURANCE: Assurance = Assurance::Whole;
        type Config = ();

        fn configure(_: &Settings) -> Result<(), String> {
            Ok(())
        }

        fn new((): (), _: Start, _: Stop) -> Self {
            Self(false)
        }

        fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
            assert!(std::mem::replace(&mut self.0, true), "out of order");
            Ok(Receipt { count: lines.items.len(), ..Receipt::default() })
        }
    }

    #[test]
    fn a_panic_is_a_failure_that_is_retried() {
        let (wake, woken) = channel();
        let courier =
            Courier::start::<PanicsOnce>((), Start::New, Pace::default(), Box::new(move || wake.send(()).unwrap()))
                .unwrap();
        let mut batch = Batch::default();
        batch.push(7, [0; 32], |out| out.extend(b"{}"));
        courier.send(batch);
        let next = || woken.recv_timeout(Duration::from_secs(30)).ok().and_then(|()| courier.poll()).unwrap();
        assert!(matches!(next(), Report::Failed { error, .. } if error == "entry 7: internal error: out of order"));
        assert!(matches!(next(), Report::Delivered { through_seq: 7, .. }));
    }
}
