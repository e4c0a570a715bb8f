//! The format `splunk`: the HTTP Event Collector. An event is the line, as a string, so that `_raw` is the line.
//!
//! A 200 only says that the events look valid. With `http_splunk_ack`, they count once their request's `ackId` is
//! acknowledged on this courier's channel.

use std::collections::BTreeMap;
use std::io::Write;
use std::time::{Duration, Instant};

use audit_entry::{json, uuid};
use reqwest::{Method, Url};
use serde::Deserialize;

use super::endpoint::Endpoint;
use crate::web::Answer;
use crate::{Cause, Failure, Lines};

/// Events that are not acknowledged by then count as lost, and are sent again.
const RESEND_AFTER: Duration = Duration::from_secs(300);
const MAX_POLL_INTERVAL: Duration = Duration::from_secs(1);
const ACK_IS_OFF: u32 = 14;
const ACK_REMEDY: &str = "; turn on the token's indexer acknowledgment, or set http_splunk_ack to off";

#[derive(Deserialize)]
struct Status {
    code: u32,
    /// A number, or in some versions a string.
    #[serde(rename = "ackId", alias = "ackID")]
    ack_id: Option<serde_json::Value>,
}

#[derive(Deserialize)]
struct Acks {
    acks: BTreeMap<String, bool>,
}

/// A request that is still to be acknowledged.
struct Pending {
    ack_id: u64,
    first_id: String,
    count: usize,
    sent: Instant,
}

pub struct Channel {
    /// A random UUID.
    id: String,
    pending: Option<Pending>,
    /// Whether events were taken with no `ackId`. They are not sent again while that would only repeat them.
    lacks_acks: bool,
}

impl Default for Channel {
    fn default() -> Self {
        let mut bytes = [0; 16];
        #[allow(deprecated, reason = "it is the provider that TLS uses")]
        rustls::crypto::ring::default_provider().secure_random.fill(&mut bytes).expect("the system gives random bytes");
        Self { id: uuid(bytes), pending: None, lacks_acks: false }
    }
}

