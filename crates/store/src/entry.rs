//! `audit.entry`: a sealed entry as it is stored, and as the line format wants it.

use std::borrow::Cow;

use audit_entry::{Body, Digests, Entry, Hash, Salt, Values, event, json, record_key, time};

/// Converts from the database's encoding to UTF-8, in which entries are hashed.
pub trait Encoding {
    fn text(text: &[u8]) -> Cow<'_, str>;
    fn json(json: &[u8]) -> Cow<'_, str>;
    /// Whether converting this to UTF-8 and back gives the same bytes.
    fn survives(text: &[u8]) -> bool;
}

/// The encoding of a segment.
pub struct Utf8;

impl Encoding for Utf8 {
    #[inline]
    fn text(text: &[u8]) -> Cow<'_, str> {
        str::from_utf8(text).map_or_else(|_| String::from_utf8_lossy(text), Cow::Borrowed)
    }

    #[inline]
    fn json(json: &[u8]) -> Cow<'_, str> {
        Self::text(json)
    }

    fn survives(text: &[u8]) -> bool {
        str::from_utf8(text).is_ok()
    }
}

/// The addition wraps, so that a damaged timestamp still gives a line, and a hash, of its own.
const fn unix_micros(timestamp: i64) -> i64 {
    timestamp.wrapping_add(time::SERVER_EPOCH)
}

/// Who made a change. A `user_login` of `None` stands for `db_user`.
#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
pub struct Author<T> {
    pub user_id: Option<T>,
    pub user_login: Option<T>,
    pub db_user: Option<T>,
    pub db_role: Option<T>,
    pub client_addr: Option<T>,
    pub application: Option<T>,
}

impl<T> Author<T> {
    pub fn map<'a, U>(&'a self, convert: impl Fn(&'a T) -> U) -> Author<U> {
        let each = |field: &'a Option<T>| field.as_ref().map(&convert);
        Author {
            user_id: each(&self.user_id),
            user_login: each(&self.user_login),
            db_user: each(&self.db_user),
            db_role: each(&self.db_role),
            client_addr: each(&self.client_addr),
            application: each(&self.application),
        }
    }
}

/// One line of a block. All but the first two are compact JSON, which holds no tab or line end.
#[derive(Clone, Copy, Default)]
pub struct Change<'a> {
    pub offset: i64,
    pub method: Option<&'a [u8]>,
    pub res_id: Option<&'a [u8]>,
    pub old_res_id: Option<&'a [u8]>,
    pub old_values: Option<&'a [u8]>,
    pub new_values: Option<&'a [u8]>,
    pub extra_data: Option<&'a [u8]>,
}

impl<'a> Change<'a> {
    /// Reads the column `entries` of `audit.pending`.
    #[inline]
    pub fn parse_all(entries: &'a [u8]) -> impl Iterator<Item = Self> {
        split(entries, b'\n').map(|line| {
            let mut fields = split(line, b'\t');
            let [offset, method, res_id, old_res_id, old_values, new_values, extra_data] =
                std::array::from_fn(|_| fields.next().filter(|field| !field.is_empty()));
            let offset = offset.and_then(json::plain_integer).unwrap_or_default();
            Self { offset, method, res_id, old_res_id, old_values, new_values, extra_data }
        })
    }
}

#[inline]
fn split(text: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let (mut start, ends) = (0, memchr::memchr_iter(separator, text).chain([text.len()]));
    ends.map(move |end| &text[std::mem::replace(&mut start, end + 1)..end])
}

/// What the entries of one block have in common, in the database's encoding.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Origin<'a> {
    pub txid: i64,
    pub tx_ts: i64,
    pub statement: i64,
    pub table_id: Option<i64>,
    pub node: &'a [u8],
    pub database: &'a [u8],
    pub model: &'a [u8],
    pub action: Option<&'a [u8]>,
    pub author: Author<&'a [u8]>,
    pub context: Option<&'a [u8]>,
}

/// The same, converted once for all of them.
pub struct Utf8Origin<'a> {
    pub stored: Origin<'a>,
    node: Cow<'a, str>,
    database: Cow<'a, str>,
    model: Cow<'a, str>,
    action: Option<Cow<'a, str>>,
    author: Author<Cow<'a, str>>,
    context: Option<Cow<'a, str>>,
}

/// What sealing gives an entry.
pub struct Seal<'a> {
    pub seq: i64,
    pub ts: i64,
    pub chain: &'a str,
    pub prev: Hash,
    /// The salt, or for an erased entry the digests that take its place.
    pub salt: Result<Salt, Digests>,
}

