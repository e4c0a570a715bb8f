//! An answer to a request, and what its status means.
//!
//! Its body is never shown, since it may echo the request and its secrets. Only [codes](code) are taken from it.

use std::time::{Duration, SystemTime};

use reqwest::StatusCode;
use reqwest::header::{HeaderMap, RETRY_AFTER};

use crate::{Cause, Failure};

pub struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// It is cut off at a limit.
    pub body: Vec<u8>,
    /// The URL as it may be shown.
    pub place: String,
}

/// A receiver's name for an error, if it looks like one.
pub fn code(text: &str) -> &str {
    let is_name = text.len() <= 64 && text.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    if is_name { text } else { "" }
}

impl Answer {
    /// `rest` follows the status in the error.
    pub fn failure(&self, cause: Cause, rest: &str) -> Failure {
        let retry_after = self.headers.get(RETRY_AFTER).and_then(|value| retry_after(value.to_str().ok()?));
        Failure { error: format!("{} answered {}{rest}", self.place, self.status), cause, retry_after }
    }

    /// Fails unless the status is 2xx, and the body is not the page that a gateway or a firewall shows in its place.
    pub fn check(&self) -> Result<(), Failure> {
        let (cause, remedy) = match self.status.as_u16() {
            200..=299 if !self.is_page() => return Ok(()),
            200..=299 => (Cause::Unclear, " with a web page; check http_url, and any gateway that asks for a sign-in"),
            300..=399 => (Cause::Unclear, "; redirects are not followed, so set http_url to the final address"),
            400 | 422 => (Cause::Refused, "; check that it takes this http_format"),
            401 => (Cause::Destination, "; check http_auth_header_file and http_auth_name"),
            403 => (Cause::Unclear, "; check that the credentials may write, and the log of any firewall"),
            404 | 405 => (Cause::Unclear, "; check the path in http_url"),
            407 => (Cause::Destination, "; check proxy_auth_file"),
            408 | 504 => (Cause::Timeout, "; if that lasts, lower http_batch_size"),
            413 => (Cause::TooLarge, "; raise its limit on a request's size"),
            415 => (Cause::Destination, "; check that it takes this http_format, and http_gzip"),
            429 | 503 => (Cause::Destination, "; it is busy or down, and is tried again"),
            _ => (Cause::Unclear, "; its own log should say why"),
        };
        Err(self.failure(cause, remedy))
    }

    /// The content type would not tell: many frameworks call a plain "ok" HTML.
    fn is_page(&self) -> bool {
        let start = String::from_utf8_lossy(&self.body[..self.body.len().min(4096)]).to_ascii_lowercase();
        let start = start.trim_start_matches(|letter: char| letter.is_whitespace() || letter == '\u{feff}');
        let tags = ["<!doctype html", "<html", "<head", "<body", "<form", "<script", "<meta", "<title"];
        start.starts_with('<') && tags.iter().any(|tag| start.contains(tag))
    }

    /// The body as the JSON that this format's receiver gives.
    pub fn json<'a, T: serde::Deserialize<'a>>(&'a self, receiver: &str) -> Result<T, Failure> {
        let unlike = || self.failure(Cause::Unclear, &format!(", and not as {receiver} does; check http_url"));
        // serde would also fill a struct from an array.
        serde_json::from_slice(&self.body).ok().filter(|_| self.body.trim_ascii().starts_with(b"{")).ok_or_else(unlike)
    }
}

/// Parses `Retry-After`, which is seconds or a date in any of HTTP's three forms.
fn retry_after(text: &str) -> Option<Duration> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    let mail_date = || chrono::DateTime::parse_from_rfc2822(text).ok().map(SystemTime::from);
    httpdate::parse_http_date(text).ok().or_else(mail_date)?.duration_since(SystemTime::now()).ok()
}
