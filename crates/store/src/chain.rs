//! Adds entries to the end of the chain.

use audit_entry::{Hash, IDLE_SALT, event};

use crate::entry::{Change, Columns, Encoding, Origin, Seal, Stored, Utf8};
use crate::segment::{MAX_ENTRIES, Segment};

/// The row of `audit.head`: the end of the chain.
#[derive(Clone, Default)]
pub struct Head {
    pub seq: i64,
    pub tx_ts: i64,
    pub checkpoint_at: i64,
    /// The value of `backend_db` at `seq`.
    pub kept: bool,
    pub chain: String,
    pub hash: Hash,
}

/// Where sealed entries go.
pub trait Sink {
    type Encoding: Encoding;

    /// The fewest entries that are worth a segment. Fewer are stored as rows.
    fn least_packed(&self) -> usize;
    fn put_row(&mut self, entry: &Stored);
    fn put_segment(&mut self, segment: &Segment);
    /// Fills `bytes` from a secure source.
    fn random_bytes(bytes: &mut [u8]);
}

pub struct Chain<S> {
    head: Head,
    sink: S,
    /// The entries that the sink has not had yet.
    open: Option<Segment>,
    /// Whether the last that it had was a segment.
    follows_segment: bool,
    scratch: Vec<u8>,
}

impl<S: Sink> Chain<S> {
    pub const fn new(head: Head, sink: S) -> Self {
        Self { head, sink, open: None, follows_segment: false, scratch: Vec::new() }
    }

    pub const fn head(&self) -> &Head {
        &self.head
    }

    fn random<const N: usize>() -> [u8; N] {
        let mut bytes = [0; N];
        S::random_bytes(&mut bytes);
        bytes
    }

    fn store_open(&mut self) {
        let Some(segment) = self.open.take() else { return };
        let least = self.sink.least_packed();
        self.follows_segment |= segment.len() >= least || segment.is_full() && least <= MAX_ENTRIES;
        if self.follows_segment {
            return self.sink.put_segment(&segment);
        }
        for at in 0..segment.len() {
            segment.read(at, |mut entry| {
                entry.add_records::<Utf8>();
                // The entry before the first may be purged or pruned.
                entry.columns.prev = entry.columns.prev.filter(|_| at == 0);
                self.sink.put_row(&entry);
            });
        }
    }

    /// Appends entries of one origin. Each one's time is `ts` plus its offset.
    pub fn append<'a>(&mut self, origin: Origin, ts: i64, changes: impl Iterator<Item = Change<'a>>) {
        let (utf8, room) = (origin.in_utf8::<S::Encoding>(), origin.room_in_segment::<S::Encoding>());
        for change in changes {
            let (seq, ts, prev) = (self.head.seq + 1, ts + change.offset, self.head.hash);
            let transient = !self.head.kept && !origin.is_always_kept(&change);
            let is_packed = !transient && room.is_some_and(|room| change.fits::<S::Encoding>(room));
            if !is_packed || self.open.as_ref().is_some_and(Segment::is_full) {
                self.store_open();
            }
            let open = is_packed.then(|| self.open.get_or_insert_with(|| Segment::new(Some(Self::random()))));
            let salt = match &open {
                _ if !origin.has_body(&change) => IDLE_SALT,
                Some(segment) => segment.next_salt(),
                None => Self::random(),
            };
            let seal = Seal { seq, ts, chain: &self.head.chain, prev, salt: Ok(salt) };
            let hash = utf8.with_entry::<S::Encoding, _>(&change, &seal, |entry| {
                let hash = entry.seal(&mut self.scratch);
                open.into_iter().for_each(|segment| segment.push(entry, hash));
                hash
            });
            if !is_packed {
                let columns = Columns {
                    seq,
                    ts,
                    record: None,
                    old_record: None,
                    run: Some(1),
                    transient: transient.then_some(true),
                    prev: Some(&prev),
                    hash: &hash,
                    salt: Some(&salt),
                    digests: [None; 2],
                    change,
                };
                let mut entry = Stored { origin, columns, hash_before: None, chain: seal.chain, is_packed };
                entry.add_records::<S::Encoding>();
                self.sink.put_row(&entry);
                self.follows_segment = false;
            }
            (self.head.seq, self.head.hash, self.head.tx_ts) = (seq, hash, origin.tx_ts);
            if origin.model == event::MODEL.as_bytes() {
                self.head.kept = origin.keeping(&change).unwrap_or(self.head.kept);
                self.head.checkpoint_at = if origin.is_event(event::CHECKPOINT) { ts } else { self.head.checkpoint_at };
            }
        }
    }

    pub fn close(mut self) -> (Head, S) {
        self.store_open();
        (self.head, self.sink)
    }
}
