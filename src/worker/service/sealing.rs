//! The steps of a round that add to the chain.

use std::sync::atomic::Ordering::SeqCst;

use audit_entry::event;
use audit_settings::Settings;
use audit_store::{Head, now};

use super::{STATISTICS_MICROS, Service, locked};
use crate::pg::{self, Snapshot, error, process, text, transaction};
use crate::seal::{self, Chain, OwnEntry};
use crate::store::Tables;
use crate::worker::duties;
use crate::{fault, settings};

impl Service {
    fn advance(&mut self, head: Head, has_transient: bool) {
        if head.seq > self.head.seq {
            self.delivery.sealed(&head, has_transient || !head.kept || !self.head.kept);
            self.report_at = self.report_at.min(now() + STATISTICS_MICROS);
        }
        self.head = head;
    }

    /// Appends entries of our own, in a transaction of their own.
    fn append(&mut self, append: impl FnOnce(&mut Chain, &Tables, &Settings)) -> Option<()> {
        let Self { tables, settings, sealer, .. } = self;
        let ((), head) = locked(tables, || sealer.with_chain(tables, |chain| append(chain, tables, settings)))?;
        self.advance(head, false);
        Some(())
    }

    /// Records where the trail is now, and the settings that SQL did not make, if either has changed.
    fn record_place_and_config(&mut self) -> Option<()> {
        self.append(|chain, tables, settings| {
            let Some(trail) = tables.read_trail() else { return };
            seal::resume(chain, tables, settings, &trail);
            seal::record_config(chain, settings, &trail);
            seal::follow_pinned_backend_db(chain, settings);
        })
    }

    pub(super) fn seal(&mut self) -> Option<()> {
        self.slot.woken.store(false, SeqCst);
        let (ticket, tables) = (self.signals.tickets.load(SeqCst), self.tables);
        let (sealed, settings) = locked(&tables, || {
            let snapshot = Snapshot::latest();
            let marks = Some(self.dirty_pages.take_marks()).filter(|_| !std::mem::take(&mut self.must_scan));
            let settings = settings::load_as_of(&tables, &snapshot);
            let sealed = self.sealer.seal(&tables, &settings, &snapshot, marks.as_deref());
            if !sealed.replays.is_empty() {
                sealed.replays.iter().for_each(|&(backend, from_seq)| self.delivery.replay(backend, from_seq));
                self.delivery.store();
            }
            if sealed.head.seq > self.head.seq {
                fault::point("before-seal-commit");
            }
            (sealed, settings)
        })?;
        let is_news = sealed.head.seq > self.head.seq;
        self.advance(sealed.head, sealed.changed_keeping);
        if is_news {
            self.busy_at = now();
            fault::point("after-seal");
        }
        announce(&sealed.chatter);
        self.changed_at = sealed.settings_changed_at.or(self.changed_at);
        if settings != self.settings {
            (self.settings, self.delivery.must_follow) = (settings, true);
            self.duties.make_due();
            let before = self.head.seq;
            self.record_place_and_config()?;
            self.changed_at = Some(self.head.seq).filter(|&seq| seq > before).or(self.changed_at);
        }
        (self.must_seal, self.sealed_at) = (sealed.has_more, now());
        self.record_notices()?;
        if sealed.has_more_settings {
            self.delivery.lanes.resume(&self.settings, &self.head.chain);
        } else if self.delivery.must_follow {
            self.append(|chain, _, settings| seal::follow_backend_db(chain, settings))?;
            locked(&tables, || {
                self.delivery.follow(&self.settings, &self.head, self.changed_at.take().unwrap_or(self.head.seq));
                self.delivery.store();
            })?;
        }
        if ticket > self.served && !sealed.has_more {
            self.served = ticket;
            self.tickets.truncate(100);
            self.tickets.push_back((ticket, self.head.seq));
            if self.slot.asked.load(SeqCst) > self.slot.done.load(SeqCst) {
                self.delivery.lanes.0.iter_mut().for_each(|lane| lane.hurry(self.head.seq));
            }
        }
        Some(())
    }

    fn record_notices(&mut self) -> Option<()> {
        let cells = self.signals.notices.waiting(|oid| oid == process::database().to_u32());
        let mut notices: Vec<_> = cells.iter().filter_map(|cell| cell.read()).collect();
        notices.sort_by_key(|notice| notice.ts);
        for notice in notices {
            self.append(|chain, _, settings| {
                let author = notice.author.map(|name| text::from_utf8(name));
                let (action, method) =
                    if notice.is_refusal { (Some(event::REFUSED), None) } else { (None, Some("ddl")) };
                let (extra_data, ts) = (serde_json::to_string(&notice.extra_data).ok(), Some(notice.ts));
                OwnEntry { action, method, author: author.map(|name| &**name), extra_data, ts, ..OwnEntry::default() }
                    .append(chain, settings);
            })?;
        }
        cells.into_iter().for_each(|cell| cell.free());
        Some(())
    }

    /// Delivery goes on after a damaged segment, so the trail must say what the backends lack.
    pub(super) fn record_skipped(&mut self) -> Option<()> {
        for (first, last) in self.delivery.skipped.take() {
            error!(
                ERRCODE_DATA_CORRUPTED,
                "audit could not deliver entries {first} to {last}: their segment is damaged"
            )
            .hint(format!("Put that row of audit.segment back from a backup, and call audit_replay from {first}."))
            .warn();
            let extra_data = Some(format!(r#"{{"undelivered":[{first},{last}],"repaired":false}}"#));
            let entry = OwnEntry { action: Some(event::TAMPER), extra_data, ..OwnEntry::default() };
            self.append(|chain, _, settings| entry.append(chain, settings))?;
        }
        Some(())
    }

    pub(super) fn checkpoint_at(&self) -> i64 {
        // After the clock was set back, the last checkpoint seems to be in the future, so one is due now.
        let last = Some(self.head.checkpoint_at).filter(|&at| at <= now()).unwrap_or(0);
        last + self.settings.duration("checkpoint_interval").as_micros() as i64
    }

    pub(super) fn checkpoint(&mut self) -> Option<()> {
        let key = duties::signing_key(&self.settings);
        duties::log_if_new(&mut self.signing_error, key.as_ref().err().cloned());
        self.append(|chain, _, settings| seal::checkpoint(chain, settings, key.ok().flatten().as_ref()))
    }
}

/// Errors are ignored: a listener that never reads can fill the `NOTIFY` queue, and that must not stop sealing.
fn announce(seqs: &[i64]) {
    if !seqs.is_empty() {
        _ = pg::recover(|| {
            transaction::run(|| seqs.iter().for_each(|seq| pg::compat::notify(c"audit_chatter", &seq.to_string())))
        });
    }
}
