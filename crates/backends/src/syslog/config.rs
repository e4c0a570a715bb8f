//! The syslog backend's settings.

use std::str::FromStr;

use audit_settings::Weight::{Address, Pinned};
use audit_settings::value::{SIZE, parses, word};
use audit_settings::{Definition, Kind, define};

use crate::tls::{self, TlsFiles};

pub const SETTINGS: &[Definition] = &[
    define("syslog_host", "localhost", Kind::Text(word), "The syslog server, or the path of its socket.").is(Address),
    define("syslog_port", "514", Kind::Number(1, 65535), "The syslog server's port.").is(Address),
    define("syslog_protocol", "udp", Kind::Text(parses::<SyslogProtocol>), "udp, tcp, tls or unix.").is(Address),
    define("syslog_facility", "local0", Kind::Text(parses::<Facility>), "The facility of syslog messages.").is(Pinned),
    define("syslog_max_bytes", "8000", SIZE, "The longest syslog message.").is(Pinned),
    define("syslog_framing", "octet", Kind::Text(check_framing), "How tcp and tls part messages: octet or newline.")
        .is(Pinned),
    tls::CA_FILE,
    tls::CERT_FILE,
    tls::KEY_FILE,
];

fn check_framing(text: &str) -> Result<(), String> {
    let is_known = ["octet", "newline"].iter().any(|name| name.eq_ignore_ascii_case(text));
    if is_known { Ok(()) } else { Err("it must be octet or newline".into()) }
}

#[derive(Clone, Debug, PartialEq)]
pub struct SyslogConfig {
    /// For [`SyslogProtocol::Unix`], the socket's path if it starts with `/`. Otherwise the socket is `/dev/log`.
    pub host: String,
    pub port: u16,
    pub protocol: SyslogProtocol,
    pub facility: Facility,
    /// The longest message, with its header.
    pub max_bytes: usize,
    /// Whether a line end follows each message on a stream, in place of its length before it.
    pub ends_lines: bool,
    pub tls: TlsFiles,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyslogProtocol {
    Udp,
    Tcp,
    Tls,
    Unix,
}

impl FromStr for SyslogProtocol {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.to_ascii_lowercase().as_str() {
            "udp" => Ok(Self::Udp),
            "tcp" => Ok(Self::Tcp),
            "tls" => Ok(Self::Tls),
            "unix" => Ok(Self::Unix),
            _ => Err("it must be udp, tcp, tls or unix".into()),
        }
    }
}

/// A syslog facility's code times 8, so that adding a severity gives a message's priority.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Facility(pub(crate) u8);

impl FromStr for Facility {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        syslog::Facility::from_str(text).map(|facility| Self(facility as u8)).map_err(|()| {
            "it must be local0 to local7, kern, user, mail, daemon, auth, syslog, lpr, news, uucp, cron, authpriv, \
             ftp, ntp, audit, alert or clock_daemon"
                .into()
        })
    }
}
