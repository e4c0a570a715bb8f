//! An entry as a syslog message. The `syslog` crate's own formatter would stamp it with the time of sending.

use std::io::Write;

use audit_entry::{Line, Withheld};
use chrono::{DateTime, Local};
use syslog::Severity;

use crate::{Item, Lines, SyslogConfig, SyslogProtocol};

const APP_NAME: &str = "audit";
const MAX_HOSTNAME: usize = 255;
const TIMESTAMP_LEN: usize = "2026-01-15T10:30:45.123456+00:00".len();

/// The header that `syslog(3)` writes, which is what a local daemon expects.
fn write_local_header(out: &mut Vec<u8>, priority: u8, line: Option<&Line<'_>>) {
    let time =
        line.and_then(Line::micros).and_then(DateTime::from_timestamp_micros).map_or_else(Local::now, Into::into);
    write!(out, "<{priority}>{} {APP_NAME}: ", time.format("%b %e %T")).expect("writing to memory cannot fail");
}

/// RFC 5424's.
fn write_header(out: &mut Vec<u8>, priority: u8, line: Option<&Line<'_>>) {
    let ts = line.map(|line| line.ts).filter(|ts| ts.len() == TIMESTAMP_LEN).unwrap_or(b"-");
    let node = line.map(|line| line.node).filter(|node| !node.is_empty()).unwrap_or(b"-");
    // A space would end the field, and the header allows nothing but ASCII.
    let plain = |byte: &u8| if byte.is_ascii_graphic() { char::from(*byte) } else { '_' };
    let host: String = node.iter().take(MAX_HOSTNAME).map(plain).collect();
    write!(out, "<{priority}>1 {} {host} {APP_NAME} - - - ", ts.escape_ascii()).expect("writing to memory cannot fail");
}

/// The message, and whether the entry's values were withheld to fit `max_bytes`.
pub(super) fn message(lines: Lines<'_>, item: &Item, config: &SyslogConfig) -> (Vec<u8>, bool) {
    let (text, line) = (lines.line(item), lines.parse(item));
    let severity = if line.as_ref().is_some_and(Line::is_alarm) { Severity::LOG_WARNING } else { Severity::LOG_INFO };
    let mut out = Vec::with_capacity(text.len().min(config.max_bytes) + 100);
    let write = if config.protocol == SyslogProtocol::Unix { write_local_header } else { write_header };
    write(&mut out, config.facility.0 | severity as u8, line.as_ref());

    let room = config.max_bytes.saturating_sub(out.len());
    if text.len() <= room {
        out.extend_from_slice(text);
        return (out, false);
    }
    // A receiver would truncate it to invalid JSON. The last form always fits.
    let forms = lines.lesser_forms(item, Withheld::Size);
    let mut texts = forms.iter().map(|form| form.after(0).text().trim_ascii_end());
    out.extend_from_slice(texts.find(|text| text.len() <= room).unwrap_or_default());
    (out, true)
}
