//! The page of one entry, and the query through which every page reads entries.

use minijinja::{Value, context};

use crate::serve::{Db, Fields, Page, Problem};

/// How much of each entry a page shows. An entry can hold many megabytes; an export has all of it.
#[derive(Clone, Copy, PartialEq)]
pub enum Detail {
    Glance,
    Timeline,
    Full,
}

/// The entries, newest first.
pub async fn read(db: &Db, seqs: &[i64], detail: Detail) -> Result<Vec<Value>, Problem> {
    let (columns, characters): (i32, i32) = match detail {
        Detail::Glance => (3, 60),
        Detail::Timeline => (12, 400),
        Detail::Full => (2000, 20_000),
    };
    db.rows(include_str!("../queries/entries.sql"), &[&seqs, &columns, &characters, &(detail != Detail::Glance)]).await
}

pub fn absent(seq: i64) -> Problem {
    let hint = "It may have been purged, or not be sealed yet. The log shows what the database holds.";
    Problem::not_found(format!("There is no entry {seq}"), hint)
}

pub async fn show(db: Db, fields: Fields) -> Result<Page, Problem> {
    let unnamed = || Problem::not_found("This address names no entry", "Choose an entry in the log.");
    let seq = fields.number("seq")?.ok_or_else(unnamed)?;
    let entry = read(&db, &[seq], Detail::Full).await?.pop().ok_or_else(|| absent(seq))?;
    let transaction = db.row("SELECT to_seq - from_seq AS others FROM audit.transaction_of($1)", &[&seq]).await?;
    Ok(Page::new("entry", context! { zone => db.zone, entry, transaction }))
}
