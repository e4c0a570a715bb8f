//! A worker's life: it comes, serves its database in rounds, and leaves.
//!
//! A round that fails drops all that the worker remembers. The next one begins again from the tables, as after a crash,
//! so a crash, an error and a termination all recover in the same way.

use std::sync::atomic::Ordering::SeqCst;

use audit_store::now;
use audit_worker::cursor::{Cursor, SEALER};
use audit_worker::dirty_pages::{DirtyPages, Handover};

use super::duties;
use super::service::{Outlook, Service};
use super::start::{self, POLL_MICROS, RETRY_MICROS};
use crate::pg::{self, Datum, Lock, Oid, background, database, process, transaction};
use crate::shmem::{NEVER, STARTING, Signals, Slot, signals};
use crate::store::{Cursors, Presence, Tables};

/// With no trail to serve, a worker does not stay for a longer wait than this.
const STAY_MICROS: i64 = 5_000_000;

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
            let reloaded = background::reload_config(self.slot.must_reload.swap(false, SeqCst));
            let is_evicted = self.signals.eviction_of(process::database().to_u32()) == Some(false);
            let must_yield = self.is_template || self.signals.crowded.load(SeqCst);
            let outlook =
                pg::recover(|| self.round(reloaded, is_evicted, must_yield)).unwrap_or_else(|error| self.fail(error));
            let is_idle = outlook.due == NEVER || (self.service.is_none() && outlook.due > now() + STAY_MICROS);
            if outlook.may_leave && (is_evicted || must_yield || is_idle) {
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
            let has_notices = !self.signals.notices.waiting(|oid| oid == process::database().to_u32()).is_empty();
            let is_wanted = has_notices || self.slot.asked.load(SeqCst) > self.slot.done.load(SeqCst);
            self.service = match start::find_trail(is_wanted, &mut self.last_error) {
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
