//! The database as `--dsn` reads it. Nothing that it says is trusted: its lines are checked like a file's.

use anyhow::{Context, Result};
use audit_entry::Hash;
use tokio::runtime::Runtime;
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Row};

use crate::db::{self, Dsn};

/// The last entry that the database says it has sealed.
pub struct Head {
    pub chain: String,
    pub seq: i64,
    pub hash: Hash,
}

/// The trail in a database. Calls from [`Store::head`] on must share one snapshot, or a purge would look like a loss.
pub trait Store {
    /// The cursor of the backend that wrote the files, or `None` if they need not reach one.
    fn delivered(&mut self) -> Result<Option<i64>>;
    fn head(&mut self) -> Result<Option<Head>>;
    /// The database's name, and whether it is a standby, which may be behind the files.
    fn identity(&mut self) -> Result<(String, bool)>;
    /// The first few lines within a range, each with its `seq`, in order.
    fn lines(&mut self, from: i64, to: i64) -> Result<Vec<(i64, Vec<u8>)>>;
    /// The `action` and `extra_data` of each purge and erase entry that has committed and is not yet sealed.
    fn unsealed(&mut self) -> Result<Vec<(String, String)>>;
}

pub struct Postgres {
    client: Client,
    runtime: Runtime,
    name: String,
    /// It is read first, before any bucket is listed.
    delivered: Option<i64>,
}

impl Postgres {
    pub fn connect(dsn: &Dsn, backend: &str) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let client = runtime.block_on(dsn.connect())?;
        let this = Self { client, runtime, name: dsn.to_string(), delivered: None };
        // Keeps an operator or a function in the database's own schemas from shadowing a built-in one.
        this.query("SET search_path = pg_catalog", &[])?;
        let rows = this.query("SELECT delivered_seq FROM audit.status WHERE backend = $1", &[&backend])?;
        Ok(Self { delivered: rows.first().map(|row| row.try_get(0)).transpose()?.flatten(), ..this })
    }

    fn query(&self, sql: &str, parameters: &[&(dyn ToSql + Sync)]) -> Result<Vec<Row>> {
        let rows = self.runtime.block_on(self.client.query(sql, parameters)).map_err(db::explain);
        rows.with_context(|| format!("cannot read {}", self.name))
    }
}

impl Store for Postgres {
    fn delivered(&mut self) -> Result<Option<i64>> {
        Ok(self.delivered)
    }

    fn head(&mut self) -> Result<Option<Head>> {
        self.query("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY", &[])?;
        let rows = self.query("SELECT chain::text, seq, hash FROM audit.head", &[])?;
        let Some(row) = rows.first() else { return Ok(None) };
        // A hash of the wrong length matches no entry, and is reported as that.
        let hash = row.try_get::<_, &[u8]>(2)?.try_into().unwrap_or_default();
        Ok(Some(Head { chain: row.try_get(0)?, seq: row.try_get(1)?, hash }))
    }

    fn identity(&mut self) -> Result<(String, bool)> {
        let rows = self.query("SELECT current_database()::text, pg_is_in_recovery()", &[])?;
        let row = rows.first().context("the server did not give the database's name")?;
        Ok((row.try_get(0)?, row.try_get(1)?))
    }

    fn lines(&mut self, from: i64, to: i64) -> Result<Vec<(i64, Vec<u8>)>> {
        let rows = self.query("SELECT seq, line FROM audit.lines($1::int8, $2::int8, 5000)", &[&from, &to])?;
        rows.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }

    fn unsealed(&mut self) -> Result<Vec<(String, String)>> {
        let sql = "SELECT action::text, extra_data::text FROM audit.log \
                   WHERE seq IS NULL AND model = 'audit' AND action IN ('purge', 'erase') AND extra_data IS NOT NULL";
        self.query(sql, &[])?.iter().map(|row| Ok((row.try_get(0)?, row.try_get(1)?))).collect()
    }
}
