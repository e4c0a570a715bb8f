//! Splits a connection string into options. tokio-postgres has a parser, but it refuses `sslmode=verify-full` and
//! `sslrootcert`, cannot say which options were left out, and quotes its input in errors. Errors here are constants.

use std::collections::BTreeMap;

pub type Options = BTreeMap<String, String>;

pub fn parse(text: &str) -> Result<Options, &'static str> {
    let text = text.trim();
    match text.strip_prefix("postgresql://").or_else(|| text.strip_prefix("postgres://")) {
        Some(rest) => url(rest),
        None if text.is_empty() || text.contains(['=', ':', '@']) => pairs(text),
        None => Ok([("dbname".into(), text.into())].into()),
    }
}

fn pairs(mut text: &str) -> Result<Options, &'static str> {
    let mut options = Options::new();
    while !text.is_empty() {
        let (key, rest) = text.split_once('=').ok_or("expected postgresql://... or key=value pairs")?;
        let rest = rest.trim_start();
        let quoted = rest.starts_with('\'');
        let (mut chars, mut value) = (rest[usize::from(quoted)..].chars(), String::new());
        loop {
            match chars.next() {
                Some('\\') => value.extend(chars.next()),
                Some('\'') if quoted => break,
                Some(c) if quoted || !c.is_whitespace() => value.push(c),
                None if quoted => return Err("a quote is not closed"),
                _ => break,
            }
        }
        options.insert(key.trim().into(), value);
        text = chars.as_str().trim_start();
    }
    Ok(options)
}

fn url(text: &str) -> Result<Options, &'static str> {
    let (text, query) = text.split_once('?').unwrap_or((text, ""));
    let (authority, database) = text.split_once('/').unwrap_or((text, ""));
    if database.contains('@') {
        return Err("write / in a password as %2F, and @ in a database's name as %40");
    }
    let (login, servers) = authority.rsplit_once('@').unwrap_or(("", authority));
    let (user, password) = login.split_once(':').unwrap_or((login, ""));
    let (hosts, ports): (Vec<_>, Vec<_>) = servers.split(',').map(host_and_port).unzip();
    let (hosts, ports) = (hosts.join(","), ports.join(","));
    let parts = [("user", user), ("password", password), ("host", &hosts), ("port", &ports), ("dbname", database)];
    let mut options = Options::new();
    for (key, value) in parts.into_iter().filter(|(_, value)| !value.is_empty()) {
        options.insert(key.into(), decode(value)?);
    }
    for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
        let (key, value) = parameter.split_once('=').ok_or("a parameter has no value; write ? in a password as %3F")?;
        options.insert(decode(key)?, decode(value)?);
    }
    Ok(options)
}

fn host_and_port(server: &str) -> (&str, &str) {
    match server.strip_prefix('[').and_then(|rest| rest.split_once(']')) {
        Some((address, rest)) => (address, rest.trim_start_matches(':')),
        None => server.split_once(':').unwrap_or((server, "")),
    }
}

fn decode(text: &str) -> Result<String, &'static str> {
    let decoded = percent_encoding::percent_decode_str(text).decode_utf8();
    decoded.map(Into::into).map_err(|_| "a percent escape is not UTF-8; write % as %25")
}