impl<'a> Origin<'a> {
    pub fn in_utf8<E: Encoding>(self) -> Utf8Origin<'a> {
        Utf8Origin {
            stored: self,
            node: E::text(self.node),
            database: E::text(self.database),
            model: E::text(self.model),
            action: self.action.map(E::text),
            author: self.author.map(|&name| E::text(name)),
            context: self.context.map(E::json),
        }
    }

    /// Whether the entry has a key or any values.
    #[inline]
    pub fn has_body(&self, change: &Change) -> bool {
        [change.res_id, change.old_res_id, self.context, change.old_values, change.new_values, change.extra_data]
            != [None; 6]
    }

    pub fn is_event(&self, action: &str) -> bool {
        self.model == event::MODEL.as_bytes() && self.action == Some(action.as_bytes())
    }

    /// Whether an entry stays in the database also while `backend_db` is off, because verifying the rest needs it.
    pub fn is_always_kept(&self, change: &Change) -> bool {
        self.is_event(event::PURGE) || self.is_event(event::ERASE) || self.keeping(change).is_some()
    }

    /// The new value of `backend_db`, if this is the `config` entry that marks where a change of it took effect.
    pub fn keeping(&self, change: &Change) -> Option<bool> {
        let extra_data = change.extra_data.filter(|_| self.is_event(event::CONFIG))?;
        serde_json::from_slice::<event::Keeping>(extra_data).ok().map(|marker| marker.kept_in_database)
    }

    /// Fills `out` with what the entries of a run have in common.
    pub fn write_run_subject(&self, change: &Change, out: &mut Vec<u8>) {
        let (table_id, Author { user_id, user_login, db_user, .. }) =
            (self.table_id.map(i64::to_ne_bytes), self.author);
        let table_id = table_id.as_ref().map(|id| &id[..]);
        let parts = [table_id, Some(self.model), change.method, self.action, user_id, user_login, db_user];
        out.clear();
        for part in parts {
            out.extend_from_slice(part.unwrap_or_default());
            out.push(0);
        }
    }

    pub fn record<E: Encoding>(&self, res_id: Option<&[u8]>) -> Option<i64> {
        Some(record_key(self.table_id?, E::json(res_id?).as_bytes()))
    }
}

impl Utf8Origin<'_> {
    pub fn with_entry<E: Encoding, T>(&self, change: &Change, seal: &Seal, read: impl FnOnce(&Entry) -> T) -> T {
        let json = [change.res_id, change.old_res_id, change.old_values, change.new_values, change.extra_data];
        let json = json.map(|value| value.map(E::json));
        let [res_id, old_res_id, old_values, new_values, extra_data] = json.each_ref().map(Option::as_deref);
        let values =
            Values { res_id, old_res_id, context: self.context.as_deref(), old_values, new_values, extra_data };
        let (method, author) = (change.method.map(E::text), &self.author);
        read(&Entry {
            seq: seal.seq,
            ts: unix_micros(seal.ts),
            node: &self.node,
            database: &self.database,
            txid: self.stored.txid,
            statement: self.stored.statement,
            tx_ts: unix_micros(self.stored.tx_ts),
            table_id: self.stored.table_id,
            model: &self.model,
            method: method.as_deref(),
            action: self.action.as_deref(),
            user_id: author.user_id.as_deref(),
            user_login: author.user_login.as_deref().or(author.db_user.as_deref()),
            db_user: author.db_user.as_deref(),
            db_role: author.db_role.as_deref(),
            client_addr: author.client_addr.as_deref(),
            application: author.application.as_deref(),
            chain: seal.chain,
            prev: seal.prev,
            body: seal.salt.map_or_else(Body::Erased, |salt| Body::Whole(salt, values)),
        })
    }
}

/// An entry's row, apart from its origin.
pub struct Columns<'a> {
    pub seq: i64,
    pub ts: i64,
    pub record: Option<i64>,
    pub old_record: Option<i64>,
    pub run: Option<i64>,
    pub transient: Option<bool>,
    pub prev: Option<&'a [u8]>,
    pub hash: &'a [u8],
    pub salt: Option<&'a [u8]>,
    pub digests: [Option<&'a [u8]>; 2],
    pub change: Change<'a>,
}

/// A sealed entry as it was read. A damaged one gives a line that fails its check.
pub struct Stored<'a> {
    pub origin: Origin<'a>,
    pub columns: Columns<'a>,
    /// The hash in the row with the `seq` before, if there is such a row.
    pub hash_before: Option<Hash>,
    pub chain: &'a str,
    /// Whether it comes from a segment. Its text is then in UTF-8, and not in the database's encoding.
    pub is_packed: bool,
}

fn fixed<const N: usize>(bytes: &[u8]) -> [u8; N] {
    bytes.try_into().unwrap_or([0xff; N])
}

impl Stored<'_> {
    pub fn hash(&self) -> Hash {
        fixed(self.columns.hash)
    }

    pub fn with_entry<E: Encoding, T>(&self, read: impl FnOnce(&Entry) -> T) -> T {
        let Columns { seq, ts, prev, salt, digests: [key, values], change, .. } = self.columns;
        let prev = prev.map(fixed).or(self.hash_before).unwrap_or_default();
        let salt = salt.map(fixed).ok_or(Digests { key: key.map(fixed), values: values.map(fixed) });
        let seal = Seal { seq, ts, chain: self.chain, prev, salt };
        match self.is_packed {
            true => self.origin.in_utf8::<Utf8>().with_entry::<Utf8, _>(&change, &seal, read),
            false => self.origin.in_utf8::<E>().with_entry::<E, _>(&change, &seal, read),
        }
    }

    fn records<E: Encoding>(&self) -> (Option<i64>, Option<i64>) {
        let Change { res_id, old_res_id, .. } = self.columns.change;
        (self.origin.record::<E>(res_id), self.origin.record::<E>(old_res_id))
    }

    pub fn add_records<E: Encoding>(&mut self) {
        (self.columns.record, self.columns.old_record) = self.records::<E>();
    }

    pub(crate) fn has_right_records<E: Encoding>(&self) -> bool {
        self.is_packed || (self.columns.record, self.columns.old_record) == self.records::<E>()
    }

    pub fn write_line<E: Encoding>(&self, out: &mut Vec<u8>) {
        self.with_entry::<E, _>(|entry| entry.write_line(&self.hash(), out));
    }
}