fn events(lines: Lines<'_>) -> std::io::Result<Vec<u8>> {
    let mut out = Vec::with_capacity(2 * lines.text().len());
    for item in lines.items {
        out.push(b'{');
        if let Some(line) = lines.parse(item) {
            if let Some(micros @ 0..) = line.micros() {
                write!(out, r#""time":{}.{:06},"#, micros / 1_000_000, micros % 1_000_000)?;
            }
            for part in [br#""host":""#, line.node, br#"","source":""#, line.database, br#"","#] {
                out.extend_from_slice(part);
            }
        }
        out.extend_from_slice(br#""sourcetype":"audit:entry","event":"#);
        json::string(&mut out, lines.line(item));
        out.extend_from_slice(b"}\n");
    }
    Ok(out)
}

/// `http_url`, with `action` in place of what follows `/services/collector`.
fn url(endpoint: &Endpoint, action: &str) -> Result<Url, String> {
    let mut url = endpoint.url("/")?;
    let before = url.path().split("/services/collector").next().unwrap_or_default().trim_end_matches('/');
    url.set_path(&format!("{before}/services/collector/{action}"));
    Ok(url)
}

/// Fails for an error of Splunk's own, or else of HTTP.
fn check(answer: &Answer) -> Result<(), Failure> {
    let code = serde_json::from_slice(&answer.body).map_or(0, |status: Status| status.code);
    let (cause, remedy) = match code {
        1 => (Cause::Destination, "; enable the token"),
        2..=4 => (Cause::Destination, "; check the token in http_auth_header_file"),
        7 => (Cause::Destination, "; give the token a default index that it may write to"),
        10 | 11 => (Cause::Destination, "; send a channel's requests to one indexer, and pass on its header"),
        ACK_IS_OFF => (Cause::Destination, ACK_REMEDY),
        _ => return answer.check(),
    };
    Err(answer.failure(cause, &format!(" with code {code}{remedy}")))
}

impl Channel {
    fn post(&self, endpoint: &mut Endpoint, action: &str, body: Vec<u8>) -> Result<Answer, Failure> {
        endpoint.ask(Method::POST, &url(endpoint, action)?, &[("x-splunk-request-channel", &self.id)], body)
    }

    fn poll(&self, endpoint: &mut Endpoint, ack_id: u64) -> Result<Answer, Failure> {
        self.post(endpoint, "ack", format!(r#"{{"acks":[{ack_id}]}}"#).into())
    }

    /// Returns how many of the first lines are indexed.
    pub fn send(&mut self, endpoint: &mut Endpoint, lines: Lines<'_>) -> Result<usize, Failure> {
        let (first_id, count) = (lines.first().id(), lines.items.len());
        let is_awaited =
            |it: &Pending| it.first_id == first_id && it.count <= count && it.sent.elapsed() < RESEND_AFTER;
        let pending = match self.pending.take() {
            Some(pending) if is_awaited(&pending) => pending,
            _ => match self.post_events(endpoint, lines)? {
                Some(ack_id) => Pending { ack_id, first_id, count, sent: Instant::now() },
                None => return Ok(count),
            },
        };
        // No failure here says anything about the lines.
        self.await_ack(endpoint, pending).map_err(|failure| Failure { cause: Cause::Destination, ..failure })
    }

    fn post_events(&mut self, endpoint: &mut Endpoint, lines: Lines<'_>) -> Result<Option<u64>, Failure> {
        if self.lacks_acks {
            let answer = self.poll(endpoint, 0)?;
            if serde_json::from_slice(&answer.body).is_ok_and(|status: Status| status.code == ACK_IS_OFF) {
                check(&answer)?;
            }
        }
        let answer = self.post(endpoint, "event", events(lines).expect("writing to memory cannot fail"))?;
        check(&answer)?;
        let Status { code, ack_id } = answer.json("Splunk")?;
        let ack_id = ack_id.and_then(|id| id.as_u64().or_else(|| id.as_str()?.parse().ok()));
        self.lacks_acks = endpoint.config.splunk_ack && ack_id.is_none();
        match code {
            // 24 and 25 warn that its queues are filling up.
            0 | 24 | 25 if !self.lacks_acks => Ok(ack_id.filter(|_| endpoint.config.splunk_ack)),
            0 | 24 | 25 => Err(answer.failure(Cause::Destination, &format!(" with no ackId{ACK_REMEDY}"))),
            _ => Err(answer.failure(Cause::Unclear, &format!(" with code {code}; its own log should say why"))),
        }
    }

    /// Polls for as long as a request may take. The next attempt polls on, unless Splunk may have forgotten the id.
    fn await_ack(&mut self, endpoint: &mut Endpoint, pending: Pending) -> Result<usize, Failure> {
        let deadline = Instant::now() + endpoint.config.route.timeout;
        loop {
            let polled = self.poll(endpoint, pending.ack_id).and_then(|answer| {
                check(&answer)?;
                Ok((answer.json::<Acks>("Splunk")?, answer))
            });
            // A poll that fails may have used up the one `true` that Splunk gives for an id.
            let (Acks { acks }, answer) = polled.inspect_err(|_| *self = Self::default())?;
            if acks.get(&pending.ack_id.to_string()) == Some(&true) {
                return Ok(pending.count);
            } else if Instant::now() >= deadline {
                let (place, seconds) = (answer.place, pending.sent.elapsed().as_secs());
                self.pending = Some(pending);
                return Err(
                    format!("{place} has not acknowledged it after {seconds} s; check the indexers' queues").into()
                );
            }
            std::thread::sleep((pending.sent.elapsed() / 4).clamp(Duration::from_millis(5), MAX_POLL_INTERVAL));
        }
    }
}
