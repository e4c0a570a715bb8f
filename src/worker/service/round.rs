//! One round: take in reports, patrol, seal, deliver, store, and decide when to come back.

use std::sync::atomic::Ordering::SeqCst;

use audit_store::now;
use audit_worker::lane::Lane;
use audit_worker::turn::{Phase, TURN_MICROS};

use super::{STATISTICS_MICROS, Service, locked};
use crate::fault;
use crate::pg::{self, background};
use crate::shmem::NEVER;
use crate::worker::duties;

/// The least time between two seals, which lets commits share one and spares most of them a signal. It is half
/// of the 100 ms that we allow from a commit to the file.
const NAP_MICROS: i64 = 50_000;
const STORE_MICROS: i64 = 200_000;
/// After this long with nothing to seal, a database counts as idle.
const IDLE_MICROS: i64 = 3_000_000;

/// What a round leaves to be done.
pub struct Outlook {
    /// When the database needs a worker, if this one leaves.
    pub due: i64,
    /// When this one should look again, if it stays and nothing wakes it.
    pub wake_at: i64,
    pub may_leave: bool,
}

impl Outlook {
    pub const fn at(due: i64) -> Self {
        Self { due, wake_at: due, may_leave: true }
    }
}

impl Service {
    fn store(&mut self) -> Option<()> {
        if self.delivery.has_unstored() {
            locked(&self.tables, || self.delivery.store())?;
            self.stored_at = now();
            self.report_at = self.report_at.min(self.stored_at + STATISTICS_MICROS);
        }
        Some(())
    }

    /// Stores what has been delivered, before an evicted worker leaves.
    pub fn store_delivered(&mut self) {
        self.delivery.collect();
        self.store();
    }

    /// Leaves the handover, which spares the next worker a scan of all of `audit.pending`.
    pub fn hand_over(self) {
        if let Some(handover) = self.sealer.hand_over().filter(|_| !self.must_scan) {
            self.dirty_pages.leave_handover(handover);
        }
    }

    /// Tells those who are waiting in `audit_flush`. A destination that is switched off and fails holds up nobody.
    fn answer_tickets(&mut self) -> Option<()> {
        let lanes = &self.delivery.lanes.0;
        let is_owed = |seq| lanes.iter().any(|lane| lane.owes(seq) && (lane.is_enabled() || lane.retry_at().is_none()));
        let met = self.tickets.iter().take_while(|&&(_, seq)| !is_owed(seq)).count();
        if let Some(&(ticket, _)) = self.tickets.range(..met).next_back() {
            self.store()?;
            if !self.delivery.has_unstored() {
                // Our commits do not wait for the disk, and the caller may rely on the `seq` that it now sees.
                pg::wal::flush(pg::wal::last_commit());
                self.tickets.drain(..met);
                self.slot.finish(ticket);
            }
        }
        Some(())
    }

    /// `None` if the trail has gone.
    pub fn round(&mut self, reloaded: bool, must_yield: bool) -> Option<Outlook> {
        if self.delivery.collect() {
            fault::point("after-send");
        }
        let is_checkpoint = self.checkpoint_at() <= now();
        if reloaded || is_checkpoint {
            self.duties.make_due();
            // Rows that no writer marked, such as those of a restore, are found here at the latest.
            (self.must_seal, self.must_scan) = (true, self.must_scan || is_checkpoint);
        }
        self.duties.patrol();
        let is_asked = self.slot.asked.load(SeqCst) > self.served;
        let patience = self.delivery.lanes.0.iter().filter_map(Lane::awaits_answer_until).max();
        let phase = self.turn.phase(now(), must_yield, patience);
        let is_working = phase == Phase::Working;
        let has_new_commits = self.slot.woken.load(SeqCst) && self.sealed_at + NAP_MICROS <= now();
        if is_working && (self.must_seal || is_asked || has_new_commits) {
            self.seal()?;
        }
        if is_checkpoint {
            self.checkpoint()?;
            if self.busy_at + IDLE_MICROS <= now() {
                duties::shrink_pending(&self.tables);
            }
        }
        let awaits_standby = is_working && self.delivery.feed(&self.head);
        self.record_skipped()?;
        self.duties.pack(&self.tables, &self.head);
        if !self.delivery.must_follow {
            self.duties.retain(&self.settings);
            self.duties.check(self.signals, &self.settings);
        }
        let errors: Vec<_> =
            self.duties.errors.iter().chain([&self.signing_error]).flatten().map(String::as_str).collect();
        self.delivery.sealer_error = Some(errors.join("; ")).filter(|error| !error.is_empty());
        self.answer_tickets()?;
        let is_sending = self.delivery.lanes.0.iter().any(Lane::is_sending);
        // Waiting for a standby counts as work, since the next worker would have to begin the wait again.
        let has_work = self.must_seal || self.slot.woken.load(SeqCst) || awaits_standby;
        let may_leave = phase == Phase::Over || !(is_sending || (is_working && has_work));
        if may_leave && must_yield {
            self.delivery.lanes.0.iter_mut().for_each(Lane::cut_short);
        }
        if (may_leave && must_yield) || self.stored_at + STORE_MICROS <= now() {
            self.store()?;
        }
        if self.report_at <= now() {
            self.report_at = NEVER;
            background::report_statistics();
        }
        self.turn.round_ended(now());
        Some(self.outlook(may_leave, awaits_standby, must_yield, is_working))
    }

    fn outlook(&self, may_leave: bool, awaits_standby: bool, must_yield: bool, is_working: bool) -> Outlook {
        let now = now();
        let when = |condition: bool, time: i64| if condition { time } else { NEVER };
        let owing = self.delivery.lanes.0.iter().filter(|lane| lane.can_run() && lane.owes(self.head.seq));
        let fed_at = |lane: &Lane| lane.next(self.head.seq).map(|(_, due)| due);
        // A failing destination leaves the worker to others for at least a turn.
        let retry = |lane: &Lane| lane.retry_at().or(awaits_standby.then_some(now)).map(|at| at.max(now + TURN_MICROS));
        let waiting = owing.clone().filter_map(fed_at).filter(|&due| due > self.delivery.fed_at).min();
        let retry = owing.map(|lane| retry(lane).max(fed_at(lane)).map_or(now, |at| at.max(now))).min();
        let timed = self.checkpoint_at().min(self.duties.next());
        let wake_at = [
            when(is_working, timed.min(waiting.unwrap_or(NEVER))),
            when(must_yield, now + TURN_MICROS),
            when(self.must_seal && is_working, now),
            when(self.slot.woken.load(SeqCst) && is_working, self.sealed_at + NAP_MICROS),
            // The wait for a standby grows with the time that it has already taken.
            when(awaits_standby, now + ((now - self.sealed_at) / 4).clamp(1000, TURN_MICROS)),
            when(self.delivery.has_unstored(), self.stored_at + STORE_MICROS),
            self.report_at,
        ];
        let due = timed.min(retry.unwrap_or(NEVER)).min(when(self.must_seal || self.delivery.has_unstored(), now));
        Outlook { due, wake_at: wake_at.into_iter().min().unwrap_or(NEVER), may_leave }
    }
}
