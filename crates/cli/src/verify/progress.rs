//! One line of progress on standard error, only where that is a terminal, and wiped at the end.

use std::cell::Cell;
use std::io::{IsTerminal, Read, Write, stderr};
use std::time::{Duration, Instant};

pub struct Progress {
    /// When to draw next, if ever.
    due: Cell<Option<Instant>>,
    /// What is being done, its unit, and how many of them there are (0 if unknown).
    stage: Cell<(&'static str, &'static str, u64)>,
    done: Cell<u64>,
}

impl Progress {
    pub fn new(wanted: bool) -> Self {
        let due = (wanted && stderr().is_terminal()).then(Instant::now);
        Self { due: Cell::new(due), stage: Cell::default(), done: Cell::new(0) }
    }

    pub fn start(&self, stage: &'static str, unit: &'static str, total: u64) {
        self.stage.set((stage, unit, total));
        self.done.set(0);
    }

    pub fn advance(&self, by: u64) {
        self.done.set(self.done.get() + by);
        if self.due.get().is_some_and(|due| due <= Instant::now()) {
            self.due.set(Some(Instant::now() + Duration::from_millis(200)));
            let ((stage, unit, total), done) = (self.stage.get(), self.done.get());
            let share = (done * 100).checked_div(total).map(|share| format!(" ({}%)", share.min(100)));
            let _ = write!(stderr(), "\r\x1b[K{stage}: {done} {unit}{}", share.unwrap_or_default());
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.due.get().is_some() {
            let _ = write!(stderr(), "\r\x1b[K");
        }
    }
}

/// A reader whose bytes count as progress.
pub struct Counted<'a, R>(pub R, pub &'a Progress);

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.advance(count as u64))
    }
}
