//! Syslog: best effort, since nothing is acknowledged.
//!
//! A message that the kernel took can still be lost with its connection. So the latest messages are kept in a window,
//! and each new connection starts by sending them again.

pub(crate) mod config;
mod link;
mod message;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use audit_settings::{Definition, Kind, Settings, define};

use self::link::Link;
use crate::{
    Assurance, Failure, Health, Lines, Receipt, Start, Stop, SyslogConfig, SyslogProtocol, TlsFiles, Transport, tls,
};

/// More than Linux lets the two ends of a connection buffer by default.
const WINDOW_BYTES: usize = 12 << 20;
/// How long a message stays in the window while the link seems to work: longer than it takes to detect a break.
const KEEP_FOR_STREAM: Duration = Duration::from_secs(30);
const KEEP_FOR_DATAGRAM: Duration = Duration::from_secs(2);
/// How long a new link is watched before it is trusted. A proxy with nothing behind it accepts, and then hangs up,
/// and so does a port that expects TLS. After each link that has soon broken, the next is watched twice as long.
const SETTLE: Duration = Duration::from_millis(100);
const MAX_SETTLE: Duration = Duration::from_secs(3);
/// A link that has lasted this long has worked. This is also how often a UDP receiver's name is looked up.
const PROVEN_AFTER: Duration = Duration::from_secs(5);
const MAX_DATAGRAM_BYTES: usize = 65_507;
const PARCEL_LINES: usize = 128;
const PARCEL_BYTES: usize = 256 * 1024;

/// Messages that were sent together.
struct Parcel {
    first_seq: i64,
    messages: Vec<Vec<u8>>,
    bytes: usize,
    sent: Instant,
}

pub struct SyslogBackend {
    config: SyslogConfig,
    stop: Stop,
    keep_for: Duration,
    link: Option<Link>,
    /// When the link was last made, or its name looked up, and whether it has lasted for [`PROVEN_AFTER`].
    checked: (Instant, bool),
    settle: Duration,
    /// Why the last attempt to make a link failed.
    error: Option<String>,
    attempts: usize,
    window: VecDeque<Parcel>,
    window_bytes: usize,
}

impl SyslogBackend {
    /// Takes the link unless it is known to be broken. The caller puts it back only if it still works.
    fn working_link(&mut self) -> Option<Link> {
        let mut link = self.link.take()?;
        if link.probe().is_err() {
            self.settle = if self.checked.1 { SETTLE } else { (2 * self.settle).min(MAX_SETTLE) };
            return None;
        }
        if self.checked.0.elapsed() >= PROVEN_AFTER {
            self.checked = (Instant::now(), true);
            if link.has_moved(&self.config) {
                return None;
            }
        }
        while self.window.front().is_some_and(|parcel| parcel.sent.elapsed() > self.keep_for) {
            self.forget_oldest();
        }
        Some(link)
    }

    /// Makes a link, and sends the window and then `more`. It is watched only then, since it is what we send that a
    /// wrong receiver hangs up on.
    fn reconnect(&mut self, more: &[Vec<u8>]) -> Result<Link, Failure> {
        let (attempt, began) = (self.attempts, Instant::now());
        self.attempts = attempt.wrapping_add(1);
        let link = Link::open(&self.config, attempt).map_err(|cause| self.failed("connect to", &cause));
        let settle = self.settle.max(3 * began.elapsed()).min(MAX_SETTLE);
        let link = link.and_then(|mut link| {
            let mut parcels = self.window.iter().map(|parcel| &*parcel.messages).chain([more]);
            parcels.try_for_each(|messages| self.send(&mut link, messages))?;
            std::thread::sleep(settle);
            link.probe().map_or_else(|cause| Err(self.failed("send to", &cause)), |()| Ok(link))
        });
        (self.checked, self.error) = ((Instant::now(), false), link.as_ref().err().map(|it| it.error.clone()));
        link
    }

    fn send(&self, link: &mut Link, messages: &[Vec<u8>]) -> Result<(), Failure> {
        let sent =
            self.stop.check().and_then(|()| link.send(messages, self.config.ends_lines)).and_then(|()| link.probe());
        sent.map_err(|cause| self.failed("send to", &cause))
    }

