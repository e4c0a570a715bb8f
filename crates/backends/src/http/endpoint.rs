//! One authenticated request to `http_url`, or to a path beside it.

use reqwest::header::{CONTENT_ENCODING, CONTENT_TYPE, HeaderMap, HeaderValue};
use reqwest::{Method, Url};

use super::config::HEADER_FILE;
use crate::web::{self, Answer, Client, check};
use crate::{Auth, Failure, HttpConfig, HttpFormat};

pub const JSON: &str = "application/json";
pub const NDJSON: &str = "application/x-ndjson";

pub struct Endpoint {
    pub config: HttpConfig,
    pub client: Client,
}

impl Endpoint {
    /// `http_url`, with `usual_path` if it has none.
    pub fn url(&self, usual_path: &str) -> Result<Url, String> {
        let mut url = check::url(&self.config.url).map_err(|cause| format!("could not use http_url: {cause}"))?;
        if url.path() == "/" {
            url.set_path(usual_path);
        }
        Ok(url)
    }

    fn secret(&mut self) -> Result<Option<HeaderValue>, String> {
        let value = match &self.config.auth {
            None => return Ok(None),
            Some(Auth::File(path)) => self.client.secrets.get(HEADER_FILE, path, check::header_value)?,
            Some(Auth::Value(text)) => {
                check::header_value(text).map_err(|cause| format!("could not use http_auth_header: {cause}"))?
            }
        };
        let is_splunk =
            self.config.format == HttpFormat::Splunk && self.config.auth_name.eq_ignore_ascii_case("authorization");
        // People paste the header with its name.
        let named = value.to_str().ok().and_then(|text| text.split_once(':'));
        let bare = named.filter(|(name, _)| name.eq_ignore_ascii_case(&self.config.auth_name));
        let value = bare.map(|(_, text)| check::header_value(text.trim())).transpose()?.unwrap_or(value);
        match value.to_str() {
            Ok(token) if is_splunk && !token.contains(' ') => check::header_value(&format!("Splunk {token}")).map(Some),
            _ => Ok(Some(value)),
        }
    }

    pub fn ask(
        &mut self,
        method: Method,
        url: &Url,
        own: &[(&'static str, &str)],
        body: Vec<u8>,
    ) -> Result<Answer, Failure> {
        let mut headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(JSON))]);
        for &(name, value) in own {
            headers.insert(name, check::header_value(value)?);
        }
        if let Some(secret) = self.secret()? {
            let name = check::header_name(&self.config.auth_name);
            headers.insert(name.map_err(|cause| format!("could not use http_auth_name: {cause}"))?, secret);
        }
        let is_packed = self.config.gzip && !body.is_empty();
        headers.extend(is_packed.then(|| (CONTENT_ENCODING, HeaderValue::from_static("gzip"))));
        self.client.ask(method, url, headers, if is_packed { web::gzip(&body) } else { body })
    }
}
