//! A connection for each request, as the role that signed in, and a bound on how many are open.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use axum::http::StatusCode;
use minijinja::Value;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_postgres::types::ToSql;
use tokio_postgres::{Client, Config};

use super::page::Problem;
use crate::db::Dsn;

pub type Parameters<'a> = [&'a (dyn ToSql + Sync)];

/// The session's settings, and whether the role may read the trail. `schema` is NULL without the extension.
const GREETING: &str = include_str!("queries/greeting.sql");
const LONGEST_WAIT: Duration = Duration::from_secs(10);

pub struct Login {
    pub role: String,
    pub password: String,
}

/// Each kind of work has its own limit on connections, so that neither sign-in attempts nor exports keep pages waiting.
#[derive(Clone, Copy, PartialEq)]
pub enum Pool {
    SignIn,
    Page,
    /// Exports and verification.
    Long,
}

/// The most connections of each [`Pool`], in its order.
const POOL_SIZES: [usize; 3] = [2, 8, 4];

pub struct Server {
    pub dsn: Dsn,
    allow_passwordless: bool,
    pools: [Arc<Semaphore>; 3],
}

impl Server {
    pub fn new(dsn: &str, allow_passwordless: bool) -> Result<Self> {
        let dsn = Dsn::parse_with(dsn, |name| std::env::var(name).ok().filter(|_| name != "PGPASSWORD"))?;
        if dsn.config.get_password().is_some() {
            bail!("--dsn holds a password; leave it out, since people sign in with their own");
        }
        if dsn.config.get_dbname().is_none() {
            bail!("--dsn names no database; give one, as in postgresql://localhost/registry");
        }
        Ok(Self { dsn, allow_passwordless, pools: POOL_SIZES.map(|size| Arc::new(Semaphore::new(size))) })
    }

    pub fn database(&self) -> &str {
        self.dsn.config.get_dbname().unwrap_or_default()
    }

    /// Checks a role's password, and that the role may read the trail.
    pub async fn admit(&self, login: &Login) -> Result<(), Problem> {
        if !self.allow_passwordless {
            let _permit = self.wait_for(Pool::SignIn).await?;
            // Try without the password first: under trust, peer or cert authentication, any password would do.
            if self.dsn.connect_as(&self.config(login)).await.is_ok() {
                let hint =
                    "So the console cannot tell who you are. Ask its administrator to require one in pg_hba.conf.";
                return Err(Problem::new(StatusCode::FORBIDDEN, "The database asks this role for no password", hint));
            }
        }
        self.connect(login, Pool::SignIn).await.map(drop)
    }

    pub async fn connect(&self, login: &Login, pool: Pool) -> Result<Db, Problem> {
        let permit = self.wait_for(pool).await?;
        let client = self.dsn.connect_as(self.config(login).password(&login.password)).await.map_err(not_connected)?;
        let statement_timeout = if pool == Pool::Long { "1h" } else { "30s" };
        let greeting = client.query_one(GREETING, &[&statement_timeout]).await?;
        let Some(schema) = greeting.try_get("schema")? else {
            let title = format!("Database \"{}\" has no audit trail", self.database());
            let hint = "Run CREATE EXTENSION audit in it, or start the console on another database.";
            return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, title, hint));
        };
        if !greeting.try_get::<_, bool>("reads")? {
            let title = format!("Role \"{}\" may not read the trail", login.role);
            let hint = "Ask the database's administrator to grant it audit_user, or audit_manager to edit rules too.";
            return Err(Problem::new(StatusCode::FORBIDDEN, title, hint));
        }
        let (manages, zone) = (greeting.try_get("manages")?, greeting.try_get("zone")?);
        Ok(Db { client, schema, manages, zone, _permit: permit })
    }

    fn config(&self, login: &Login) -> Config {
        let mut config = self.dsn.config.clone();
        config.user(&login.role);
        config
    }

    async fn wait_for(&self, pool: Pool) -> Result<OwnedSemaphorePermit, Problem> {
        let permit = tokio::time::timeout(LONGEST_WAIT, self.pools[pool as usize].clone().acquire_owned()).await;
        let busy = || Problem::new(StatusCode::SERVICE_UNAVAILABLE, "The console is busy", "Try again in a minute.");
        permit.ok().and_then(Result::ok).ok_or_else(busy)
    }
}

/// The server's reason can tell a stranger which roles exist and where the database is, so only the operator sees it.
fn not_connected(error: anyhow::Error) -> Problem {
    eprintln!("audit-trail: {}", crate::text::printable(&format!("{error:#}")));
    let code = error.downcast_ref::<tokio_postgres::Error>().and_then(|error| error.code());
    if code.is_some_and(|code| code.code().starts_with("28") || code.code() == "42501") {
        let hint = "Check both, and that the role may connect to this database.";
        Problem::new(StatusCode::UNAUTHORIZED, "The database refused this role and password", hint)
    } else {
        let hint = "Try again in a minute. The console's own output has the reason.";
        Problem::new(StatusCode::SERVICE_UNAVAILABLE, "The console cannot reach the database", hint)
    }
}

pub struct Db {
    pub client: Client,
    /// The quoted schema of the extension's public functions.
    pub schema: String,
    /// Whether the role has `audit_manager`. It only decides what a page offers: the database checks each change.
    pub manages: bool,
    pub zone: String,
    _permit: OwnedSemaphorePermit,
}

impl Db {
    /// A query's rows as maps, for a template. The query must give audited values as text, to keep their digits.
    pub async fn rows(&self, query: &str, parameters: &Parameters<'_>) -> Result<Vec<Value>, Problem> {
        let rows = self.client.query(&format!("SELECT row_to_json(q)::text FROM ({query}) q"), parameters).await?;
        let parse = |text| serde_json::from_str::<serde_json::Value>(text).map_err(Problem::internal);
        rows.iter().map(|row| Ok(Value::from_serialize(parse(row.try_get(0)?)?))).collect()
    }

    /// The rows of `audit.coverage`. An extension that is still at 0.1.0 lacks the view.
    pub async fn coverage(&self) -> Result<Vec<Value>, Problem> {
        let has_view =
            self.client.query_one("SELECT to_regclass('audit.coverage') IS NOT NULL", &[]).await?.try_get(0)?;
        if has_view { self.rows("TABLE audit.coverage", &[]).await } else { Ok(Vec::new()) }
    }

    pub async fn row(&self, query: &str, parameters: &Parameters<'_>) -> Result<Option<Value>, Problem> {
        Ok(self.rows(query, parameters).await?.pop())
    }
}
