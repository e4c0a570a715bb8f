//! HTTP: each entry at least once. This file decides what goes in a request, and how to shrink one that is refused.

pub(crate) mod check;
pub(crate) mod config;
mod endpoint;

use audit_entry::{Withheld, hex};
use audit_settings::{Definition, Kind, Settings, define};
use sha2::{Digest, Sha256};

use self::endpoint::{Cause, Endpoint, Miss};
use crate::batch::Lines;
use crate::transport::{Assurance, Failure, Receipt, Start, Stop, Transport};
use crate::{HttpConfig, HttpFormat};

/// The most that a request of several entries holds. It is under nginx's default limit.
const MAX_BODY_BYTES: usize = 1_000_000;
/// From this size on, a request that gets no answer may owe that to its size.
const LARGE_BODY_BYTES: usize = 256 * 1024;
/// A server that refuses a large body often hangs up while it is still being sent, and its 413 is lost. This many
/// cuts in a row count as one.
const CUTS_FOR_REFUSAL: u32 = 3;
/// After this many requests are taken in a row, a batch size that was halved is doubled.
const SUCCESSES_FOR_GROWTH: u32 = 8;

pub struct HttpBackend {
    endpoint: Endpoint,
    format: HttpFormat,
    stop: Stop,
    batch_size: usize,
    /// The batch size in use.
    limit: usize,
    successes: u32,
    cuts: u32,
}

impl HttpBackend {
    /// Sends lines, each of which has its line end.
    fn post(&mut self, text: &[u8], key: &str) -> Result<(), Miss> {
        self.stop.check().map_err(|cause| cause.to_string())?;
        let bare = &text[..text.len() - 1];
        let body = match self.format {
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

    /// Sends one entry without its values, and failing that without its key too. If the endpoint takes neither, the
    /// fault is not the entry's, and the next attempt starts again from the whole entry.
    fn post_withheld(&mut self, lines: Lines<'_>, why: Withheld, mut miss: Miss) -> Result<Receipt, Failure> {
        let item = lines.first();
        let Some(line) = lines.parse(item) else { return Err(miss.failure) };
        let mut tried = lines.text().to_vec();
        for (keep_key, mark) in [(true, "withheld"), (false, "bare")] {
            let mut text = line.withhold(why, keep_key);
            text.push(b'\n');
            if text == tried {
                continue;
            }
            // A receiver may remember its refusal of the whole entry's key.
            match self.post(&text, &format!("{}-{mark}", hex(&item.hash))) {
                Ok(()) => return Ok(Receipt { count: 1, withheld: vec![item.seq], bookmark: None }),
                Err(again) if matches!(again.cause, Cause::Refused(_)) => miss = again,
                Err(other) => return Err(other.failure),
            }
            tried = text;
        }
        miss.failure.error += &format!(" to entry {}, even without its values", item.seq);
        Err(miss.failure)
    }

    fn note_success(&mut self) {
        self.cuts = 0;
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
        let format = config.format;
        let batch_size = if format == HttpFormat::Json { 1 } else { config.batch_size.max(1) };
        Self { endpoint: Endpoint::new(config), format, stop, batch_size, limit: batch_size, successes: 0, cuts: 0 }
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        loop {
            let lines = lines.take(self.limit, MAX_BODY_BYTES);
            let count = lines.items.len();
            let Err(miss) = self.post(lines.text(), &idempotency_key(lines)) else {
                self.note_success();
                return Ok(Receipt { count, ..Receipt::default() });
            };
            self.successes = 0;
            let large = lines.text().len() >= LARGE_BODY_BYTES;
            self.cuts = if large && miss.cause == Cause::Cut { self.cuts.saturating_add(1) } else { 0 };
            let why = match miss.cause {
                Cause::Refused(why) => why,
                Cause::Cut if self.cuts >= CUTS_FOR_REFUSAL => Withheld::Size,
                // A slow link may carry less within the time limit.
                Cause::Timeout if large => {
                    self.limit = count.div_ceil(2);
                    return Err(miss.failure);
                }
                _ => return Err(miss.failure),
            };
            if count == 1 {
                return self.post_withheld(lines, why, miss).inspect(|_| self.cuts = 0);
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
