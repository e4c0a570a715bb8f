//! Checks one line by itself: whether it is intact, who signed it, and which event it is.

use audit_entry::checkpoint::{Signed, Statement, VerifyingKey};
use audit_entry::{Line, Malformed, event, hex, json};
use serde::de::{DeserializeOwned, IgnoredAny};

use super::{Event, Finding, Kind, LISTED, Report, Run, Time, chain_name};

const OPENING: &[u8] = b"{\"v\":1,\"seq\":";

/// The line, if it is an entry that matches its own hash and digests.
pub fn intact(text: &[u8]) -> Result<Line<'_>, Box<Finding>> {
    let line = Line::parse(text).map_err(|why| malformed(text, &why))?;
    let Err(cause) = line.check() else { return Ok(line) };
    let hint =
        if str::from_utf8(text).is_err() { "; it is not UTF-8, so was it saved in another encoding?" } else { "" };
    Err(finding(&line, Kind::Edited, format!("{cause}{hint}")).into())
}

fn finding(line: &Line<'_>, kind: Kind, cause: String) -> Finding {
    Finding { chain: Some(chain_name(line.chain)), seq: Some(line.seq), ..Finding::new(kind, cause) }
}

fn malformed(text: &[u8], why: &Malformed) -> Finding {
    if let Malformed::Version(_) = why {
        // If the line passes as version 1, its version was edited: it is not from a newer server.
        let rest = &text[memchr::memchr(b',', text).unwrap_or(0)..];
        let as_ours = [b"{\"v\":1", rest].concat();
        return match Line::parse(&as_ours) {
            Ok(line) if line.check().is_ok() => finding(&line, Kind::Edited, "its format version was changed".into()),
            _ => Finding::new(Kind::Unreadable, why.to_string()),
        };
    }
    Finding::new(Kind::Malformed, format!("it is not an entry: {why}"))
}

/// Whether a last line that has no line end is the start of an entry, as a write in progress or a crash leaves it.
pub fn is_torn(text: &[u8]) -> bool {
    let opens = text.starts_with(OPENING) || OPENING.starts_with(text);
    // serde_json calls a number cut short (`-`, `1.`, `1e`) invalid and not unfinished, so try it with a 0 added.
    let unfinished = |text: &[u8]| serde_json::from_slice::<IgnoredAny>(text).is_err_and(|error| error.is_eof());
    opens && (unfinished(text) || unfinished(&[text, b"0"].concat()))
}

/// Reads the `extra_data` of an event that bears on verification.
pub fn event(action: &[u8], extra_data: Option<&[u8]>) -> Option<Event> {
    fn read<T: DeserializeOwned>(extra_data: Option<&[u8]>) -> Option<T> {
        serde_json::from_slice(extra_data?).ok()
    }
    match str::from_utf8(action).ok()? {
        event::ERASE => read(extra_data).map(|erase: event::Erase| Event::Erase(Some(erase.seqs))),
        event::PURGE => read(extra_data).map(Event::Purge),
        event::CONFIG => Some(read::<event::Keeping>(extra_data).map_or(Event::Settings, Event::BackendDb)),
        _ => None,
    }
}

/// Records an intact line's event or checkpoint in `run`, and its signer in `report`. Returns a bad signature.
pub fn record(line: &Line<'_>, run: &mut Run, keys: &[VerifyingKey], report: &mut Report) -> Option<Finding> {
    let found = match line.event() {
        None => (line.model == b"audit.setting").then_some(Event::Settings),
        Some(action) if line.withheld.is_some() => (action == event::ERASE.as_bytes()).then_some(Event::Erase(None)),
        Some(action) if action == event::CHECKPOINT.as_bytes() => return checkpoint(line, run, keys, report),
        Some(action) => event(action, line.extra_data()),
    };
    run.events.extend(found.map(|event| (line.seq, event)));
    None
}

fn checkpoint(line: &Line<'_>, run: &mut Run, keys: &[VerifyingKey], report: &mut Report) -> Option<Finding> {
    let extra_data = line.extra_data().unwrap_or_default();
    if !json::members(extra_data).any(|(name, _)| name == b"\"signature\"") {
        run.unsigned_checkpoint = run.unsigned_checkpoint.max(Some(line.seq));
        return None;
    }
    let statement = Statement { chain: line.chain, seq: line.seq, prev: &line.prev, ts: line.ts };
    let cause = match serde_json::from_slice::<Signed>(extra_data).ok().and_then(|signed| statement.signer(&signed)) {
        Some(key) if keys.is_empty() || keys.contains(&key) => {
            run.signed = run.signed.max(Some((line.seq, Time::new(line.ts))));
            if report.signed_by.len() < LISTED {
                report.signed_by.insert(hex(key.as_bytes()));
            }
            return None;
        }
        Some(key) => format!("the checkpoint is signed by {}, which no --key names", hex(key.as_bytes())),
        None => "the checkpoint's signature does not match the chain before it".into(),
    };
    Some(finding(line, Kind::BadSignature, cause))
}
