//! The thread that drives one backend, and the one place that decides when to try again.

use std::collections::VecDeque;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::time::{Duration, Instant};

use crate::{Batch, Failure, Start, Stop, Transport};

pub type Wake = Box<dyn Fn() + Send>;

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const MAX_RETRY_AFTER: Duration = Duration::from_secs(60);
const TEND_INTERVAL: Duration = Duration::from_secs(1);
/// How often progress within a batch is reported, so that one request for each entry does not mean one wake-up each.
const REPORT_INTERVAL: Duration = Duration::from_millis(200);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Report {
    /// Every line up to `through_seq` has arrived. That is a batch's last line, or on a slow destination an earlier one.
    Delivered {
        through_seq: i64,
        /// The lines since the last report that went without their values.
        withheld: Vec<i64>,
        /// To be stored with the cursor.
        bookmark: Option<String>,
    },
    /// An attempt failed. The courier keeps its lines and tries again.
    Failed { error: String, retry_in: Duration },
}

enum Order {
    Send(Batch),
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
    pub(crate) fn start<T: Transport>(config: T::Config, start: Start, wake: Wake) -> io::Result<Self> {
        let (orders, inbox) = channel();
        let (outbox, reports) = channel();
        let courier = Self { orders, reports, stop: Stop::default() };
        let stop = courier.stop.clone();
        std::thread::Builder::new().name("audit courier".into()).spawn(move || {
            let (backend, queue) = (T::new(config, start, stop.clone()), VecDeque::new());
            CourierThread { backend, inbox, outbox, wake, stop, queue, done: 0, failures: 0 }.run();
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

    /// Ends the wait after a failure.
    pub fn retry_now(&self) {
        let _ = self.orders.send(Order::RetryNow);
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
    backend: T,
    inbox: Receiver<Order>,
    outbox: Sender<Report>,
    wake: Wake,
    stop: Stop,
    queue: VecDeque<Batch>,
    /// How many lines of the first batch have arrived.
    done: usize,
    failures: u32,
}

impl<T: Transport> CourierThread<T> {
    fn run(mut self) {
        while !self.stop.is_set() {
            // An earlier `RetryNow` can be dropped, since this attempt is the retry.
            self.queue.extend(self.inbox.try_iter().filter_map(|order| match order {
                Order::Send(batch) => Some(batch),
                Order::RetryNow => None,
            }));
            if self.queue.is_empty() {
                self.idle();
            } else if let Err(failure) = self.advance() {
                let retry_in = delay(self.failures, failure.retry_after);
                self.failures = self.failures.saturating_add(1);
                self.report(Report::Failed { error: failure.error, retry_in });
                self.wait(retry_in);
            }
        }
    }

    /// Runs the backend's housekeeping until there is a batch.
    fn idle(&mut self) {
        let mut failures = 0_u32;
        while self.queue.is_empty() && !self.stop.is_set() {
            self.wait(delay(failures, None).max(TEND_INTERVAL));
            if self.queue.is_empty() && !self.stop.is_set() {
                failures = catch_panic(|| self.backend.tend()).map_or(failures.saturating_add(1), |()| 0);
            }
        }
    }

    /// Works on the first batch until it is done, an attempt fails or a report is due, and reports what has arrived.
    fn advance(&mut self) -> Result<(), Failure> {
        let batch = &self.queue[0];
        let due = Instant::now() + REPORT_INTERVAL;
        let (mut through_seq, mut withheld, mut bookmark) = (None, Vec::new(), None);
        let outcome = loop {
            let lines = batch.after(self.done);
            let receipt = match catch_panic(|| self.backend.deliver(lines)) {
                Ok(receipt) => receipt,
                Err(failure) => break Err(failure),
            };
            self.done += receipt.count;
            through_seq = Some(lines.items[receipt.count - 1].seq);
            withheld.extend(receipt.withheld);
            bookmark = receipt.bookmark;
            if self.done == batch.len() || Instant::now() >= due {
                break Ok(());
            }
        };
        if self.done == batch.len() {
            self.queue.pop_front();
            self.done = 0;
        }
        if let Some(through_seq) = through_seq {
            self.failures = 0;
            self.report(Report::Delivered { through_seq, withheld, bookmark });
        }
        outcome
    }

    /// Waits for `time`, or until it is told to retry or stop, or a batch arrives for an empty queue.
    fn wait(&mut self, time: Duration) {
        let deadline = Instant::now() + time;
        loop {
            match self.inbox.recv_timeout(deadline.saturating_duration_since(Instant::now())) {
                Ok(Order::Send(batch)) => self.queue.push_back(batch),
                Ok(Order::RetryNow) | Err(RecvTimeoutError::Timeout) => return,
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

/// The wait after `failures` earlier failures in a row. The jitter keeps many servers from retrying all at once.
fn delay(failures: u32, retry_after: Option<Duration>) -> Duration {
    let ceiling = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(failures)).min(MAX_BACKOFF);
    let backoff = ceiling.mul_f64(0.5 + fastrand::f64() / 2.0);
    backoff.max(retry_after.unwrap_or_default().min(MAX_RETRY_AFTER))
}

#[cfg(test)]
mod tests {
    use audit_settings::{Definition, Settings};

    use super::*;
    use crate::batch::Lines;
    use crate::transport::{Assurance, Receipt};

    #[test]
    fn delay_grows_to_its_cap() {
        assert!(delay(0, None) <= FIRST_BACKOFF);
        for failures in [8, 31, 32, u32::MAX] {
            assert!((MAX_BACKOFF / 2..=MAX_BACKOFF).contains(&delay(failures, None)));
        }
        assert_eq!(delay(0, Some(Duration::from_secs(7))), Duration::from_secs(7));
        assert_eq!(delay(0, Some(Duration::MAX)), MAX_RETRY_AFTER);
    }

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
        let courier = Courier::start::<PanicsOnce>((), Start::New, Box::new(move || wake.send(()).unwrap())).unwrap();
        let mut batch = Batch::default();
        batch.push(7, [0; 32], |out| out.extend(b"{}"));
        courier.send(batch);
        let next = || woken.recv_timeout(Duration::from_secs(30)).ok().and_then(|()| courier.poll()).unwrap();
        assert!(matches!(next(), Report::Failed { error, .. } if error == "internal error: out of order"));
        assert!(matches!(next(), Report::Delivered { through_seq: 7, .. }));
    }
}
