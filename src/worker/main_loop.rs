//! A worker's life: it comes, serves its database in rounds, and leaves.
//!
//! A round that fails drops all that the worker remembers. The next one begins again from the tables, as after a crash,
//! so a crash, an error and a termination all recover in the same way.

use std::sync::atomic::Ordering::SeqCst;

use audit_store::now;
use audit_worker::cursor::{Cursor, SEALER};
use audit_worker::dirty_pages::{DirtyPages, Handover};

use super::duties;
use super::patrol::Patrol;
use super::service::{Outlook, Service};
use crate::lifecycle;
use crate::pg::{self, Datum, Lock, Oid, background, database, process, transaction};
use crate::shmem::{NEVER, STARTING, Signals, Slot, signals};
use crate::store::{self, Cursors, Presence, State, Tables};

const RETRY_MICROS: i64 = 1_000_000;
/// How often a restore, or a lock that is in the way, is looked at again.
const POLL_MICROS: i64 = 100_000;

struct Worker {
    signals: &'static Signals,
    slot: &'static Slot,
    dirty_pages: &'static DirtyPages,
    /// What the last worker left. It is good for the first look at the database only.
    handover: Option<Handover>,
    service: Option<Service>,
    last_error: Option<String>,
    /// A connection to a template would be in the way of copying it.
    is_template: bool,
}

#[unsafe(no_mangle)]
extern "C-unwind" fn audit_worker(index: Datum) {
    pg::boundary(|| {
        let signals = signals().expect("the library was preloaded");
        let slot = &signals.slots[index.value()];
        if slot.pid.compare_exchange(STARTING, process::pid(), SeqCst, SeqCst).is_err() {
            return;
        }
        background::on_exit(leave_slot);
        slot.latch.attach();
        let database = Oid::from(slot.database.load(SeqCst));
        background::connect(Some(database));
        let is_template = transaction::run(database::all).iter().any(|it| it.oid == database && it.is_template);
        let dirty_pages = signals.dirty_pages.of(database.to_u32()).expect("the launcher has provided it");
        let handover = dirty_pages.take_handover();
        let due = Worker { signals, slot, dirty_pages, handover, service: None, last_error: None, is_template }.run();
        slot.due.store(due.max(1), SeqCst);
    });
}

fn leave_slot() {
    let Some(signals) = signals() else { return };
    signals.slots.iter().for_each(|slot| _ = slot.pid.compare_exchange(process::pid(), 0, SeqCst, SeqCst));
    signals.launcher.set();
}

impl Worker {
    /// Returns when the database next needs a worker.
    fn run(mut self) -> i64 {
        loop {
            let reloaded = background::reload_config();
            let is_evicted = self.signals.eviction_of(process::database().to_u32()) == Some(false);
            let must_yield = self.is_template || self.signals.crowded.load(SeqCst);
            let outlook =
                pg::recover(|| self.round(reloaded, is_evicted, must_yield)).unwrap_or_else(|error| self.fail(error));
            if outlook.may_leave && (is_evicted || must_yield || outlook.due == NEVER) {
                // After the command that evicts the worker, the database may not be the same one.
                self.service.filter(|_| !is_evicted).into_iter().for_each(Service::hand_over);
                return outlook.due;
            }
            process::wait(outlook.wake_at.saturating_sub(now()), self.service.as_ref().map(|it| it.delivery.socket()));
        }
    }

    fn round(&mut self, reloaded: bool, is_evicted: bool, must_yield: bool) -> Outlook {
        if is_evicted {
            self.service.iter_mut().for_each(Service::store_delivered);
            return Outlook::at(now());
        }
        if self.service.is_none() {
            self.slot.woken.store(false, SeqCst);
            let (ticket, handover) = (self.signals.tickets.load(SeqCst), self.handover.take());
            self.service = match self.find_trail() {
                Ok(tables) => Service::begin(self.signals, self.slot, self.dirty_pages, handover, tables),
                Err(NEVER) => return self.finish_without_trail(ticket),
                Err(due) => return Outlook::at(due),
            };
        }
        let outlook = self.service.as_mut().and_then(|service| service.round(reloaded, must_yield));
        self.last_error = None;
        outlook.unwrap_or_else(|| {
            self.service = None;
            Outlook::at(now() + POLL_MICROS)
        })
    }

    /// The tables of a trail that has begun, or else when to look again.
    fn find_trail(&mut self) -> Result<Tables, i64> {
        let look = || {
            let tables = Tables::find()?;
            store::log_if_outdated();
            Some((tables, State::of(&tables)))
        };
        let (tables, state) = transaction::run(look).ok_or(NEVER)?;
        match state {
            State::Loading => Err(now() + POLL_MICROS),
            State::Copy | State::Home => Ok(tables),
            _ if lifecycle::has_mandatory_tables(&state) => {
                let mut patrol = Patrol::default();
                loop {
                    let outcome = patrol.step();
                    if transaction::run(|| tables.presence()) != Presence::Absent {
                        return Ok(tables);
                    } else if let Some(outcome) = outcome {
                        duties::log_if_new(&mut self.last_error, outcome.err());
                        return Err(if self.last_error.is_some() { now() + RETRY_MICROS } else { NEVER });
                    }
                }
            }
            // The connection that changes any of these states wakes a worker.
            State::Empty | State::Awaited | State::AwaitingTriggers(_) => Err(NEVER),
        }
    }

    /// With no trail in the database, drops its notices and lets any `audit_flush` return.
    fn finish_without_trail(&self, ticket: u64) -> Outlook {
        let database = process::database().to_u32();
        self.signals.notices.waiting(|oid| oid == database).into_iter().for_each(|cell| cell.free());
        self.slot.finish(ticket);
        Outlook::at(NEVER)
    }

    fn fail(&mut self, error: String) -> Outlook {
        self.service = None;
        let error = format!("could not seal: {error}");
        duties::log_if_new(&mut self.last_error, Some(error.clone()));
        // What broke may keep this from being stored too. The log has it.
        _ = pg::recover(|| {
            transaction::run(|| {
                let tables =
                    Tables::find().filter(|tables| tables.presence() == Presence::Home && Lock::Chain.try_take())?;
                let mut stored = Cursors::load(&tables);
                let own = Cursor::of_sealer(error);
                let cursors = stored.iter().filter(|cursor| cursor.backend != SEALER).cloned().chain([own]).collect();
                stored.store(&tables, cursors);
                Some(())
            })
        });
        process::wait(POLL_MICROS, None);
        Outlook::at(now() + RETRY_MICROS)
    }
}
