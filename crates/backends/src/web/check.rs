//! Checks of URLs and headers. Any of them may hold a secret, so no error quotes its input.

use std::net::SocketAddr;

use reqwest::Url;
use reqwest::header::{HeaderName, HeaderValue};

const MAX_HEADER_BYTES: usize = 64 * 1024;
/// The headers that the client sets, or that frame the request.
const OWN_HEADERS: [&str; 6] =
    ["connection", "content-length", "content-type", "host", "idempotency-key", "transfer-encoding"];

pub fn check_url(text: &str) -> Result<(), String> {
    url(text).map(drop)
}

pub fn check_header_name(text: &str) -> Result<(), String> {
    header_name(text).map(drop)
}

pub fn check_header_value(text: &str) -> Result<(), String> {
    header_value(text).map(drop)
}

/// The URL's scheme, host and port, and `/…` in place of anything more. Tokens stand in paths as well as in queries.
pub fn redact_url(text: &str) -> String {
    let Ok(url) = url(text) else { return "…".into() };
    let origin = url.origin().ascii_serialization();
    if url.as_str().strip_suffix('/') == Some(&origin) { origin } else { origin + "/…" }
}

pub(crate) fn url(text: &str) -> Result<Url, String> {
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    if !matches!(scheme.as_deref(), Some("http" | "https")) {
        return Err("it must start with http:// or https://".into());
    }
    // The parser would drop these in silence, and the request would go somewhere that was not asked for.
    if text.contains(char::is_control) {
        return Err("it must not hold a line break or another control character".into());
    }
    if text.split_once("://").is_some_and(|(_, rest)| has_cut_password(rest)) {
        return Err("write a / ? or # in its password as %2F, %3F or %23, and an @ after its host as %40".into());
    }
    Url::parse(text).map_err(|cause| format!("it is not a URL: {cause}"))
}

pub(crate) fn header_name(text: &str) -> Result<HeaderName, String> {
    match HeaderName::try_from(text) {
        Ok(name) if OWN_HEADERS.contains(&name.as_str()) => {
            Err("it names a header that the backend sets itself".into())
        }
        Ok(name) => Ok(name),
        Err(_) => Err("it must be a header's name alone, with no space or colon".into()),
    }
}

pub(crate) fn header_value(text: &str) -> Result<HeaderValue, String> {
    if text.len() > MAX_HEADER_BYTES {
        return Err(format!("it must be at most {MAX_HEADER_BYTES} bytes long"));
    }
    let mut value = HeaderValue::try_from(text).map_err(|_| "it must be one line with no control character")?;
    value.set_sensitive(true);
    Ok(value)
}

/// The URL of a service, which holds no secret: a scheme, a host and perhaps a port.
pub(crate) fn check_origin(text: &str, credentials_go_in: &str) -> Result<(), String> {
    match url(text)? {
        url if !url.username().is_empty() || url.password().is_some() || text.contains('@') => {
            Err(format!("it must have no user or password, which go in {credentials_go_in}"))
        }
        url if url.path() != "/" || url.query().is_some() => Err("it must end after its host and port".into()),
        _ => Ok(()),
    }
}

/// Whether a `/`, `?` or `#` in a password has ended the host early, so that the password's start passes for a port.
fn has_cut_password(after_scheme: &str) -> bool {
    let (authority, rest) =
        after_scheme.split_at(after_scheme.find(['/', '?', '#', '\\']).unwrap_or(after_scheme.len()));
    let is_address = authority.parse::<SocketAddr>().is_ok() || authority.starts_with('[');
    authority.contains(':') && rest.contains('@') && !is_address && !authority.starts_with("localhost:")
}
