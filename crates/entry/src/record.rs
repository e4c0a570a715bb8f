//! The number under which the database indexes a record's entries. It is stored, so it may never change.

use sha2::{Digest, Sha256};

use crate::json;

const KEY_BITS: u32 = 40;

/// Maps a table and a `res_id` (compact JSON) to eight bytes, however long the key is. Two records may share a
/// number, so a reader compares `res_id` as well.
///
/// An integer key keeps its order, so a bulk change touches few index pages. Column names and quotes are left out, so
/// the number survives the renaming of a key column, and a change of type from `7` to `"7"`.
pub fn record_key(table_id: i64, res_id: &[u8]) -> i64 {
    let unquoted = |value| json::inside_quotes(value).unwrap_or(value);
    let key = json::plain_integer(unquoted(res_id)).unwrap_or_else(|| {
        let mut hasher = Sha256::new();
        if res_id.starts_with(b"{") {
            for (_, value) in json::members(res_id) {
                hasher.update(unquoted(value));
                hasher.update([0]);
            }
        } else {
            hasher.update(unquoted(res_id));
        }
        hasher.finalize()[..8].iter().fold(0, |key, &byte| key << 8 | i64::from(byte))
    });
    table_id << KEY_BITS | key & ((1 << KEY_BITS) - 1)
}
