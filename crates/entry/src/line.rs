//! Writes an entry's line.
//!
//! A line is its head, then `"hash"`, then its body. The hash is SHA-256 of the head's bytes. The body holds all that
//! may later be withheld or erased, in two parts, and the head holds a salted digest of each.

use sha2::{Digest, Sha256};

use crate::{FORMAT_VERSION, Hash, Salt, json, time};

/// One entry. All text is UTF-8; times are microseconds since 1970.
#[derive(Clone, Debug)]
pub struct Entry<'a> {
    pub seq: i64,
    pub ts: i64,
    pub node: &'a str,
    pub database: &'a str,
    pub txid: i64,
    pub statement: i64,
    pub tx_ts: i64,
    pub table_id: Option<i64>,
    pub model: &'a str,
    pub method: Option<&'a str>,
    pub action: Option<&'a str>,
    pub user_id: Option<&'a str>,
    pub user_login: Option<&'a str>,
    pub db_user: Option<&'a str>,
    pub db_role: Option<&'a str>,
    pub client_addr: Option<&'a str>,
    pub application: Option<&'a str>,
    pub chain: &'a str,
    pub prev: Hash,
    pub body: Body<'a>,
}

/// The part of an entry that the hash covers only through digests.
#[derive(Clone, Debug)]
pub enum Body<'a> {
    Whole(Salt, Values<'a>),
    Erased(Digests),
}

/// The members of an entry's body, each as compact JSON text.
#[derive(Clone, Copy, Debug, Default)]
pub struct Values<'a> {
    pub res_id: Option<&'a str>,
    pub old_res_id: Option<&'a str>,
    pub context: Option<&'a str>,
    pub old_values: Option<&'a str>,
    pub new_values: Option<&'a str>,
    pub extra_data: Option<&'a str>,
}

/// The digest of each part of the body that the entry has.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Digests {
    pub key: Option<Hash>,
    pub values: Option<Hash>,
}

/// Why a line lacks its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Withheld {
    Size,
    Refused,
    Erased,
}

impl Withheld {
    pub const ALL: [Self; 3] = [Self::Size, Self::Refused, Self::Erased];

    pub const fn as_str(self) -> &'static str {
        match self {
            Self::Size => "size",
            Self::Refused => "refused",
            Self::Erased => "erased",
        }
    }

    pub(crate) fn write(self, out: &mut Vec<u8>) {
        text(out, ",\"withheld\":", Some(self.as_str()));
    }
}

type Member<'a> = (&'static str, Option<&'a str>);

impl<'a> Values<'a> {
    fn key_part(&self) -> [Member<'a>; 2] {
        [(",\"res_id\":", self.res_id), (",\"old_res_id\":", self.old_res_id)]
    }

    fn values_part(&self) -> [Member<'a>; 4] {
        [
            (",\"context\":", self.context),
            (",\"old_values\":", self.old_values),
            (",\"new_values\":", self.new_values),
            (",\"extra_data\":", self.extra_data),
        ]
    }
}

/// The pieces of a part's text, in order.
fn pieces<'a>(part: &[Member<'a>]) -> impl Iterator<Item = &'a [u8]> {
    part.iter().filter_map(|&(name, value)| Some([name.as_bytes(), value?.as_bytes()])).flatten()
}

/// SHA-256 of the salt in hexadecimal and then the part's text, or nothing for an empty part.
pub(crate) fn digest<'a>(salt: &Salt, pieces: impl IntoIterator<Item = &'a [u8]>) -> Option<Hash> {
    let mut pieces = pieces.into_iter().filter(|piece| !piece.is_empty()).peekable();
    pieces.peek()?;
    let mut salt_text = [0; 32];
    faster_hex::hex_encode(salt, &mut salt_text).expect("the buffer was sized for it");
    let mut hasher = Sha256::new_with_prefix(salt_text);
    pieces.for_each(|piece| hasher.update(piece));
    Some(hasher.finalize().into())
}

impl Body<'_> {
    pub fn digests(&self) -> Digests {
        match self {
            Self::Whole(salt, values) => Digests {
                key: digest(salt, pieces(&values.key_part())),
                values: digest(salt, pieces(&values.values_part())),
            },
            Self::Erased(digests) => *digests,
        }
    }
}

impl Entry<'_> {
    /// Computes the entry's hash. `scratch` is working space, which a caller keeps to save an allocation.
    pub fn seal(&self, scratch: &mut Vec<u8>) -> Hash {
        scratch.clear();
        self.write_head(scratch);
        Sha256::digest(scratch).into()
    }

    /// Appends the line, without a line end. `hash` is the stored one: an entry that was edited since it was sealed
    /// must give a line that fails its check.
    pub fn write_line(&self, hash: &Hash, out: &mut Vec<u8>) {
        self.write_head(out);
        bytes(out, ",\"hash\":", Some(hash));
        match &self.body {
            Body::Whole(salt, values) => {
                bytes(out, ",\"salt\":", Some(salt));
                let (key, values) = (values.key_part(), values.values_part());
                pieces(&key).chain(pieces(&values)).for_each(|piece| out.extend_from_slice(piece));
            }
            Body::Erased(_) => Withheld::Erased.write(out),
        }
        out.push(b'}');
    }

    fn write_head(&self, out: &mut Vec<u8>) {
        number(out, "{\"v\":", Some(FORMAT_VERSION));
        number(out, ",\"seq\":", Some(self.seq));
        instant(out, ",\"ts\":", self.ts);
        text(out, ",\"node\":", Some(self.node));
        text(out, ",\"database\":", Some(self.database));
        number(out, ",\"txid\":", Some(self.txid));
        number(out, ",\"statement\":", Some(self.statement));
        instant(out, ",\"tx_ts\":", self.tx_ts);
        number(out, ",\"table_id\":", self.table_id);
        text(out, ",\"model\":", Some(self.model));
        text(out, ",\"method\":", self.method);
        text(out, ",\"action\":", self.action);
        match self.user_id.and_then(|id| json::plain_integer(id.as_bytes())) {
            Some(id) => number(out, ",\"user_id\":", Some(id)),
            None => text(out, ",\"user_id\":", self.user_id),
        }
        text(out, ",\"user_login\":", self.user_login);
        text(out, ",\"db_user\":", self.db_user);
        text(out, ",\"db_role\":", self.db_role);
        text(out, ",\"client_addr\":", self.client_addr);
        text(out, ",\"application\":", self.application);
        text(out, ",\"chain\":", Some(self.chain));
        bytes(out, ",\"prev\":", Some(&self.prev));
        let digests = self.body.digests();
        bytes(out, ",\"key_digest\":", digests.key.as_ref());
        bytes(out, ",\"values_digest\":", digests.values.as_ref());
    }
}

fn number(out: &mut Vec<u8>, name: &str, value: Option<i64>) {
    if let Some(value) = value {
        out.extend_from_slice(name.as_bytes());
        json::integer(out, value);
    }
}

fn text(out: &mut Vec<u8>, name: &str, value: Option<&str>) {
    if let Some(value) = value {
        out.extend_from_slice(name.as_bytes());
        json::string(out, value.as_bytes());
    }
}

fn instant(out: &mut Vec<u8>, name: &str, micros: i64) {
    out.extend_from_slice(name.as_bytes());
    out.push(b'"');
    time::write(out, micros);
    out.push(b'"');
}

pub(crate) fn bytes<const N: usize>(out: &mut Vec<u8>, name: &str, value: Option<&[u8; N]>) {
    if let Some(value) = value {
        out.extend_from_slice(name.as_bytes());
        out.push(b'"');
        json::hex(out, value);
        out.push(b'"');
    }
}
