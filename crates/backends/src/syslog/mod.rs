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
use crate::{Assurance, Failure, Lines, Receipt, Start, Stop, SyslogConfig, SyslogProtocol, Transport};

/// More than Linux lets the two ends of a connection buffer by default.
const WINDOW_BYTES: usize = 12 << 20;
/// How long a message stays in the window while the link seems to work: longer than it takes to detect a break.
const KEEP_FOR_STREAM: Duration = Duration::from_secs(30);
const KEEP_FOR_DATAGRAM: Duration = Duration::from_secs(2);
/// How long a new link is watched before it is trusted. A proxy with nothing behind it accepts, and then hangs up.
const SETTLE: Duration = Duration::from_millis(100);
const MAX_DATAGRAM_BYTES: usize = 65_507;
const PARCEL_LINES: usize = 128;
const PARCEL_BYTES: usize = 256 * 1024;

/// Messages that were sent together.
struct Parcel {
    messages: Vec<Vec<u8>>,
    bytes: usize,
    sent: Instant,
}

pub struct SyslogBackend {
    config: SyslogConfig,
    stop: Stop,
    keep_for: Duration,
    link: Option<Link>,
    attempts: usize,
    window: VecDeque<Parcel>,
    window_bytes: usize,
}

impl SyslogBackend {
    /// Takes the link unless it is known to be broken. The caller puts it back only if it still works.
    fn working_link(&mut self) -> Option<Link> {
        let mut link = self.link.take()?;
        link.probe().ok()?;
        while self.window.front().is_some_and(|parcel| parcel.sent.elapsed() > self.keep_for) {
            self.forget_oldest();
        }
        Some(link)
    }

    fn reconnect(&mut self) -> Result<Link, Failure> {
        let attempt = self.attempts;
        self.attempts = attempt.wrapping_add(1);
        let mut link = Link::open(&self.config, attempt).map_err(|cause| self.failed("connect to", &cause))?;
        for parcel in &self.window {
            self.send(&mut link, &parcel.messages)?;
        }
        std::thread::sleep(SETTLE);
        link.probe().map_err(|cause| self.failed("send to", &cause))?;
        Ok(link)
    }

    fn send(&self, link: &mut Link, messages: &[Vec<u8>]) -> Result<(), Failure> {
        let sent = self.stop.check().and_then(|()| link.send(messages)).and_then(|()| link.probe());
        sent.map_err(|cause| self.failed("send to", &cause))
    }

    fn forget_oldest(&mut self) {
        self.window_bytes -= self.window.pop_front().map_or(0, |parcel| parcel.bytes);
    }

    fn failed(&self, verb: &str, cause: &io::Error) -> Failure {
        // A socket's timeout is reported as EAGAIN, whose text would mislead.
        let cause = if cause.kind() == ErrorKind::WouldBlock { "timed out".into() } else { cause.to_string() };
        format!("could not {verb} syslog at {}: {cause}", link::place(&self.config)).into()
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
            tls_ca_file: settings.path("tls_ca_file"),
        })
    }

    fn new(mut config: SyslogConfig, _: Start, stop: Stop) -> Self {
        let mut keep_for = KEEP_FOR_STREAM;
        if matches!(config.protocol, SyslogProtocol::Udp | SyslogProtocol::Unix) {
            config.max_bytes = config.max_bytes.min(MAX_DATAGRAM_BYTES);
            keep_for = KEEP_FOR_DATAGRAM;
        }
        Self { config, stop, keep_for, link: None, attempts: 0, window: VecDeque::new(), window_bytes: 0 }
    }

    fn deliver(&mut self, lines: Lines<'_>) -> Result<Receipt, Failure> {
        let mut link = self.working_link().map_or_else(|| self.reconnect(), Ok)?;
        let lines = lines.take(PARCEL_LINES, PARCEL_BYTES);
        let (mut messages, mut withheld) = (Vec::with_capacity(lines.items.len()), Vec::new());
        for item in lines.items {
            let (message, was_withheld) = message::message(lines, item, self.config.facility, self.config.max_bytes);
            messages.push(message);
            withheld.extend(was_withheld.then_some(item.seq));
        }
        self.send(&mut link, &messages)?;
        self.link = Some(link);

        let parcel = Parcel { bytes: messages.iter().map(Vec::len).sum(), messages, sent: Instant::now() };
        self.window_bytes += parcel.bytes;
        self.window.push_back(parcel);
        while self.window_bytes > WINDOW_BYTES && self.window.len() > 1 {
            self.forget_oldest();
        }
        Ok(Receipt { count: lines.items.len(), withheld, bookmark: None })
    }

    /// Sends the window again when the link breaks, without waiting for a next entry that may be hours away.
    fn tend(&mut self) -> Result<(), Failure> {
        self.link = self.working_link();
        if self.link.is_none() && !self.window.is_empty() {
            self.link = Some(self.reconnect()?);
        }
        Ok(())
    }
}
