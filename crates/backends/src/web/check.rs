//! Checks of the HTTP settings. Any of them may hold a secret, so no error quotes its input.

use std::path::Path;

use reqwest::Url;
use reqwest::header::{HeaderName, HeaderValue};

use crate::text;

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

pub(super) fn url(text: &str) -> Result<Url, String> {
    let scheme = text.split_once("://").map(|(scheme, _)| scheme.to_ascii_lowercase());
    if !matches!(scheme.as_deref(), Some("http" | "https")) {
        return Err("it must start with http:// or https://".into());
    }
    // The parser would drop these in silence, and the request would go somewhere that was not asked for.
    if text.contains(char::is_control) {
        return Err("it must not hold a line break or another control character".into());
    }
    Url::parse(text).map_err(|cause| format!("it is not a URL: {cause}"))
}

pub(super) fn header_name(text: &str) -> Result<HeaderName, String> {
    match HeaderName::try_from(text) {
        Ok(name) if OWN_HEADERS.contains(&name.as_str()) => {
            Err("it names a header that the backend sets itself".into())
        }
        Ok(name) => Ok(name),
        Err(_) => Err("it must be a header's name alone, with no space or colon".into()),
    }
}

pub(super) fn header_value(text: &str) -> Result<HeaderValue, String> {
    if text.len() > MAX_HEADER_BYTES {
        return Err(format!("it must be at most {MAX_HEADER_BYTES} bytes long"));
    }
    let mut value = HeaderValue::try_from(text).map_err(|_| "it must be one line with no control character")?;
    value.set_sensitive(true);
    Ok(value)
}

pub(super) fn header_value_in(path: &Path) -> Result<HeaderValue, String> {
    let value = match text::read(path, MAX_HEADER_BYTES).as_deref().map(unquoted) {
        Ok("") => Err("it is empty".into()),
        Ok(text) if text.contains(char::REPLACEMENT_CHARACTER) => Err("it is not text in UTF-8 or UTF-16".into()),
        Ok(text) => header_value(text),
        Err(cause) => Err(cause.to_string()),
    };
    value.map_err(|cause| format!("could not use http_auth_header_file \"{}\": {cause}", path.display()))
}

/// Strips the spaces and quotes round the value, as is done for a setting.
fn unquoted(text: &str) -> &str {
    let text = text.trim();
    ['"', '\''].iter().find_map(|&quote| text.strip_prefix(quote)?.strip_suffix(quote)).unwrap_or(text).trim()
}
