//! How long a worker stays while another database is waiting for its slot.
//!
//! A new worker begins each delivery afresh. So a turn must be long enough for every destination to answer once, or
//! a slow one would never get anywhere.

use std::time::Duration;

pub const TURN_MICROS: i64 = 1_000_000;
/// How long past `http_timeout` to wait for a first answer. Couriers have time limits, but a file system may hang.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    Working,
    /// Nothing more is sealed or handed to a courier.
    Closing,
    /// What is still on its way is left for the next worker.
    Over,
}

#[derive(Default)]
pub struct Turn {
    /// When the first round ended, which is never cut short.
    began_at: Option<i64>,
    ends_at: Option<i64>,
}

impl Turn {
    pub fn round_ended(&mut self, now: i64) {
        self.began_at.get_or_insert(now);
    }

    pub fn phase(&mut self, now: i64, must_yield: bool, awaits_first_answer: bool, http_timeout: Duration) -> Phase {
        let Some(began_at) = self.began_at.filter(|_| must_yield) else {
            self.ends_at = None;
            return Phase::Working;
        };
        match now - *self.ends_at.get_or_insert(now.max(began_at + TURN_MICROS)) {
            ..0 => Phase::Working,
            late if awaits_first_answer && late < (http_timeout + PATIENCE).as_micros() as i64 => Phase::Working,
            0..TURN_MICROS => Phase::Closing,
            _ => Phase::Over,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_turn_ends_only_after_a_round_and_a_first_answer() {
        let mut turn = Turn::default();
        assert_eq!(turn.phase(9 * TURN_MICROS, true, false, Duration::ZERO), Phase::Working);
        turn.round_ended(0);
        let mut phase = |turns, must_yield, awaits| turn.phase(turns * TURN_MICROS, must_yield, awaits, Duration::ZERO);
        assert_eq!([0, 1, 2].map(|turns| phase(turns, true, false)), [Phase::Working, Phase::Closing, Phase::Over]);
        assert_eq!([60, 61].map(|turns| phase(turns, true, true)), [Phase::Working, Phase::Over]);
        assert_eq!(phase(99, false, false), Phase::Working);
    }
}
