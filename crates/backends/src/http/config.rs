//! The HTTP backend's settings.

use std::path::PathBuf;
use std::str::FromStr;

use audit_settings::Weight::{Address, Pinned, Vital};
use audit_settings::value::{full_path, parses};
use audit_settings::{Definition, Kind, Settings, Source, define};

use crate::web::{self, Route};
use crate::{check_header_name, check_header_value, check_url, redact_url, tls};

const HEADER: &str = "http_auth_header";
pub const HEADER_FILE: &str = "http_auth_header_file";
/// The settings that decide who receives the header.
pub const RECEIVER: [&str; 3] = ["http_url", "http_proxy", "tls_ca_file"];

pub const SETTINGS: &[Definition] = &[
    define("http_url", "", Kind::Text(check_url), "The URL that entries are posted to.").is(Address).secret(redact_url),
    define(HEADER, "", Kind::Text(check_header_value), "The value of the header that authenticates.")
        .is(Vital)
        .secret(|_| "[masked]".into()),
    define(HEADER_FILE, "", Kind::Text(full_path), "A file that holds that value.").is(Vital),
    define("http_auth_name", "Authorization", Kind::Text(check_header_name), "The name of that header.").is(Vital),
    define(
        "http_format",
        "json",
        Kind::Text(parses::<HttpFormat>),
        "What a request holds: json, ndjson, array, opensearch, otlp or splunk.",
    )
    .is(Pinned),
    define("http_batch_size", "500", Kind::Number(1, 100_000), "The most entries in one request."),
    define("http_timeout", "10s", Kind::Duration(10, 3_600_000), "How long a request may take.").is(Pinned),
    define("http_gzip", "off", Kind::Flag, "Compresses each request.").is(Pinned),
    define("http_splunk_ack", "on", Kind::Flag, "Waits until Splunk has indexed each request.").is(Pinned),
    web::proxy_setting("http_proxy"),
    web::PROXY_AUTH_FILE,
    tls::CA_FILE,
    tls::CERT_FILE,
    tls::KEY_FILE,
];

/// The setting that holds the secret, and its layer, if that is the environment or the config file.
pub fn higher_secret(settings: &Settings) -> Option<(&'static str, Source)> {
    [HEADER, HEADER_FILE].map(|name| (name, settings.source(name))).into_iter().find(|(_, source)| source.is_higher())
}

/// Chooses between `http_auth_header` and `http_auth_header_file`: the higher layer wins, and in a tie the file.
pub fn auth(settings: &Settings) -> Result<Option<Auth>, String> {
    let from_sql = RECEIVER.into_iter().find(|name| settings.source(name) == Source::Database);
    if let (Some((secret, source)), Some(name)) = (higher_secret(settings), from_sql) {
        return Err(format!("{secret} comes from the {}, so {name} must not come from audit_set", source.as_str()));
    }
    let file_counts = settings.source(HEADER) as u8 >= settings.source(HEADER_FILE) as u8;
    Ok(if file_counts {
        settings.path(HEADER_FILE).map(Auth::File)
    } else {
        Some(Auth::Value(settings.get(HEADER).into()))
    })
}

/// It has no `Debug`, since the URL and the header may hold secrets.
#[derive(Clone, PartialEq)]
pub struct HttpConfig {
    pub url: String,
    pub auth_name: String,
    pub auth: Option<Auth>,
    pub format: HttpFormat,
    pub batch_size: usize,
    pub gzip: bool,
    pub splunk_ack: bool,
    pub route: Route,
}

/// The value of the header that authenticates a request.
#[derive(Clone, PartialEq)]
pub enum Auth {
    Value(String),
    /// Read for each request, so that the secret can be rotated.
    File(PathBuf),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HttpFormat {
    /// One entry a request.
    Json,
    Ndjson,
    Array,
    OpenSearch,
    Otlp,
    Splunk,
}

impl FromStr for HttpFormat {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "json" => Ok(Self::Json),
            "ndjson" => Ok(Self::Ndjson),
            "array" => Ok(Self::Array),
            "opensearch" => Ok(Self::OpenSearch),
            "otlp" => Ok(Self::Otlp),
            "splunk" => Ok(Self::Splunk),
            _ => Err("it must be json, ndjson, array, opensearch (also for Elasticsearch), otlp or splunk".into()),
        }
    }
}
