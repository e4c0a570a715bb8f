//! How long a worker stays while another database is waiting for its slot.
//!
//! A new worker begins each delivery afresh. So a turn must be long enough for every destination to answer once, or
//! a slow one would never get anywhere.

use std::time::Duration;

use crate::pg;

pub const TURN_MICROS: i64 = 1_000_000;
/// Couriers have time limits of their own, but a file system may hang for good.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq)]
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
    pub fn round_ended(&mut self) {
        self.began_at.get_or_insert_with(pg::now);
    }

    pub fn phase(&mut self, must_yield: bool, awaits_first_answer: bool, http_timeout: Duration) -> Phase {
        let Some(began_at) = self.began_at.filter(|_| must_yield) else {
            self.ends_at = None;
            return Phase::Working;
        };
        let now = pg::now();
        match now - *self.ends_at.get_or_insert(now.max(began_at + TURN_MICROS)) {
            ..0 => Phase::Working,
            late if awaits_first_answer && late < (http_timeout + PATIENCE).as_micros() as i64 => Phase::Working,
            0..TURN_MICROS => Phase::Closing,
            _ => Phase::Over,
        }
    }
}
