//! HTTP: each entry at least once. Each format says what a request holds, and how many of its lines an answer covers.

pub(crate) mod config;
mod endpoint;
mod opensearch;
mod otlp;
mod plain;
mod splunk;

use audit_settings::{Definition, Kind, Settings, define};

use self::endpoint::Endpoint;
use crate::web::Client;
use crate::{Assurance, Failure, HttpConfig, HttpFormat, Lines, Receipt, Route, Start, Stop, Transport};

/// The most that a request of several entries holds. It is under nginx's default limit.
const MAX_BODY_BYTES: usize = 1_000_000;

pub struct HttpBackend {
    endpoint: Endpoint,
    index: opensearch::Index,
    channel: splunk::Channel,
}

impl Transport for HttpBackend {
    const SWITCH: Definition = define("backend_http", "off", Kind::Flag, "Delivers entries over HTTP.");
    const SETTINGS: &[Definition] = config::SETTINGS;
    const ASSURANCE: Assurance = Assurance::Acknowledged;
    type Config = HttpConfig;

    fn configure(settings: &Settings) -> Result<HttpConfig, String> {
        Ok(HttpConfig {
            url: Some(settings.get("http_url")).filter(|url| !url.is_empty()).ok_or("http_url is not set")?.into(),
            auth_name: settings.get("http_auth_name").into(),
            auth: config::auth(settings)?,
            format: settings.get("http_format").parse()?,
            batch_size: settings.number("http_batch_size") as usize,
            gzip: settings.flag("http_gzip"),
            splunk_ack: settings.flag("http_splunk_ack"),
            route: Route::of(settings, "http"),
        })
    }

    fn forbids(settings: &Settings, name: &str) -> Option<String> {
        let (secret, source) = config::higher_secret(settings).filter(|_| config::RECEIVER.contains(&name))?;
        Some(format!("The {} sets {secret}, which goes to no destination that SQL chose.", source.as_str()))
    }

    fn new(config: HttpConfig, start: Start, stop: Stop) -> Self {
        let client = Client::new("http", config.route.clone(), start, stop);
        Self { endpoint: Endpoint { config, client }, index: Default::default(), channel: Default::default() }
    }

    fn limits(&self) -> (usize, usize) {
        let HttpConfig { format, batch_size, .. } = self.endpoint.config;
        match format {
            HttpFormat::Json => (1, MAX_BODY_BYTES),
            HttpFormat::Ndjson | HttpFormat::Array => (batch_size.max(1), MAX_BODY_BYTES),
            // These wrap or escape each line.
            _ => (batch_size.max(1), MAX_BODY_BYTES / 2),
        }
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let (endpoint, all) = (&mut self.endpoint, |()| lines.items.len());
        let count = match endpoint.config.format {
            HttpFormat::OpenSearch => self.index.send(endpoint, lines)?,
            HttpFormat::Otlp => otlp::send(endpoint, lines).map(all)?,
            HttpFormat::Splunk => self.channel.send(endpoint, lines)?,
            _ => plain::send(endpoint, lines).map(all)?,
        };
        Ok(Receipt { count, bookmark: endpoint.client.secrets.note_taken(), ..Receipt::default() })
    }
}
