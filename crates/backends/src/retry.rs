//! The one place that decides what follows a failure: a wait, fewer lines, or an entry without its values.
//!
//! No entry is skipped, and no destination is given up here. An entry loses its values only if the destination keeps
//! failing it while it takes another line, the witness, in between.

use std::time::Duration;

use audit_entry::Withheld;
use serde::{Deserialize, Serialize};

use crate::{Assurance, Batch, Cause, Failure, Lines, Receipt, Transport};

const FIRST_BACKOFF: Duration = Duration::from_millis(200);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The most that `Retry-After` can ask for.
pub const MAX_WAIT: Duration = Duration::from_secs(60);
/// After this many failures that the lines may have caused, the first goes alone.
const STRIKES: u32 = 2;
/// After this many, every other attempt does without the witness. It may be the repeat that the destination dislikes.
const WITNESS_STRIKES: u32 = 7;
/// How often an entry must fail while the witness arrives. Where half of all requests fail, one in 200,000 does.
const ROUNDS: usize = 8;
/// The same for a large entry, and for one that follows an entry which went without its values.
const FEW_ROUNDS: usize = 2;
/// After this many attempts succeed in a row, a limit that was halved is doubled.
const SUCCESSES_FOR_GROWTH: u32 = 8;
/// A longer line could fail for its own size.
const MAX_WITNESS_BYTES: usize = 16 * 1024;
/// From this size on, any failure may come of the size. Many servers hang up on such a body.
const LARGE_LINE_BYTES: usize = 256 * 1024;

/// What has been learnt about a destination. It is stored with the cursor, so the next worker goes on from there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pace {
    /// The most lines in an attempt, where that is fewer than the backend takes.
    limit: Option<usize>,
    successes: u32,
    strikes: u32,
    /// The `seq` of the witness, which the next courier is to be given.
    pub witness: Option<i64>,
    /// Failures in a row, of any kind.
    pub failures: u32,
}

impl Pace {
    /// Without what failures have taught.
    pub fn afresh(self) -> Self {
        Self { witness: self.witness, ..Self::default() }
    }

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
        *self = Self {
            limit: limit.filter(|&limit| limit < most),
            successes,
            strikes: 0,
            failures: 0,
            witness: self.witness,
        };
    }
}

pub struct Sender<T> {
    pub backend: T,
    pub pace: Pace,
    /// A short line that the destination has taken whole.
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
        if T::ASSURANCE == Assurance::Acknowledged {
            self.choose_witness(lines.take(receipt.count, usize::MAX));
        }
        Ok(receipt)
    }

    /// One of our own entries is best, such as a checkpoint. A record's might be erased, and must not come back then.
    pub fn choose_witness(&mut self, taken: Lines<'_>) {
        let is_own = |text| memchr::memmem::find(text, br#","model":"audit"#).is_some();
        let mut short = taken.items.iter().rev().filter(|item| taken.line(item).len() <= MAX_WITNESS_BYTES);
        let own = is_own(taken.text()).then(|| short.clone().find(|item| is_own(taken.line(item)))).flatten();
        if let Some(item) = own.or_else(|| short.next().filter(|_| self.witness.is_none())) {
            (self.witness, self.pace.witness) = (Some(taken.copy_of(item)), Some(item.seq));
        }
    }

    /// Finds out whether the destination fails because of this entry, and if so sends less of it.
    fn isolate(&mut self, entry: Lines<'_>, mut failure: Failure, has_withheld: bool) -> Result<Receipt, Failure> {
        let is_large = entry.text().len() >= LARGE_LINE_BYTES;
        let is_size =
            matches!(failure.cause, Cause::TooLarge | Cause::Timeout) || (is_large && failure.cause == Cause::Unclear);
        let mut forms = entry.lesser_forms(entry.first(), if is_size { Withheld::Size } else { Withheld::Refused });
        let is_trusted = self.pace.strikes <= WITNESS_STRIKES || self.pace.strikes.is_multiple_of(2);
        let (witness, lesser) = match self.witness.clone().filter(|_| is_trusted) {
            Some(witness) => (witness, None),
            None => {
                // That it takes the last form, which is no line, would not show that it takes any.
                forms.pop();
                self.send_first_taken(&forms, &failure).map(|(form, receipt)| (form, Some(receipt)))?
            }
        };
        for round in 0..if is_large || has_withheld { FEW_ROUNDS } else { ROUNDS } {
            if round > 0 || lesser.is_none() {
                self.backend.deliver(witness.after(0))?;
            }
            failure = match self.send(entry) {
                Err(again) if again.cause != Cause::Destination => again,
                outcome => return outcome,
            };
        }
        let receipt = lesser.map_or_else(|| self.send_first_taken(&forms, &failure).map(|it| it.1), Ok)?;
        self.has_withheld = true;
        Ok(Receipt { withheld: vec![entry.first().seq], warnings: vec![failure.error], ..receipt })
    }

    fn send_first_taken(&mut self, forms: &[Batch], failure: &Failure) -> Result<(Batch, Receipt), Failure> {
        for form in forms {
            match self.backend.deliver(form.after(0)) {
                // With no witness, a destination that says nothing is most likely not there.
                Err(again) if again.cause == Cause::Timeout && self.witness.is_none() => return Err(again),
                Err(again) if again.cause != Cause::Destination => {}
                outcome => return outcome.map(|receipt| (form.clone(), receipt)),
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