    fn forget_oldest(&mut self) {
        self.window_bytes -= self.window.pop_front().map_or(0, |parcel| parcel.bytes);
    }

    fn failed(&self, verb: &str, cause: &io::Error) -> Failure {
        // A socket's timeout is reported as EAGAIN, whose text would mislead.
        let cause = if cause.kind() == ErrorKind::WouldBlock { "timed out".into() } else { cause.to_string() };
        let remedy = match self.config.protocol {
            _ if tls::with_remedy(cause.clone()) != cause => "",
            SyslogProtocol::Tcp if verb == "send to" => "; if that port expects TLS, set syslog_protocol to tls",
            _ => "; check syslog_host and syslog_port, and that the receiver is running",
        };
        format!("could not {verb} syslog at {}: {}{remedy}", link::place(&self.config), tls::with_remedy(cause)).into()
    }
}

impl Transport for SyslogBackend {
    const SWITCH: Definition = define("backend_syslog", "off", Kind::Flag, "Delivers entries to syslog.");
    const SETTINGS: &[Definition] = config::SETTINGS;
    const ASSURANCE: Assurance = Assurance::BestEffort;
    type Config = SyslogConfig;

    fn configure(settings: &Settings) -> Result<SyslogConfig, String> {
        Ok(SyslogConfig {
            host: settings.get("syslog_host").into(),
            port: settings.number("syslog_port") as u16,
            protocol: settings.get("syslog_protocol").parse()?,
            facility: settings.get("syslog_facility").parse()?,
            max_bytes: settings.number("syslog_max_bytes") as usize,
            ends_lines: settings.get("syslog_framing").eq_ignore_ascii_case("newline"),
            tls: TlsFiles::of(settings),
        })
    }

    fn new(mut config: SyslogConfig, _: Start, stop: Stop) -> Self {
        let mut keep_for = KEEP_FOR_STREAM;
        if matches!(config.protocol, SyslogProtocol::Udp | SyslogProtocol::Unix) {
            config.max_bytes = config.max_bytes.min(MAX_DATAGRAM_BYTES);
            keep_for = KEEP_FOR_DATAGRAM;
        }
        let (checked, window) = ((Instant::now(), false), VecDeque::new());
        Self {
            config,
            stop,
            keep_for,
            link: None,
            checked,
            settle: SETTLE,
            error: None,
            attempts: 0,
            window,
            window_bytes: 0,
        }
    }

    fn limits(&self) -> (usize, usize) {
        (PARCEL_LINES, PARCEL_BYTES)
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let (mut messages, mut withheld) = (Vec::with_capacity(lines.items.len()), Vec::new());
        for item in lines.items {
            let (message, was_withheld) = message::message(lines, item, &self.config);
            messages.push(message);
            withheld.extend(was_withheld.then_some(item.seq));
        }
        let link = self.working_link().and_then(|mut link| self.send(&mut link, &messages).ok().map(|()| link));
        self.link = Some(link.map_or_else(|| self.reconnect(&messages), Ok)?);

        let (first_seq, bytes) = (lines.first().seq, messages.iter().map(Vec::len).sum());
        let parcel = Parcel { first_seq, bytes, messages, sent: Instant::now() };
        self.window_bytes += parcel.bytes;
        self.window.push_back(parcel);
        while self.window_bytes > WINDOW_BYTES && self.window.len() > 1 {
            self.forget_oldest();
        }
        Ok(Receipt { count: lines.items.len(), withheld, ..Receipt::default() })
    }

    /// Sends the window again when the link breaks, without waiting for a next entry that may be hours away.
    fn tend(&mut self) -> Result<(), Failure> {
        self.link = self.working_link();
        if self.link.is_none() && !self.window.is_empty() {
            self.link = Some(self.reconnect(&[])?);
        }
        Ok(())
    }

    fn health(&self) -> Health {
        let doubtful_from = self.window.front().filter(|_| self.error.is_some()).map(|parcel| parcel.first_seq);
        Health { trouble: doubtful_from.and(self.error.clone()), doubtful_from }
    }
}
