//! The one place that decides what follows a failure: a wait, fewer lines, or an entry without its values.
//!
//! No entry is skipped, and no destination is given up here. An entry loses its values only if the destination keeps
//! failing it while it takes another line, the witness, in between.

use std::time::Duration;

use audit_entry::Withheld;
use serde::{Deserialize, Serialize};

use crate::{Batch, Cause, Failure, Lines, Receipt, Transport};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The most that `Retry-After` can ask for.
pub const MAX_WAIT: Duration = Duration::from_secs(60);
/// After this many failures that the lines may have caused, the first goes alone.
const STRIKES: u32 = 2;
/// After this many, a lesser form of that line becomes the witness.
const WITNESS_STRIKES: u32 = 7;
/// After this many attempts succeed in a row, a limit that was halved is doubled.
const SUCCESSES_FOR_GROWTH: u32 = 8;
/// A longer line could fail for its own size.
const MAX_WITNESS_BYTES: usize = 16 * 1024;
/// From this size on, a broken connection is taken for a refusal of the size. Many servers hang up on such a body.
const LARGE_LINE_BYTES: usize = 256 * 1024;

/// What has been learnt about a destination. It is stored with the cursor, so the next worker goes on from there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// The most lines in an attempt, where that is fewer than the backend takes.
    limit: Option<usize>,
    successes: u32,
    strikes: u32,
    /// Failures in a row, of any kind.
    pub failures: u32,
}

impl Pace {
    /// Counts a failure, and returns the wait. The jitter keeps many servers from retrying all at once.
    pub fn back_off(&mut self, retry_after: Option<Duration>) -> Duration {
        let ceiling = FIRST_BACKOFF.saturating_mul(2_u32.saturating_pow(self.failures)).min(MAX_BACKOFF);
        self.failures = self.failures.saturating_add(1);
        ceiling.mul_f64(0.5 + fastrand::f64() / 2.0).max(retry_after.unwrap_or_default().min(MAX_WAIT))
    }

    /// Notes that an attempt with this many lines was too much for the destination.
    pub fn halve(&mut self, count: usize) {
        (self.limit, self.successes) = (Some(count.min(self.limit.unwrap_or(count)).div_ceil(2).max(1)), 0);
    }

    fn note_success(&mut self, most: usize) {
        let successes = self.limit.map_or(0, |_| (self.successes + 1) % SUCCESSES_FOR_GROWTH);
        let limit = self.limit.map(|limit| if successes == 0 { limit.saturating_mul(2) } else { limit });
        *self = Self { limit: limit.filter(|&limit| limit < most), successes, strikes: 0, failures: 0 };
    }
}

pub struct Sender<T> {
    pub backend: T,
    pub pace: Pace,
    /// A short line that the destination has taken.
    witness: Option<Batch>,
    /// Whether the last entry went without its values. One like it is likely to follow, and needs less proof.
    has_withheld: bool,
}

impl<T: Transport> Sender<T> {
    pub const fn new(backend: T, pace: Pace) -> Self {
        Self { backend, pace, witness: None, has_withheld: false }
    }

    /// Delivers the first of the lines, at least one, or else fails. The caller then waits, and offers them again.
    pub fn attempt(&mut self, offered: Lines<'_>) -> Result<Receipt, Failure> {
        let ((most, bytes), has_withheld) = (self.backend.limits(), std::mem::take(&mut self.has_withheld));
        let outcome = loop {
            let limit = if self.pace.strikes >= STRIKES { 1 } else { self.pace.limit.unwrap_or(most).min(most) };
            let lines = offered.take(limit, bytes);
            let (count, failure) = match self.send(lines) {
                Err(failure) if failure.cause != Cause::Destination => (lines.items.len(), failure),
                outcome => break outcome,
            };
            self.pace.successes = 0;
            let may_go_on = failure.retry_after.is_none();
            match failure.cause {
                Cause::Timeout if count > 1 => self.pace.halve(count),
                Cause::TooLarge | Cause::Refused if count > 1 => {
                    self.pace.halve(count);
                    if may_go_on {
                        continue;
                    }
                }
                cause => {
                    self.pace.strikes = self.pace.strikes.saturating_add(1);
                    let is_first = count == 1 || cause == Cause::FirstRefused;
                    if is_first && (self.pace.strikes >= STRIKES || (has_withheld && may_go_on)) {
                        break self.isolate(lines.take(1, 0), failure, has_withheld);
                    } else if self.pace.strikes >= STRIKES {
                        self.pace.halve(count);
                    }
                }
            }
            break Err(failure);
        };
        outcome.inspect(|_| self.pace.note_success(most))
    }

