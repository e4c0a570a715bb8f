//! An entry as an RFC 5424 message. The `syslog` crate's own formatter would stamp it with the time of sending.

use std::io::Write;

use audit_entry::{Line, Withheld, event, hex};
use syslog::Severity;

use crate::{Facility, Item, Lines};

const APP_NAME: &str = "audit";
const MAX_HOSTNAME: usize = 255;
const TIMESTAMP_LEN: usize = "2026-01-15T10:30:45.123456+00:00".len();

fn write_header(out: &mut Vec<u8>, priority: u8, line: Option<&Line<'_>>) {
    let ts = line.map(|line| line.ts).filter(|ts| ts.len() == TIMESTAMP_LEN).unwrap_or(b"-");
    let node = line.map(|line| line.node).filter(|node| !node.is_empty()).unwrap_or(b"-");
    // A space would end the field, and the header allows nothing but ASCII.
    let plain = |byte: &u8| if byte.is_ascii_graphic() { char::from(*byte) } else { '_' };
    let host: String = node.iter().take(MAX_HOSTNAME).map(plain).collect();
    write!(out, "<{priority}>1 {} {host} {APP_NAME} - - - ", ts.escape_ascii()).expect("writing to memory cannot fail");
}

/// The message, and whether the entry's values were withheld to fit `max_bytes`.
pub(super) fn message(lines: Lines<'_>, item: &Item, facility: Facility, max_bytes: usize) -> (Vec<u8>, bool) {
    let (text, line) = (lines.line(item), lines.parse(item));
    let name = line.as_ref().and_then(Line::event);
    let alarming = event::ALARMS.iter().any(|alarm| name == Some(alarm.as_bytes()));
    let severity = if alarming { Severity::LOG_WARNING } else { Severity::LOG_INFO };
    let mut out = Vec::with_capacity(text.len().min(max_bytes) + 100);
    write_header(&mut out, facility.0 | severity as u8, line.as_ref());

    let room = max_bytes.saturating_sub(out.len());
    if text.len() <= room {
        out.extend_from_slice(text);
        return (out, false);
    }
    let shorter = line.iter().flat_map(|line| [true, false].map(|keep_key| line.withhold(Withheld::Size, keep_key)));
    out.extend(shorter.into_iter().find(|text| text.len() <= room).unwrap_or_else(|| stub(item)));
    (out, true)
}

/// Sent for an entry that is too long even without its body. A receiver would truncate that to invalid JSON.
fn stub(item: &Item) -> Vec<u8> {
    format!(r#"{{"seq":{},"hash":"{}","withheld":"{}"}}"#, item.seq, hex(&item.hash), Withheld::Size.as_str()).into()
}
