//! The gauges, and where each comes from.

use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::{Context, Result};
use tokio_postgres::Client;

use super::exposition::{Gauge, Samples};
use crate::db::{Dsn, explain};

pub const UP: Gauge = ("up", "Whether the database could be read.");
const UNCOVERED: Gauge = ("coverage_gaps", "The rows of audit.coverage: what should be recorded and is not.");
const MISMATCHES: Gauge =
    ("check_disagreements", "Rows that disagreed with their entries in the last scheduled checks.");
const VERIFIED: Gauge = ("verification_ok", "Whether the last verification found the trail whole.");
const VERIFIED_AT: Gauge = ("verification_timestamp_seconds", "When the last verification was made, or 0.");
/// In the order of the columns of [`BACKENDS`], after the first.
const OF_A_BACKEND: [Gauge; 7] = [
    ("backend_enabled", "Whether the backend is on."),
    ("backend_failing", "Whether audit.status has an error for the backend."),
    ("backend_backlog_entries", "Entries that the backend has yet to deliver. For db, those not yet sealed."),
    ("backend_lag_seconds", "The age of the oldest of those entries."),
    ("backend_delivered_seq", "The last entry that the backend has delivered."),
    ("backend_last_success_timestamp_seconds", "When it last delivered one."),
    ("backend_withheld_entries", "Entries that its present destination has had without their values."),
];
const BACKENDS: &str = "SELECT backend, ARRAY[
        enabled::int, (last_error IS NOT NULL)::int, backlog, extract(epoch FROM lag), delivered_seq,
        extract(epoch FROM last_success), withheld
    ]::float8[], uncovered::float8, (SELECT coalesce(sum(disagreements), 0)::float8 FROM audit.checks)
    FROM audit.lags";
const LAST_VERIFICATION: &str =
    "SELECT ok::int::float8, extract(epoch FROM verified_at)::float8 FROM audit.last_verification()";

async fn connect(dsn: &Dsn) -> Result<Client> {
    let client = dsn.connect().await?;
    // Keeps an operator or a function in the database's own schemas from shadowing a built-in one.
    client.batch_execute("SET search_path = pg_catalog; SET statement_timeout = '8 s'").await?;
    Ok(client)
}

pub async fn database(dsn: &Dsn, name: &str, samples: &mut Samples) -> Result<()> {
    let client = connect(dsn).await?;
    let backends = client.query(BACKENDS, &[]).await.map_err(explain)?;
    let verified = client.query_opt(LAST_VERIFICATION, &[]).await.map_err(explain)?;
    for row in &backends {
        let labels = [("database", name), ("backend", row.try_get(0)?)];
        let values: Vec<Option<f64>> = row.try_get(1)?;
        OF_A_BACKEND.into_iter().zip(values).for_each(|(gauge, value)| samples.add(gauge, &labels, value));
    }
    if let Some(row) = backends.first() {
        samples.add(UNCOVERED, &[("database", name)], row.try_get(2)?);
        samples.add(MISMATCHES, &[("database", name)], row.try_get(3)?);
    }
    let labels = [("database", name), ("source", "database")];
    samples.add(VERIFIED, &labels, verified.as_ref().map(|row| row.try_get(0)).transpose()?);
    samples.add(VERIFIED_AT, &labels, Some(verified.map_or(Ok(0.0), |row| row.try_get(1))?));
    Ok(())
}

/// Runs `audit_verify`, unless someone has within `interval`.
pub async fn verify_if_due(dsn: &Dsn, interval: Duration) -> Result<()> {
    let client = connect(dsn).await?;
    let is_due = "SELECT NOT EXISTS (SELECT FROM audit.last_verification()
        WHERE verified_at > now() - $1::float8 * interval '1 s')";
    if client.query_one(is_due, &[&interval.as_secs_f64()]).await.map_err(explain)?.try_get(0)? {
        client.batch_execute("SET statement_timeout = 0").await?;
        let schema = "SELECT extnamespace::regnamespace::text FROM pg_extension WHERE extname = 'audit'";
        let schema: String = client.query_one(schema, &[]).await?.try_get(0)?;
        client.batch_execute(&format!("SELECT FROM {schema}.audit_verify()")).await.map_err(explain)?;
    }
    Ok(())
}

/// Adds the verdict of a saved `audit-trail verify --json`. A file that is absent or unfinished counts as none, and
/// so does a run that could not read the trail.
pub fn report(path: &Path, samples: &mut Samples) -> Result<()> {
    let read = || {
        let report: serde_json::Value = serde_json::from_slice(&std::fs::read(path)?)?;
        let status = report["status"].as_str().filter(|&status| status != "unreadable");
        let is_whole = status.context("it has no verdict")? == "whole";
        anyhow::Ok((f64::from(is_whole), path.metadata()?.modified()?.duration_since(UNIX_EPOCH)?.as_secs_f64()))
    };
    let (outcome, source) = (read(), path.to_string_lossy());
    let labels = [("source", &*source)];
    samples.add(VERIFIED, &labels, outcome.as_ref().ok().map(|it| it.0));
    samples.add(VERIFIED_AT, &labels, Some(outcome.as_ref().map_or(0.0, |it| it.1)));
    outcome.map(drop).with_context(|| format!("cannot read {} as the output of verify --json", path.display()))
}
