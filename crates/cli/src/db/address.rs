//! The host, port and database that a connection names, with libpq's defaults.

use std::path::Path;

use tokio_postgres::Config;
use tokio_postgres::config::Host;

pub fn host_name(host: &Host) -> String {
    match host {
        Host::Tcp(name) => name.clone(),
        Host::Unix(folder) => folder.display().to_string(),
    }
}

pub fn port(config: &Config) -> u16 {
    config.get_ports().first().copied().unwrap_or(5432)
}

pub fn database(config: &Config) -> &str {
    config.get_dbname().or(config.get_user()).unwrap_or_default()
}

/// Distributions put the socket in the first of these, and a build from source in the second.
pub const SOCKET_FOLDERS: [&str; 2] = ["/var/run/postgresql", "/tmp"];

pub fn default_socket_folder(port: u16) -> &'static str {
    let has_socket = |folder: &&str| Path::new(folder).join(format!(".s.PGSQL.{port}")).exists();
    SOCKET_FOLDERS.into_iter().find(has_socket).unwrap_or(SOCKET_FOLDERS[0])
}