    fn send(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let receipt = self.backend.deliver(lines)?;
        let mut taken = lines.items[..receipt.count].iter().rev();
        if let Some(item) = taken.find(|item| lines.line(item).len() <= MAX_WITNESS_BYTES) {
            self.witness = Some(lines.copy_of(item));
        }
        Ok(receipt)
    }

    /// Finds out whether the destination fails because of this entry, and if so sends less of it.
    fn isolate(&mut self, entry: Lines<'_>, mut failure: Failure, has_withheld: bool) -> Result<Receipt, Failure> {
        // A destination that fails half of all requests passes five rounds for one entry in 4,000.
        let rounds = match failure.cause {
            Cause::Unclear if !has_withheld => 5,
            Cause::Timeout if !has_withheld => 2,
            _ => 1,
        };
        // It may be the repeat that the destination dislikes.
        self.witness.take_if(|_| self.pace.strikes > WITNESS_STRIKES);
        let mut lesser = None;
        for _ in 0..rounds {
            match self.witness.take() {
                Some(witness) => _ = self.backend.deliver(self.witness.insert(witness).after(0))?,
                None => lesser = Some(self.send_less(entry, &failure)?),
            }
            failure = match self.send(entry) {
                Err(again) if again.cause != Cause::Destination => again,
                outcome => return outcome,
            };
        }
        let receipt = lesser.map_or_else(|| self.send_less(entry, &failure), Ok)?;
        self.has_withheld = true;
        Ok(Receipt { withheld: vec![entry.first().seq], warnings: vec![failure.error], ..receipt })
    }

    /// Sends the first of an entry's lesser forms that the destination takes.
    fn send_less(&mut self, entry: Lines<'_>, failure: &Failure) -> Result<Receipt, Failure> {
        let is_large = failure.cause == Cause::Unclear && entry.text().len() >= LARGE_LINE_BYTES;
        let is_size = is_large || matches!(failure.cause, Cause::TooLarge | Cause::Timeout);
        for form in entry.lesser_forms(entry.first(), if is_size { Withheld::Size } else { Withheld::Refused }) {
            match self.send(form.after(0)) {
                // With no witness, a destination that says nothing is most likely not there.
                Err(again) if again.cause == Cause::Timeout && self.witness.is_none() => return Err(again),
                Err(again) if again.cause != Cause::Destination => {}
                outcome => return outcome,
            }
        }
        Err(Failure { error: format!("even without its values, {}", failure.error), ..*failure })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_grows_to_its_cap() {
        let wait = |failures, asked| Pace { failures, ..Pace::default() }.back_off(asked);
        assert!(wait(0, None) <= FIRST_BACKOFF);
        for failures in [8, 31, 32, u32::MAX] {
            assert!((MAX_BACKOFF / 2..=MAX_BACKOFF).contains(&wait(failures, None)));
        }
        assert_eq!(wait(0, Some(Duration::from_secs(7))), Duration::from_secs(7));
        assert_eq!(wait(0, Some(Duration::MAX)), MAX_WAIT);
    }

    #[test]
    fn a_halved_limit_grows_back_and_is_then_forgotten() {
        let mut pace = Pace::default();
        [100, 500].into_iter().for_each(|count| pace.halve(count));
        assert_eq!(pace.limit, Some(25));
        (0..SUCCESSES_FOR_GROWTH).for_each(|_| pace.note_success(100));
        assert_eq!(pace.limit, Some(50));
        (0..SUCCESSES_FOR_GROWTH).for_each(|_| pace.note_success(100));
        assert_eq!(pace, Pace::default());
    }
}
