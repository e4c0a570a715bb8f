//! The log and a record's timeline, newest first. A page's address is `before=SEQ` or `after=SEQ`, never an offset.

use minijinja::{Value, context};

use super::entry::{self, Detail};
use super::filter::{Filter, HITS, NAMES};
use crate::serve::{Db, Fields, Page, Problem, link};

const PAGE_SIZE: usize = 50;

pub async fn list(db: Db, fields: Fields) -> Result<Page, Problem> {
    let form = context! {
        zone => db.zone,
        form => fields.to_value(),
        filtered => fields.only(&NAMES).next().is_some(),
        ..db.row(include_str!("../queries/choices.sql"), &[]).await?.unwrap_or_default()
    };
    let results = async {
        let entries = page_of_entries(&db, &fields, "/", Detail::Glance).await?;
        Ok(context! { chart => chart(&db, &fields).await?, ..entries })
    };
    Ok(match results.await {
        Ok(results) => Page::new("log", context! { ..results, ..form }),
        Err(problem) => Page::new("log", form).with(problem),
    })
}

pub async fn timeline(db: Db, fields: Fields) -> Result<Page, Problem> {
    let unknown = || Problem::not_found("This address names no record", "Choose a record in the log.");
    let (table_id, id) = fields.number::<i32>("table")?.zip(fields.get("id")).ok_or_else(unknown)?;
    let subject = db.row("SELECT table_id, model FROM audit.subjects WHERE table_id = $1", &[&table_id]).await?;
    let subject = subject.ok_or_else(unknown)?;
    let entries = page_of_entries(&db, &fields, "/record", Detail::Timeline).await?;
    Ok(Page::new("record", context! { zone => db.zone, subject, id, ..entries }))
}

async fn page_of_entries(db: &Db, fields: &Fields, path: &str, detail: Detail) -> Result<Value, Problem> {
    let (before, after) = (fields.has("before"), fields.has("after"));
    let mut filter = Filter::read(db, fields).await?;
    filter.oldest_first = after;
    // An extra row shows whether there is a further page.
    filter.max_rows = Some(PAGE_SIZE as i64 + 1);

    let rows = db.client.query(&format!("SELECT hit FROM {HITS} ORDER BY place"), &filter.parameters()).await?;
    let seqs = rows.iter().take(PAGE_SIZE).map(|row| row.try_get(0)).collect::<Result<Vec<i64>, _>>()?;
    let more = rows.len() > PAGE_SIZE;
    let (has_newer, has_older) = if filter.oldest_first { (more, true) } else { (before, more) };
    Ok(context! {
        entries => entry::read(db, &seqs, detail).await?,
        newest => (before || after).then(|| filter.link(path, None)),
        newer => seqs.iter().max().filter(|_| has_newer).map(|&seq| filter.link(path, Some(("after", seq)))),
        older => seqs.iter().min().filter(|_| has_older).map(|&seq| filter.link(path, Some(("before", seq)))),
        csv => filter.link("/export.csv", None),
        jsonl => filter.link("/export.jsonl", None),
    })
}

/// The bars count every entry of the period, since counting a filter's matches would cost more as the log grows.
async fn chart(db: &Db, fields: &Fields) -> Result<Value, Problem> {
    let bars = db.rows(include_str!("../queries/activity.sql"), &[&fields.get("since"), &fields.get("until")]).await?;
    let other_filters: Vec<_> = fields.only(&NAMES).filter(|(name, _)| !matches!(*name, "since" | "until")).collect();
    let linked = |bar: Value| {
        let [since, until] = ["since", "until"].map(|name| bar.get_attr(name).unwrap_or_default().to_string());
        let period = [("since", since.as_str()), ("until", until.as_str())];
        context! { link => link("/", other_filters.iter().copied().chain(period)), ..bar }
    };
    Ok(bars.into_iter().map(linked).collect())
}
