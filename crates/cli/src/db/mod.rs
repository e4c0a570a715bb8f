//! Connections to PostgreSQL, from the same connection strings and variables as libpq takes.
//!
//! No error holds the password. A string that cannot be parsed is never quoted, not even in part, since any part of
//! it may be a password with a missing quote or escape.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config};
use tokio_postgres_rustls::MakeRustlsConnect;

use self::address::{database, default_socket_folder, host_name, port};

mod address;
mod passfile;
mod syntax;
mod tls;

/// The options that we take, each with the variable that gives its default.
const OPTIONS: [(&str, &str); 20] = [
    ("host", "PGHOST"),
    ("hostaddr", "PGHOSTADDR"),
    ("port", "PGPORT"),
    ("dbname", "PGDATABASE"),
    ("user", "PGUSER"),
    ("password", "PGPASSWORD"),
    ("passfile", "PGPASSFILE"),
    ("options", "PGOPTIONS"),
    ("application_name", "PGAPPNAME"),
    ("connect_timeout", "PGCONNECT_TIMEOUT"),
    ("channel_binding", "PGCHANNELBINDING"),
    ("target_session_attrs", "PGTARGETSESSIONATTRS"),
    ("sslmode", "PGSSLMODE"),
    ("sslrootcert", "PGSSLROOTCERT"),
    ("sslcert", "PGSSLCERT"),
    ("sslkey", "PGSSLKEY"),
    ("keepalives", ""),
    ("keepalives_idle", ""),
    ("keepalives_interval", ""),
    ("tcp_user_timeout", ""),
];

/// Where and how to connect. Its `Display` names the server and the database, and no secret.
pub struct Dsn {
    /// The parsed options. To log in as another role, pass a changed clone to [`Self::connect_as`].
    pub config: Config,
    tls: MakeRustlsConnect,
    passfile: Option<PathBuf>,
}

impl Dsn {
    /// Reads a URL, `key=value` pairs or a database's name. The `PG*` variables give what it leaves out.
    pub fn parse(text: &str) -> Result<Self> {
        Self::parse_with(text, |name| std::env::var(name).ok())
    }

    /// The same, with `variable` in place of the environment.
    pub fn parse_with(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let mut options = syntax::parse(text).map_err(|cause| anyhow!("invalid connection string: {cause}"))?;
        if options.keys().any(|key| OPTIONS.iter().all(|(known, _)| known != key)) {
            let known = OPTIONS.map(|(name, _)| name).join(", ");
            bail!("invalid connection string: it has an option that is none of {known}");
        }
        for (name, default) in OPTIONS {
            if let Some(value) = Some(default).filter(|name| !name.is_empty()).and_then(&variable) {
                options.entry(name.into()).or_insert(value);
            }
        }
        options.retain(|_, value| !value.is_empty());

        let home = variable("HOME").map(PathBuf::from);
        let passfile = options.remove("passfile").map(PathBuf::from).or_else(|| Some(home.as_ref()?.join(".pgpass")));
        let (mode, tls) = tls::configure(&mut options, home.as_deref())?;
        let quoted = options.iter().map(|(key, value)| {
            let value = value.replace('\\', "\\\\").replace('\'', "\\'");
            format!("{key}='{value}' ")
        });
        let mut config: Config = quoted.collect::<String>().parse()?;
        if config.get_hosts().is_empty() {
            match options.get("hostaddr") {
                Some(addresses) => addresses.split(',').for_each(|address| _ = config.host(address)),
                None => _ = config.host_path(default_socket_folder(port(&config))),
            }
        }
        // As in libpq, sslmode does not apply to a Unix socket.
        let local = config.get_hosts().iter().all(|host| matches!(host, Host::Unix(_)));
        config.ssl_mode(if local && config.get_hostaddrs().is_empty() { SslMode::Disable } else { mode });
        if config.get_user().is_none() {
            config.user(whoami::username().context("cannot tell the user's name; set PGUSER")?);
        }
        if config.get_application_name().is_none() {
            config.application_name("audit-trail");
        }
        if !options.contains_key("connect_timeout") {
            config.connect_timeout(Duration::from_secs(30));
        }
        Ok(Self { config, tls, passfile })
    }

    pub fn database(&self) -> &str {
        database(&self.config)
    }

    /// Connects. A task on the current Tokio runtime drives the connection until the client is dropped.
    pub async fn connect(&self) -> Result<Client> {
        let mut config = self.config.clone();
        if config.get_password().is_none()
            && let Some(password) = self.passfile.as_ref().and_then(|path| passfile::look_up(path, &config))
        {
            config.password(password);
        }
        self.connect_as(&config).await
    }

    /// Connects with this DSN's TLS settings and exactly these options: no password file is read.
    pub async fn connect_as(&self, config: &Config) -> Result<Client> {
        // tokio-postgres applies the timeout only to the socket's connect, and a server may accept and then hang.
        let each = config.get_connect_timeout().copied().unwrap_or(Duration::MAX);
        let limit = each.saturating_mul(u32::try_from(config.get_hosts().len())?);
        let attempt = async { anyhow::Ok(tokio::time::timeout(limit, config.connect(self.tls.clone())).await??) };
        let (client, connection) = attempt.await.with_context(|| format!("cannot connect to {self}"))?;
        // A broken connection shows as an error in the client's next call.
        tokio::spawn(connection);
        Ok(client)
    }
}

/// A query's error, with the remedy if the role or the database is the wrong one.
pub fn explain(error: tokio_postgres::Error) -> anyhow::Error {
    let Some(server) = error.as_db_error() else { return error.into() };
    let hint = match *server.code() {
        SqlState::INSUFFICIENT_PRIVILEGE => "; connect as a member of audit_user",
        SqlState::UNDEFINED_TABLE | SqlState::INVALID_SCHEMA_NAME => {
            "; is the extension audit installed there, and updated?"
        }
        _ => "",
    };
    anyhow!("{}{hint}", server.message())
}

impl std::fmt::Display for Dsn {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let hosts: Vec<_> = self.config.get_hosts().iter().map(host_name).collect();
        write!(f, "database \"{}\" on {}, port {}", database(&self.config), hosts.join(","), port(&self.config))
    }
}
