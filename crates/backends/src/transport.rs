//! The trait that each backend implements.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use audit_settings::{Definition, Settings};

use crate::batch::Lines;

/// A backend: its settings, and how it delivers. A new one also gets a line in `registry.rs`.
///
/// Lines arrive in `seq` order, but for one that is repeated. A receipt covers the first of them, at least one, and
/// says that they are as safe as this destination can make them: the caller may move its cursor, and may never offer
/// them again. After a failure or a panic they are offered again, so an attempt must leave nothing that spoils the
/// next. A backend only says what kind of failure it met, and `retry.rs` decides what follows. It asks its [`Stop`]
/// before each thing that it sends.
pub trait Transport: 'static {
    /// The setting `backend_NAME`, which also names the backend.
    const SWITCH: Definition;
    const SETTINGS: &[Definition];
    const ASSURANCE: Assurance;
    /// The longest that its first answer is awaited while another database needs the worker.
    const PATIENCE: Duration = Duration::from_secs(10);
    /// A running courier is kept for as long as this stays equal.
    type Config: Clone + PartialEq + Send + Sync;

    fn configure(settings: &Settings) -> Result<Self::Config, String>;

    /// A reason, particular to this backend, why SQL may not give the setting `name` a new value.
    fn forbids(_settings: &Settings, _name: &str) -> Option<String> {
        None
    }

    /// How long a few entries wait for more, where each delivery has a price.
    fn interval(_config: &Self::Config) -> Duration {
        Duration::ZERO
    }

    /// Creates the backend, without any I/O.
    fn new(config: Self::Config, start: Start, stop: Stop) -> Self;

    /// The most lines and bytes that it takes at once. A longer line comes alone.
    fn limits(&self) -> (usize, usize) {
        (usize::MAX, usize::MAX)
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure>;

    /// Housekeeping, about once a second while there is nothing to deliver. A failure only slows these calls.
    fn tend(&mut self) -> Result<(), Failure> {
        Ok(())
    }

    /// Asked after each delivery and each round of housekeeping.
    fn health(&self) -> Health {
        Health::default()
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

/// What an earlier courier has left.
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
    /// For the server's log.
    pub warnings: Vec<String>,
}

/// What is wrong with a destination, apart from the outcome of an attempt.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Health {
    pub trouble: Option<String>,
    /// The first line that has had its receipt, and may have been lost since.
    pub doubtful_from: Option<i64>,
}

/// What a failure says about the lines that were sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Cause {
    /// Nothing: any others would have failed too.
    Destination,
    /// It might be them, or the destination. A firewall answers as a broken server does.
    Unclear,
    Timeout,
    TooLarge,
    /// The destination will not take one of them.
    Refused,
    /// The same, and it is the first.
    FirstRefused,
}

#[derive(Debug)]
pub struct Failure {
    /// For the server's log and `audit.status`, so it holds no secret and no row data.
    pub error: String,
    pub cause: Cause,
    /// How long the destination asked to be left alone.
    pub retry_after: Option<Duration>,
}

impl Failure {
    pub const fn new(cause: Cause, error: String) -> Self {
        Self { error, cause, retry_after: None }
    }
}

impl From<String> for Failure {
    fn from(error: String) -> Self {
        Self::new(Cause::Destination, error)
    }
}

/// What a courier's owner tells its thread, even in the middle of an attempt.
#[derive(Clone, Debug, Default)]
pub struct Stop(Arc<[AtomicBool; 2]>);

impl Stop {
    /// Called when the courier is dropped. A new one may be running by then, so the old thread must send nothing more.
    pub fn set(&self) {
        self.0[0].store(true, Ordering::SeqCst);
    }

    pub fn is_set(&self) -> bool {
        self.0[0].load(Ordering::SeqCst)
    }

    pub fn check(&self) -> std::io::Result<()> {
        if self.is_set() { Err(std::io::Error::other("delivery was stopped")) } else { Ok(()) }
    }

    pub fn set_former(&self, is_former: bool) {
        self.0[1].store(is_former, Ordering::SeqCst);
    }

    /// Whether the destination is switched off or replaced, and only gets what it is still owed.
    pub fn is_former(&self) -> bool {
        self.0[1].load(Ordering::SeqCst)
    }
}
