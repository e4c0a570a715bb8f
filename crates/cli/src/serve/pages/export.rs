//! Every entry that a filter matches, oldest first, as a download.
//!
//! One query feeds the response row by row, so an export is one snapshot and takes little memory. If the query fails
//! midway the response breaks off, and the browser reports a failed download instead of keeping a short file.

use std::borrow::Cow;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio_postgres::Row;

use super::filter::{Filter, HITS};
use crate::serve::{Console, Fields, Pool, Problem, SignedIn};

/// Without this mark, Excel reads UTF-8 as its local code page.
const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

pub struct Format {
    file_name: &'static str,
    media_type: &'static str,
    /// The row for the entry whose seq is `hit`.
    query: &'static str,
    /// A chain with its checkpoints left out has gaps, and does not verify.
    needs_checkpoints: bool,
    heading: fn(&[&str]) -> anyhow::Result<Vec<u8>>,
    line: fn(&Row) -> anyhow::Result<Vec<u8>>,
}

pub const CSV: Format = Format {
    file_name: "audit.csv",
    media_type: "text/csv; charset=utf-8",
    query: include_str!("../queries/csv.sql"),
    needs_checkpoints: false,
    heading: |names| Ok([BYTE_ORDER_MARK, &csv_line(names)?].concat()),
    line: |row| {
        let cells = (0..row.len()).map(|at| Ok(row.try_get::<_, Option<&str>>(at)?.unwrap_or_default()));
        csv_line(&cells.collect::<anyhow::Result<Vec<_>>>()?)
    },
};

pub const JSONL: Format = Format {
    file_name: "audit.jsonl",
    media_type: "application/x-ndjson",
    query: "SELECT line FROM audit.lines(hit, hit)",
    needs_checkpoints: true,
    heading: |_| Ok(Vec::new()),
    line: |row| Ok([row.try_get::<_, &[u8]>(0)?, b"\n"].concat()),
};

pub async fn download(
    format: &Format,
    console: State<Arc<Console>>,
    session: SignedIn,
    fields: Fields,
) -> Result<Response, Problem> {
    let db = console.server.connect(&session.0.login, Pool::Long).await?;
    let mut filter = Filter::read(&db, &fields).await?;
    filter.checkpoints |= format.needs_checkpoints;
    let query = format!("SELECT entry.* FROM {HITS}, LATERAL ({} OFFSET 0) entry ORDER BY place", format.query);
    let statement = db.client.prepare(&query).await?;
    let names: Vec<_> = statement.columns().iter().map(|column| column.name()).collect();
    let heading = (format.heading)(&names);

    let mut rows = Box::pin(db.client.query_raw(&statement, filter.parameters().into_vec()).await?);
    // Fetch the first row before answering, so that a filter which the database refuses still gets an error page.
    let first = rows.try_next().await?;
    let rest = rows.take(if first.is_some() { usize::MAX } else { 0 });
    let line = format.line;
    let lines = stream::iter(first.map(Ok)).chain(rest).map(move |row| {
        // Moves `db` into the stream, so that the connection and its pool permit last until the download ends.
        let _ = &db;
        line(&row?)
    });
    let disposition = format!("attachment; filename=\"{}\"", format.file_name);
    let headers = [(CONTENT_TYPE, format.media_type), (CONTENT_DISPOSITION, &disposition)];
    Ok((headers, Body::from_stream(stream::iter([heading]).chain(lines))).into_response())
}

fn csv_line(cells: &[&str]) -> anyhow::Result<Vec<u8>> {
    let mut builder = csv::WriterBuilder::new();
    builder.quote_style(csv::QuoteStyle::Always).terminator(csv::Terminator::CRLF).buffer_capacity(1024);
    let mut writer = builder.from_writer(Vec::new());
    let cells: Vec<_> = cells.iter().map(|cell| spreadsheet_text(cell)).collect();
    writer.write_record(cells.iter().map(|cell| cell.as_bytes()))?;
    Ok(writer.into_inner()?)
}

/// Puts an apostrophe before what a spreadsheet would run (`=1+1`) or change (`007`). A cell that begins with an
/// apostrophe gets another, so that removing the first always gives the value back.
fn spreadsheet_text(cell: &str) -> Cow<'_, str> {
    const EXACT_DIGITS: usize = 15;
    let formula = cell.starts_with(|c: char| c.is_whitespace() || c.is_control() || "=+-@'＝＋－＠".contains(c));
    let kept_exactly = cell.len() <= EXACT_DIGITS && cell.parse::<u64>().is_ok_and(|number| number.to_string() == cell);
    let number = cell.starts_with(|c: char| c.is_ascii_digit() || c == '.') && cell.parse::<f64>().is_ok();
    if formula || (number && !kept_exactly) { format!("'{cell}").into() } else { cell.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spreadsheet_changes_no_cell() {
        for cell in ["=1+1", "+1", "-5", "@a", "\t=1", " =1", "'a", "007", "1.50", "12e3", "1234567890123456"] {
            assert_eq!(spreadsheet_text(cell), format!("'{cell}"));
        }
        for cell in ["", "0", "42", "123456789012345", "a=1", "nan", "{\"a\": 1}", "10.0.0.1"] {
            assert_eq!(spreadsheet_text(cell), cell);
        }
    }
}
