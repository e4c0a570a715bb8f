//! `audit.entry`: a sealed entry as it is stored, and as the line format wants it.

use std::borrow::Cow;

use audit_entry::{Body, Digests, Entry, Hash, Salt, Values, event, record_key};

use super::pending::Change;
use crate::pg::table::{Loader, Row};
use crate::pg::{text, unix_micros};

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

impl<'a> Author<&'a [u8]> {
    /// From six adjacent columns.
    pub fn of(row: &'a Row, first: usize) -> Self {
        let [user_id, user_login, db_user, db_role, client_addr, application] =
            std::array::from_fn(|at| row.bytes(first + at));
        Self { user_id, user_login, db_user, db_role, client_addr, application }
    }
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
    /// The digests, once the salt is erased.
    pub salt: Result<Salt, Digests>,
}

impl<'a> Origin<'a> {
    pub fn in_utf8(self) -> Utf8Origin<'a> {
        Utf8Origin {
            stored: self,
            node: text::to_utf8(self.node),
            database: text::to_utf8(self.database),
            model: text::to_utf8(self.model),
            action: self.action.map(text::to_utf8),
            author: self.author.map(|&name| text::to_utf8(name)),
            context: self.context.map(text::json_to_utf8),
        }
    }

    /// Whether the entry has a key or any values.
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

    /// What an entry says of `backend_db`, if it is one that marks where that took effect.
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

    pub fn record(&self, res_id: Option<&[u8]>) -> Option<i64> {
        Some(record_key(self.table_id?, text::json_to_utf8(res_id?).as_bytes()))
    }
}

impl Utf8Origin<'_> {
    pub fn with_entry<T>(&self, change: &Change, seal: &Seal, read: impl FnOnce(&Entry) -> T) -> T {
        let json = [change.res_id, change.old_res_id, change.old_values, change.new_values, change.extra_data];
        let json = json.map(|value| value.map(text::json_to_utf8));
        let [res_id, old_res_id, old_values, new_values, extra_data] = json.each_ref().map(Option::as_deref);
        let values =
            Values { res_id, old_res_id, context: self.context.as_deref(), old_values, new_values, extra_data };
        let (method, author) = (change.method.map(text::to_utf8), &self.author);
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

impl<'a> Columns<'a> {
    pub const RUN: usize = 8;

    pub fn of(row: &'a Row) -> (Origin<'a>, Self) {
        let (int, text) =
            (|column| row.int(column).unwrap_or_default(), |column| row.bytes(column).unwrap_or_default());
        let origin = Origin {
            tx_ts: int(3),
            txid: int(4),
            table_id: row.int(6),
            statement: int(7),
            node: text(10),
            database: text(11),
            model: text(12),
            action: row.bytes(14),
            author: Author::of(row, 15),
            context: row.bytes(28),
        };
        let change = Change {
            offset: 0,
            method: row.bytes(13),
            res_id: row.bytes(26),
            old_res_id: row.bytes(27),
            old_values: row.bytes(29),
            new_values: row.bytes(30),
            extra_data: row.bytes(31),
        };
        let columns = Self {
            seq: int(0),
            record: row.int(1),
            ts: int(2),
            old_record: row.int(5),
            run: row.int(Self::RUN),
            transient: row.int(9).map(|flag| flag != 0),
            prev: row.bytes(21),
            hash: text(22),
            salt: row.bytes(23),
            digests: [row.bytes(24), row.bytes(25)],
            change,
        };
        (origin, columns)
    }

    pub fn push(&self, origin: &Origin, loader: &mut Loader) {
        let (author, change) = (origin.author, self.change);
        loader.push(&[
            self.seq.into(),
            self.record.into(),
            self.ts.into(),
            origin.tx_ts.into(),
            origin.txid.into(),
            self.old_record.into(),
            origin.table_id.into(),
            origin.statement.into(),
            self.run.into(),
            self.transient.into(),
            origin.node.into(),
            origin.database.into(),
            origin.model.into(),
            change.method.into(),
            origin.action.into(),
            author.user_id.into(),
            author.user_login.into(),
            author.db_user.into(),
            author.db_role.into(),
            author.client_addr.into(),
            author.application.into(),
            self.prev.into(),
            self.hash.into(),
            self.salt.into(),
            self.digests[0].into(),
            self.digests[1].into(),
            change.res_id.into(),
            change.old_res_id.into(),
            origin.context.into(),
            change.old_values.into(),
            change.new_values.into(),
            change.extra_data.into(),
        ]);
    }
}
