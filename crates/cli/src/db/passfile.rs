//! libpq's password file, which keeps a password off the command line and out of the environment.

use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use tokio_postgres::Config;

use super::address;

/// The password on the first line that matches. As in libpq, a file that others may read is not used.
pub fn look_up(path: &Path, config: &Config) -> Option<String> {
    path.metadata().ok().filter(|file| file.is_file() && file.permissions().mode() & 0o077 == 0)?;
    // With several hosts, the password would also be sent to those that the file does not name.
    let [host] = config.get_hosts() else { return None };
    let host = address::host_name(host);
    let host = if address::SOCKET_FOLDERS.contains(&host.as_str()) { "localhost" } else { &host };
    let wanted = [host, &address::port(config).to_string(), address::database(config), config.get_user()?];
    std::fs::read_to_string(path).ok()?.lines().map(fields).find_map(|fields| {
        let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.into_iter().nth(wanted.len()).filter(|_| matches)
    })
}

fn fields(line: &str) -> Vec<String> {
    let (mut fields, mut field, mut chars) = (Vec::new(), String::new(), line.chars());
    while let Some(c) = chars.next() {
        match c {
            ':' => fields.push(std::mem::take(&mut field)),
            '\\' => field.push(chars.next().unwrap_or(c)),
            _ => field.push(c),
        }
    }
    fields.push(field);
    fields
}
