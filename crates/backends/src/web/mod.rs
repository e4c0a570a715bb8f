//! One POST, and what its outcome means.

use std::error::Error;
use std::io::{self, Read};
use std::time::Duration;

use audit_entry::Withheld;
use chrono::{DateTime, Utc};
use reqwest::blocking::{Client, Response};
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{Url, redirect};
use rustls::RootCertStore;

use super::check;
use crate::{Auth, Failure, HttpConfig, HttpFormat, redact_url, tls};

/// A response's body is read only so that the connection can be reused. Past this size, reconnecting is cheaper.
const MAX_ANSWER_BYTES: u64 = 256 * 1024;

/// Why a body did not arrive.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Cause {
    /// The endpoint will not take this body, and might take a smaller or a plainer one.
    Refused(Withheld),
    /// The connection was made, and broke before an answer.
    Disconnected,
    Timeout,
    /// Nothing to do with the body.
    Other,
}

pub(super) struct PostError {
    pub cause: Cause,
    pub failure: Failure,
}

impl From<String> for PostError {
    fn from(error: String) -> Self {
        Self { cause: Cause::Other, failure: error.into() }
    }
}

pub(super) struct Endpoint {
    pub config: HttpConfig,
    /// Rebuilt after a request that got no answer, which also reloads `tls_ca_file`.
    client: Option<(Client, Url)>,
}

impl Endpoint {
    pub fn new(config: HttpConfig) -> Self {
        Self { config, client: None }
    }

    pub fn post(&mut self, body: Vec<u8>, key: &str) -> Result<(), PostError> {
        let headers = self.headers(key)?;
        let (client, url) = self.client.take().map_or_else(|| self.connect(), Ok)?;
        let request = client.post(url.clone()).headers(headers).timeout(self.config.timeout).body(body);
        let response = request.send().map_err(|error| self.network_error(error))?;
        self.client = Some((client, url));
        let outcome = if response.status().is_success() { Ok(()) } else { Err(self.status_error(&response)) };
        // Only the status matters. The body is never shown, since it may echo the request and its secrets.
        let _ = io::copy(&mut response.take(MAX_ANSWER_BYTES), &mut io::sink());
        outcome
    }

    fn connect(&self) -> Result<(Client, Url), String> {
        let url = check::url(&self.config.url).map_err(|cause| format!("could not use http_url: {cause}"))?;
        let roots = match url.scheme() {
            "https" => tls::roots(self.config.tls_ca_file.as_deref())?,
            _ => RootCertStore::empty(),
        };
        let client = Client::builder()
            .tls_backend_preconfigured(tls::client(roots)?)
            // A redirect can turn the POST into a GET, whose 200 delivered nothing, or take the secret elsewhere.
            .redirect(redirect::Policy::none())
            .no_proxy()
            .http1_title_case_headers()
            .user_agent(concat!("audit/", env!("CARGO_PKG_VERSION")))
            .build()
            .map_err(|error| format!("could not start the HTTP client: {}", root_cause(error)))?;
        Ok((client, url))
    }

    fn headers(&self, key: &str) -> Result<HeaderMap, String> {
        let mut headers = HeaderMap::new();
        let ndjson = self.config.format == HttpFormat::Ndjson;
        let content_type = if ndjson { "application/x-ndjson" } else { "application/json" };
        headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
        headers.insert("idempotency-key", check::header_value(key)?);
        let value = match &self.config.auth {
            None => return Ok(headers),
            Some(Auth::File(path)) => check::header_value_in(path)?,
            Some(Auth::Value(text)) => {
                check::header_value(text).map_err(|cause| format!("could not use http_auth_header: {cause}"))?
            }
        };
        let name = check::header_name(&self.config.auth_name);
        headers.insert(name.map_err(|cause| format!("could not use http_auth_name: {cause}"))?, value);
        Ok(headers)
    }

    fn network_error(&self, error: reqwest::Error) -> PostError {
        let place = redact_url(&self.config.url);
        let (cause, error) = if error.is_timeout() {
            (Cause::Timeout, format!("request to {place} timed out after {:?} (http_timeout)", self.config.timeout))
        } else if error.is_connect() {
            (Cause::Other, format!("could not connect to {place}: {}", root_cause(error)))
        } else {
            (Cause::Disconnected, format!("request to {place} failed: {}", root_cause(error)))
        };
        PostError { cause, failure: error.into() }
    }

    fn status_error(&self, response: &Response) -> PostError {
        let status = response.status();
        let (cause, hint) = match status.as_u16() {
            300..=399 => (Cause::Other, "; redirects are not followed, so set http_url to the final address"),
            400 | 422 => (Cause::Refused(Withheld::Refused), ""),
            401 | 403 => (Cause::Other, "; check http_auth_header and http_auth_name"),
            413 => (Cause::Refused(Withheld::Size), ""),
            _ => (Cause::Other, ""),
        };
        let error = format!("{} answered {status}{hint}", redact_url(&self.config.url));
        let retry_after = response.headers().get(RETRY_AFTER).and_then(|value| retry_after(value.to_str().ok()?));
        PostError { cause, failure: Failure { error, retry_after } }
    }
}

/// The innermost error. The outer ones say little, and the outermost quotes the URL.
fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    std::iter::successors(error.source(), |&cause| cause.source()).last().unwrap_or(&error).to_string()
}

/// Parses `Retry-After`, which is seconds or a date.
fn retry_after(text: &str) -> Option<Duration> {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit()) {
        return Some(Duration::from_secs(text.parse().unwrap_or(u64::MAX)));
    }
    (DateTime::parse_from_rfc2822(text).ok()?.to_utc() - Utc::now()).to_std().ok()
}
