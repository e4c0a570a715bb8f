//! How long a worker stays while another database is waiting for its slot.
//!
//! A new worker begins each request afresh. So a turn goes on while a destination's first answer may still come, or a
//! slow one would never get anywhere.

pub const TURN_MICROS: i64 = 1_000_000;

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

    pub fn phase(&mut self, now: i64, must_yield: bool, awaits_answer_until: Option<i64>) -> Phase {
        let Some(began_at) = self.began_at.filter(|_| must_yield) else {
            self.ends_at = None;
            return Phase::Working;
        };
        match now - *self.ends_at.get_or_insert(now.max(began_at + TURN_MICROS)) {
            ..0 => Phase::Working,
            _ if awaits_answer_until.is_some_and(|until| now < until) => Phase::Working,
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
        assert_eq!(turn.phase(9 * TURN_MICROS, true, None), Phase::Working);
        turn.round_ended(0);
        let mut phase = |turns, must_yield, awaits| turn.phase(turns * TURN_MICROS, must_yield, awaits);
        assert_eq!([0, 1, 2].map(|turns| phase(turns, true, None)), [Phase::Working, Phase::Closing, Phase::Over]);
        assert_eq!([9, 10].map(|turns| phase(turns, true, Some(10 * TURN_MICROS))), [Phase::Working, Phase::Over]);
        assert_eq!(phase(99, false, None), Phase::Working);
    }
}
