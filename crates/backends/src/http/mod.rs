//! HTTP: each entry at least once. This file decides what goes in a request, and how to shrink one that is refused.

pub(crate) mod check;
pub(crate) mod config;
mod endpoint;

use audit_entry::{Withheld, hex};
use audit_settings::{Definition, Kind, Settings, define};
use sha2::{Digest, Sha256};

use self::endpoint::{Cause, Endpoint, PostError};
use crate::{Assurance, Failure, HttpConfig, HttpFormat, Lines, Receipt, Start, Stop, Transport};

/// The most that a request of several entries holds. It is under nginx's default limit.
const MAX_BODY_BYTES: usize = 1_000_000;
/// From this size on, a timeout or a broken connection may be caused by the body's size.
const LARGE_BODY_BYTES: usize = 256 * 1024;
/// A server that refuses a large body often hangs up while it is still being sent, and its 413 is lost. This many
/// broken connections in a row count as a 413.
const DISCONNECTS_FOR_REFUSAL: u32 = 3;
/// After this many requests are taken in a row, a batch size that was halved is doubled.
const SUCCESSES_FOR_GROWTH: u32 = 8;

pub struct HttpBackend {
    endpoint: Endpoint,
    stop: Stop,
    batch_size: usize,
    /// The batch size in use.
    limit: usize,
    successes: u32,
    disconnects: u32,
}

impl HttpBackend {
    /// Sends lines, each of which has its line end.
    fn post(&mut self, text: &[u8], key: &str) -> Result<(), PostError> {
        self.stop.check().map_err(|cause| cause.to_string())?;
        let bare = &text[..text.len() - 1];
        let body = match self.endpoint.config.format {
            HttpFormat::Json => bare.to_vec(),
            HttpFormat::Ndjson => text.to_vec(),
            HttpFormat::Array => {
                let mut body = [b"[", bare, b"]"].concat();
                memchr::memchr_iter(b'\n', bare).for_each(|at| body[at + 1] = b',');
                body
            }
        };
        self.endpoint.post(body, key)
    }

    /// Sends one entry without its values, and failing that without its `res_id` too. If the endpoint takes neither,
    /// the entry is not the cause, and the next attempt starts again from the whole entry.
    fn post_withheld(&mut self, lines: Lines<'_>, why: Withheld, mut failed: PostError) -> Result<Receipt, Failure> {
        let item = lines.first();
        let Some(line) = lines.parse(item) else { return Err(failed.failure) };
        let mut tried = lines.text().to_vec();
        for (keep_key, mark) in [(true, "withheld"), (false, "bare")] {
            let mut text = line.withhold(why, keep_key);
            text.push(b'\n');
            if text == tried {
                continue;
            }
            // A new idempotency key, since a receiver may have cached its refusal under the whole entry's.
            match self.post(&text, &format!("{}-{mark}", hex(&item.hash))) {
                Ok(()) => return Ok(Receipt { count: 1, withheld: vec![item.seq], bookmark: None }),
                Err(again) if matches!(again.cause, Cause::Refused(_)) => failed = again,
                Err(other) => return Err(other.failure),
            }
            tried = text;
        }
        failed.failure.error += &format!(" to entry {}, even without its values", item.seq);
        Err(failed.failure)
    }

    fn note_success(&mut self) {
        self.disconnects = 0;
        self.successes += 1;
        if self.successes == SUCCESSES_FOR_GROWTH {
            self.successes = 0;
            self.limit = self.limit.saturating_mul(2).min(self.batch_size);
        }
    }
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
            timeout: settings.duration("http_timeout"),
            tls_ca_file: settings.path("tls_ca_file"),
        })
    }

    fn forbids(settings: &Settings, name: &str) -> Option<String> {
        let (secret, source) = config::higher_secret(settings).filter(|_| config::RECEIVER.contains(&name))?;
        Some(format!("The {} sets {secret}, which goes to no destination that SQL chose.", source.as_str()))
    }

    fn new(config: HttpConfig, _: Start, stop: Stop) -> Self {
        let batch_size = if config.format == HttpFormat::Json { 1 } else { config.batch_size.max(1) };
        Self { endpoint: Endpoint::new(config), stop, batch_size, limit: batch_size, successes: 0, disconnects: 0 }
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        loop {
            let lines = lines.take(self.limit, MAX_BODY_BYTES);
            let count = lines.items.len();
            let Err(failed) = self.post(lines.text(), &idempotency_key(lines)) else {
                self.note_success();
                return Ok(Receipt { count, ..Receipt::default() });
            };
            self.successes = 0;
            let large = lines.text().len() >= LARGE_BODY_BYTES;
            self.disconnects =
                if large && failed.cause == Cause::Disconnected { self.disconnects.saturating_add(1) } else { 0 };
            let why = match failed.cause {
                Cause::Refused(why) => why,
                Cause::Disconnected if self.disconnects >= DISCONNECTS_FOR_REFUSAL => Withheld::Size,
                // A smaller body may get through a slow link within the time limit.
                Cause::Timeout if large => {
                    self.limit = count.div_ceil(2);
                    return Err(failed.failure);
                }
                _ => return Err(failed.failure),
            };
            if count == 1 {
                return self.post_withheld(lines, why, failed).inspect(|_| self.disconnects = 0);
            }
            self.limit = count.div_ceil(2);
        }
    }
}

/// One entry's hash, or the SHA-256 of several. It cannot be `seq`, which recurs after a point-in-time recovery.
fn idempotency_key(lines: Lines<'_>) -> String {
    match lines.items {
        [only] => hex(&only.hash),
        items => hex(&items.iter().fold(Sha256::new(), |digest, item| digest.chain_update(item.hash)).finalize()),
    }
}
