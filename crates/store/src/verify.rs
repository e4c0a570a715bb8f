//! Checks the stored chain, and the columns that index it, in one pass.

use std::collections::{BTreeMap, BTreeSet};

use audit_entry::checkpoint::{Signed, Statement};
use audit_entry::{GENESIS, Hash, IDLE_SALT, event, time};

use crate::chain::Head;
use crate::entry::{Columns, Encoding, Stored};
use serde_json::from_str;

/// The `seq`, `action` and `extra_data` of a purge, erase or config entry.
pub type Event = (i64, String, String);

/// What the trail's own entries say was purged, pruned or erased.
#[derive(Default)]
struct Removals {
    purged_through: i64,
    /// From each of these `seq` on, whether `backend_db` was on.
    keeping: BTreeMap<i64, bool>,
    erased: BTreeSet<i64>,
}

impl Removals {
    fn read(events: Vec<Event>) -> Self {
        let mut removals = Self::default();
        for (seq, action, data) in events {
            if let (event::PURGE, Ok(event::Purge { through_seq, kept_in_database })) = (&*action, from_str(&data)) {
                removals.purged_through = removals.purged_through.max(through_seq.min(seq.saturating_sub(1)));
                removals.keeping.insert(through_seq, kept_in_database);
            } else if let (event::ERASE, Ok(event::Erase { seqs })) = (&*action, from_str(&data)) {
                removals.erased.extend(seqs.into_iter().filter(|&erased| erased < seq));
            } else if let (event::CONFIG, Ok(event::Keeping { kept_in_database })) = (&*action, from_str(&data)) {
                removals.keeping.insert(seq, kept_in_database);
            }
        }
        removals
    }

    fn was_kept(&self, seq: i64) -> bool {
        self.keeping.range(..seq).next_back().is_none_or(|(_, &kept)| kept)
    }
}

/// The first entry that is wrong or missing, and what is wrong.
pub type Damage = (i64, &'static str);

pub struct Check {
    removals: Removals,
    head: Head,
    /// The `seq` that should come next.
    next: i64,
    /// How many have been found sound.
    pub entries: i64,
    /// The run that is open: the first `seq` that was seen of it, and what its entries have in common.
    run: Option<(i64, Vec<u8>)>,
    scratch: Vec<u8>,
}

impl Check {
    pub fn new(head: Head, events: Vec<Event>, from_seq: i64) -> Self {
        let removals = Removals::read(events);
        let next = from_seq.max(removals.purged_through + 1);
        Self { removals, head, next, entries: 0, run: None, scratch: Vec::new() }
    }

    /// Checks that no entry is missing between the last one and `to_seq`.
    pub fn finish(&mut self, to_seq: i64) -> Result<(), Damage> {
        self.skip_to(to_seq.min(self.head.seq).saturating_add(1))
    }

    /// Checks that the absent entries from `next` up to `seq` were pruned, which needs `backend_db` to have been off.
    fn skip_to(&mut self, seq: i64) -> Result<(), Damage> {
        if seq > self.next && self.removals.was_kept(self.next) {
            return Err((self.next, "removed: the entry is missing, and no purge entry accounts for it"));
        }
        Ok(())
    }

    pub fn entry<E: Encoding>(&mut self, stored: &Stored) -> Result<(), Damage> {
        let Columns { seq, prev, salt, digests, change, .. } = stored.columns;
        if seq <= self.removals.purged_through || seq > self.head.seq {
            self.skip_to(seq.min(self.head.seq.saturating_add(1)))?;
            return Err((seq, "inserted: the entry is outside the chain's range"));
        }
        self.skip_to(seq)?;
        let fail = |problem| Err((seq, problem));
        if seq < self.next {
            return fail("inserted: the entry is stored twice");
        }
        if stored.with_entry::<E, _>(|entry| entry.seal(&mut self.scratch)) != stored.columns.hash {
            return fail("edited: the entry does not match its hash; it was changed, moved or put in");
        }
        let before: Option<Hash> = if seq == 1 { Some(GENESIS) } else { stored.hash_before };
        if prev.zip(before).is_some_and(|(prev, before)| prev != before) {
            return fail("broken link: the entry does not follow from the one before it");
        }
        let has_body = stored.origin.has_body(&change);
        match salt {
            None if !self.removals.erased.contains(&seq) => return fail("erased: no erase entry accounts for it"),
            None if has_body => return fail("edited: the entry is erased, yet has values"),
            Some(_) if digests != [None; 2] => return fail("edited: the entry is whole, yet has stored digests"),
            Some(salt) if !has_body && salt != IDLE_SALT => return fail("edited: the entry's salt is not zero"),
            _ => {}
        }
        if !self.is_indexed_rightly::<E>(stored) {
            return fail("edited: a column that indexes the entry is wrong, which could hide it from a search");
        }
        if stored.origin.is_event(event::CHECKPOINT) && !is_signed_rightly::<E>(stored) {
            return fail("bad signature: the checkpoint's signature is wrong");
        }
        if seq == self.head.seq && stored.hash() != self.head.hash {
            return fail("broken link: the last entry is not the one that the chain's head names");
        }
        (self.next, self.entries) = (seq + 1, self.entries + 1);
        Ok(())
    }

    fn is_indexed_rightly<E: Encoding>(&mut self, stored: &Stored) -> bool {
        let (origin, author) = (&stored.origin, stored.origin.author);
        let Columns { seq, run, transient, change, .. } = stored.columns;
        let mut subject = Vec::new();
        origin.write_run_subject(&change, &mut subject);
        let (first, of) = self.run.take().unwrap_or_else(|| (seq, subject.clone()));
        let seen = seq - first + 1;
        let may_have_begun_earlier = first > 1 && seen == self.entries + 1;
        let run_is_right = match run {
            Some(length) => length == seen || (length > seen && may_have_begun_earlier),
            None => seq < self.head.seq,
        };
        let is_same_subject = of == subject;
        self.run = run.is_none().then_some((first, of));
        run_is_right
            && is_same_subject
            && stored.has_right_records::<E>()
            && transient.is_some() != (self.removals.was_kept(seq) || origin.is_always_kept(&change))
            // Release 0.1.0 could store a refusal whose `user_login` equals `db_user`, which means the same as NULL.
            && (author.user_login.is_none()
                || author.user_login != author.db_user
                || origin.model == event::MODEL.as_bytes())
    }
}

fn is_signed_rightly<E: Encoding>(stored: &Stored) -> bool {
    let Some(signed) = stored.columns.change.extra_data else { return true };
    stored.with_entry::<E, _>(|entry| {
        let ts = time::to_string(entry.ts);
        let statement =
            Statement { chain: entry.chain.as_bytes(), seq: entry.seq, prev: &entry.prev, ts: ts.as_bytes() };
        serde_json::from_slice::<Signed>(signed).is_ok_and(|signed| statement.signer(&signed).is_some())
    })
}
