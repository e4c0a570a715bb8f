//! Which entries a request asks for. The log, a timeline and an export read the same fields.

use crate::serve::{Db, Fields, Parameters, Problem, link};

/// The filter's fields. `with=7` selects the transaction of entry 7. `before` and `after` are paging, not filter.
pub const NAMES: [&str; 8] = ["table", "id", "user", "user_id", "kind", "since", "until", "with"];

/// The seqs that match, as `hit`, in the order of `place`. Its parameters are [`Filter::parameters`].
pub const HITS: &str =
    "audit.find($1, $2, $3, $4, $5, $6::text::timestamptz, $7::text::timestamptz, $8, $9, $10, $11, $12)
    WITH ORDINALITY hits (hit, place)";

pub struct Filter<'a> {
    fields: &'a Fields,
    table_id: Option<i32>,
    /// The fields that go to `audit.find` unparsed, as `$2` to `$7`.
    texts: [Option<&'a str>; 6],
    from_seq: i64,
    to_seq: i64,
    pub checkpoints: bool,
    pub oldest_first: bool,
    pub max_rows: Option<i64>,
}

impl<'a> Filter<'a> {
    /// Every match, oldest first. Checkpoints are left out unless they are asked for, since they would crowd a quiet log.
    pub async fn read(db: &Db, fields: &'a Fields) -> Result<Self, Problem> {
        let (from_seq, to_seq) = match fields.number::<i64>("with")? {
            Some(seq) => {
                let range = db.client.query_one("SELECT * FROM audit.transaction_of($1)", &[&seq]).await?;
                let (from, to): (Option<i64>, Option<i64>) = (range.try_get(0)?, range.try_get(1)?);
                from.zip(to).ok_or_else(|| super::entry::absent(seq))?
            }
            None => (1, i64::MAX),
        };
        Ok(Self {
            fields,
            table_id: fields.number("table")?,
            texts: ["id", "user", "user_id", "kind", "since", "until"].map(|name| fields.get(name)),
            from_seq: fields.number::<i64>("after")?.map_or(from_seq, |seq| from_seq.max(seq.saturating_add(1))),
            to_seq: fields.number::<i64>("before")?.map_or(to_seq, |seq| to_seq.min(seq.saturating_sub(1))),
            checkpoints: fields.has("kind") || fields.has("with"),
            oldest_first: true,
            max_rows: None,
        })
    }

    pub fn parameters(&self) -> Box<Parameters<'_>> {
        let Self { table_id: table, from_seq: from, to_seq: to, checkpoints, oldest_first, max_rows, .. } = self;
        let [id, user, user_id, kind, since, until] = &self.texts;
        Box::new([table, id, user, user_id, kind, since, until, from, to, checkpoints, oldest_first, max_rows])
    }

    /// The same filter at another address, or on another page.
    pub fn link(&self, path: &str, page: Option<(&str, i64)>) -> String {
        let (name, seq) = page.map(|(name, seq)| (name, seq.to_string())).unwrap_or_default();
        link(path, self.fields.only(&NAMES).chain([(name, seq.as_str())]))
    }
}
