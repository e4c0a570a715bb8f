//! Packs entries that were stored as rows.

use audit_entry::IDLE_SALT;

use crate::entry::{Encoding, Stored};
use crate::segment::{MAX_ENTRY_TEXT, MAX_KIND, Segment};
use crate::{Change, Origin};

/// What the texts take in a segment. `None` if one would not come back from UTF-8 as it was.
fn size<E: Encoding>(texts: &[Option<&[u8]>]) -> Option<usize> {
    let size = texts.iter().flatten().map(|text| text.len()).sum();
    (size <= MAX_ENTRY_TEXT && texts.iter().flatten().all(|text| E::survives(text))).then_some(size)
}

/// Whether a method or action fits in a segment's list of them. JSON would spell a control character at length.
fn is_short(kind: Option<&[u8]>) -> bool {
    kind.is_none_or(|kind| kind.len() <= MAX_KIND && !kind.iter().any(u8::is_ascii_control))
}

impl Origin<'_> {
    /// How much text each of its entries may have and still be packed, or `None` if none can be.
    pub(crate) fn room_in_segment<E: Encoding>(&self) -> Option<usize> {
        let by = self.author;
        let names = [by.user_id, by.user_login, by.db_user, by.db_role, by.client_addr, by.application];
        let rest = [Some(self.node), Some(self.database), Some(self.model), self.action, self.context];
        MAX_ENTRY_TEXT.checked_sub(size::<E>(&names)? + size::<E>(&rest)?).filter(|_| is_short(self.action))
    }
}

impl Change<'_> {
    #[inline]
    pub(crate) fn fits<E: Encoding>(&self, room: usize) -> bool {
        let texts = [self.method, self.res_id, self.old_res_id, self.old_values, self.new_values, self.extra_data];
        size::<E>(&texts).is_some_and(|size| size <= room) && is_short(self.method)
    }
}

/// Takes rows in the order of their `seq`, and gives `store` each segment that is done.
pub struct Packer<F: FnMut(&Segment)> {
    open: Segment,
    store: F,
    scratch: Vec<u8>,
}

impl<F: FnMut(&Segment)> Packer<F> {
    pub fn new(store: F) -> Self {
        Self { open: Segment::new(None), store, scratch: Vec::new() }
    }

    /// Returns false if the row must stay. So does one that is damaged, since packing would wipe out the evidence.
    pub fn take<E: Encoding>(&mut self, row: &Stored) -> bool {
        let (origin, columns) = (&row.origin, &row.columns);
        let has_body = origin.has_body(&columns.change);
        let is_sound = match columns.salt {
            Some(salt) => columns.digests == [None; 2] && has_body == (salt != IDLE_SALT),
            None => !has_body,
        };
        let fits = origin.room_in_segment::<E>().is_some_and(|room| columns.change.fits::<E>(room));
        let can_go = fits && is_sound && columns.transient.is_none() && row.has_right_records::<E>();
        can_go
            && row.with_entry::<E, _>(|entry| {
                let is_whole = entry.seal(&mut self.scratch) == columns.hash;
                if self.open.is_full() || !self.open.is_followed_by(entry) {
                    self.close();
                }
                is_whole.then(|| self.open.push(entry, row.hash())).is_some()
            })
    }

    pub fn close(&mut self) {
        if !self.open.is_empty() {
            (self.store)(&std::mem::take(&mut self.open));
        }
    }
}
