//! Reads a line back, checks it against its own hash and digests, and rewrites it without its values.
//!
//! The grammar is strict: members stand in one order with no white space. Every byte of a line is therefore either
//! hashed or fixed, and nobody can add a duplicate member that the check skips and another JSON parser would read.

use std::fmt;

use sha2::{Digest, Sha256};

use crate::json::inside_quotes as string;
use crate::line::{self, Digests, Withheld};
use crate::{FORMAT_VERSION, Hash, IDLE_SALT, Salt, json, unhex};

/// A parsed line. Text fields are as they stand between their quotes, with JSON's escapes left in.
#[derive(Clone, Debug)]
pub struct Line<'a> {
    pub seq: i64,
    pub ts: &'a [u8],
    pub node: &'a [u8],
    pub database: &'a [u8],
    pub tx_ts: &'a [u8],
    pub model: &'a [u8],
    pub action: Option<&'a [u8]>,
    pub chain: &'a [u8],
    pub prev: Hash,
    pub digests: Digests,
    pub hash: Hash,
    pub withheld: Option<Withheld>,
    salt: Option<Salt>,
    /// The text that `hash`, `digests.key` and `digests.values` cover: the head, the key part and the values part.
    parts: [&'a [u8]; 3],
}

/// Why some bytes are not a line.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Malformed {
    /// A line of a format that this build does not know.
    Version(i64),
    /// What should have stood at a byte offset.
    Expected(&'static str, usize),
}

impl fmt::Display for Malformed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Version(v) => write!(f, "format version {v} is not known; this build reads version {FORMAT_VERSION}"),
            Self::Expected(what, at) => write!(f, "expected {what} at byte {}", at + 1),
        }
    }
}

struct Reader<'a> {
    text: &'a [u8],
    at: usize,
}

impl<'a> Reader<'a> {
    /// The value of the next member, if it has this name. `name` includes its punctuation.
    fn raw(&mut self, name: &'static str) -> Option<&'a [u8]> {
        let rest = self.text[self.at..].strip_prefix(name.as_bytes())?;
        let value = &rest[..json::value_len(rest)?];
        self.at += name.len() + value.len();
        Some(value)
    }

    fn optional<T>(&mut self, name: &'static str, read: fn(&'a [u8]) -> Option<T>) -> Result<Option<T>, Malformed> {
        let at = self.at;
        self.raw(name).map(|value| read(value).ok_or_else(|| expected(name, at))).transpose()
    }

    fn required<T>(&mut self, name: &'static str, read: fn(&'a [u8]) -> Option<T>) -> Result<T, Malformed> {
        self.optional(name, read)?.ok_or_else(|| expected(name, self.at))
    }
}

fn expected(name: &'static str, at: usize) -> Malformed {
    Malformed::Expected(name.trim_matches(['{', ',', ':']), at)
}

fn bytes<const N: usize>(value: &[u8]) -> Option<[u8; N]> {
    unhex(string(value)?)
}

fn reason(value: &[u8]) -> Option<Withheld> {
    Withheld::ALL.into_iter().find(|why| Some(why.as_str().as_bytes()) == string(value))
}

