//! The trait that each backend implements.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use audit_settings::{Definition, Settings};

use crate::batch::Lines;

/// A backend: its settings, and how it delivers. A new one also gets a line in `registry.rs`.
///
/// Lines arrive in `seq` order. A receipt covers the first of them, at least one, and says that they are as safe as
/// this destination can make them: the caller may move its cursor, and may never offer them again. After a failure
/// or a panic the same lines are offered again, so an attempt must leave nothing that spoils the next. A backend never
/// skips a line and never waits to retry. It asks its [`Stop`] before each thing that it sends.
pub trait Transport: 'static {
    /// The setting `backend_NAME`, which also names the backend.
    const SWITCH: Definition;
    const SETTINGS: &[Definition];
    const ASSURANCE: Assurance;
    /// A running courier is kept for as long as this stays equal.
    type Config: Clone + PartialEq + Send + Sync;

    fn configure(settings: &Settings) -> Result<Self::Config, String>;

    /// A reason, particular to this backend, why SQL may not give the setting `name` a new value.
    fn forbids(_settings: &Settings, _name: &str) -> Option<String> {
        None
    }

    /// Creates the backend, without any I/O.
    fn new(config: Self::Config, start: Start, stop: Stop) -> Self;

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure>;

    /// Housekeeping, about once a second while there is nothing to deliver. A failure only slows these calls: if its
    /// cause lasts, the next delivery reports it.
    fn tend(&mut self) -> Result<(), Failure> {
        Ok(())
    }
}

/// What a receipt proves. With `backend_db` off, this decides when an entry may leave the database.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Assurance {
    /// Nothing: the destination does not acknowledge.
    BestEffort,
    /// The destination has each entry, but it may have refused the values of some.
    Acknowledged,
    /// The destination has each entry with all its values.
    Whole,
}

/// What the destination may hold already. Only the file backend uses this.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Start {
    /// No bookmark is stored. A run that crashed may still have written lines.
    New,
    /// The bookmark that was stored with the cursor.
    Bookmark(String),
    /// A replay: write even the lines that are there.
    Again,
}

#[derive(Debug, Default)]
pub struct Receipt {
    pub count: usize,
    /// The `seq` of each line that went without its values.
    pub withheld: Vec<i64>,
    pub bookmark: Option<String>,
}

#[derive(Debug)]
pub struct Failure {
    /// For the server's log and `audit.status`, so it holds no secret and no row data.
    pub error: String,
    /// How long the destination asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl From<String> for Failure {
    fn from(error: String) -> Self {
        Self { error, retry_after: None }
    }
}

/// Set when the courier is dropped. A new courier may be running by then, so the old thread must send nothing more.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<AtomicBool>);

impl Stop {
    pub fn set(&self) {
        self.0.store(true, Ordering::SeqCst);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Ordering::SeqCst)
    }

    pub fn check(&self) -> std::io::Result<()> {
        if self.is_set() { Err(std::io::Error::other("delivery was stopped")) } else { Ok(()) }
    }
}