impl<'a> Line<'a> {
    /// Parses one line, which must have no line end.
    pub fn parse(text: &'a [u8]) -> Result<Self, Malformed> {
        let mut reader = Reader { text, at: 0 };
        let version = reader.required("{\"v\":", json::plain_integer)?;
        if version != FORMAT_VERSION {
            return Err(Malformed::Version(version));
        }
        let seq = reader.required(",\"seq\":", |value| json::plain_integer(value).filter(|&seq| seq > 0))?;
        let ts = reader.required(",\"ts\":", string)?;
        let node = reader.required(",\"node\":", string)?;
        let database = reader.required(",\"database\":", string)?;
        reader.required(",\"txid\":", json::plain_integer)?;
        reader.required(",\"statement\":", json::plain_integer)?;
        let tx_ts = reader.required(",\"tx_ts\":", string)?;
        reader.optional(",\"table_id\":", json::plain_integer)?;
        let model = reader.required(",\"model\":", string)?;
        reader.optional(",\"method\":", string)?;
        let action = reader.optional(",\"action\":", string)?;
        reader.raw(",\"user_id\":");
        for name in [",\"user_login\":", ",\"db_user\":", ",\"db_role\":", ",\"client_addr\":", ",\"application\":"] {
            reader.optional(name, string)?;
        }
        let chain = reader.required(",\"chain\":", string)?;
        let prev = reader.required(",\"prev\":", bytes)?;
        let digests = Digests {
            key: reader.optional(",\"key_digest\":", bytes)?,
            values: reader.optional(",\"values_digest\":", bytes)?,
        };
        let head = &text[..reader.at];
        let hash = reader.required(",\"hash\":", bytes)?;
        let withheld = reader.optional(",\"withheld\":", reason)?;
        let salt = match withheld {
            None => Some(reader.required(",\"salt\":", bytes)?),
            Some(Withheld::Erased) => None,
            Some(_) => reader.optional(",\"salt\":", bytes)?,
        };
        let key_start = reader.at;
        if salt.is_some() && reader.raw(",\"res_id\":").is_some() {
            reader.raw(",\"old_res_id\":");
        }
        let key_part = &text[key_start..reader.at];
        if withheld.is_some() && salt.is_some() && key_part.is_empty() {
            return Err(expected("\"res_id\"", reader.at));
        }
        let values_part = text[reader.at..].strip_suffix(b"}").ok_or(Malformed::Expected("\"}\"", text.len()))?;
        if withheld.is_some() && !values_part.is_empty() {
            return Err(Malformed::Expected("\"}\"", reader.at));
        }
        let parts = [head, key_part, values_part];
        Ok(Self { seq, ts, node, database, tx_ts, model, action, chain, prev, digests, hash, withheld, salt, parts })
    }

    /// Checks the hash, and the digest of each part that is there or should be. The error says what does not match.
    pub fn check(&self) -> Result<(), &'static str> {
        let [head, key_part, values_part] = self.parts;
        if Hash::from(Sha256::digest(head)) != self.hash {
            return Err("its fields do not match its hash");
        }
        let Some(salt) = &self.salt else { return Ok(()) };
        if line::digest(salt, [key_part]) != self.digests.key {
            return Err("its res_id does not match its digest");
        }
        if self.withheld.is_none() && line::digest(salt, [values_part]) != self.digests.values {
            return Err("its values do not match their digest");
        }
        if key_part.is_empty() && values_part.is_empty() && *salt != IDLE_SALT {
            return Err("it has nothing to digest, yet its salt is not zero");
        }
        Ok(())
    }

    /// The JSON text of `extra_data`.
    pub fn extra_data(&self) -> Option<&'a [u8]> {
        let [.., values_part] = self.parts;
        json::members(values_part).find(|(name, _)| name == b"\"extra_data\"").map(|(_, value)| value)
    }

    /// The action's name, if this is one of the extension's own events. No table can have the `model` `audit`.
    pub fn event(&self) -> Option<&'a [u8]> {
        self.action.filter(|_| self.model == crate::event::MODEL.as_bytes())
    }

    pub fn is_alarm(&self) -> bool {
        crate::event::ALARMS.iter().any(|alarm| self.event() == Some(alarm.as_bytes()))
    }

    /// `ts` in microseconds since 1970.
    pub fn micros(&self) -> Option<i64> {
        chrono::DateTime::parse_from_rfc3339(str::from_utf8(self.ts).ok()?).ok().map(|time| time.timestamp_micros())
    }

    /// The line without its values, and without `res_id` too unless `keep_key`. It passes the same checks.
    pub fn withhold(&self, why: Withheld, keep_key: bool) -> Vec<u8> {
        let (why, [head, key_part, _]) = (self.withheld.unwrap_or(why), self.parts);
        let mut out = head.to_vec();
        line::bytes(&mut out, ",\"hash\":", Some(&self.hash));
        why.write(&mut out);
        if keep_key && why != Withheld::Erased && !key_part.is_empty() {
            line::bytes(&mut out, ",\"salt\":", self.salt.as_ref());
            out.extend_from_slice(key_part);
        }
        out.push(b'}');
        out
    }
}
