//! The format `otlp`: OpenTelemetry logs over HTTP, in JSON. A record's body is the line, as a string.

use std::io::Write;

use audit_entry::{Line, json};
use reqwest::Method;
use serde::Deserialize;

use super::endpoint::Endpoint;
use crate::{Cause, Failure, Item, Lines};

/// The server may use either spelling of a name, and give a 64-bit number as a string.
#[derive(Deserialize)]
struct Response {
    #[serde(rename = "partialSuccess", alias = "partial_success")]
    partial: Option<Partial>,
}

#[derive(Deserialize)]
struct Partial {
    #[serde(rename = "rejectedLogRecords", alias = "rejected_log_records")]
    rejected: Option<serde_json::Value>,
}

/// `text` has JSON's escapes already.
fn attribute(out: &mut Vec<u8>, key: &str, text: &[u8]) {
    for part in [br#",{"key":""#, key.as_bytes(), br#"","value":{"stringValue":""#, text, br#""}}"#] {
        out.extend_from_slice(part);
    }
}

fn record(out: &mut Vec<u8>, lines: Lines<'_>, item: &Item, line: Option<&Line<'_>>, now: i64) -> std::io::Result<()> {
    let (number, name) = if line.is_some_and(Line::is_alarm) { (13, "WARN") } else { (9, "INFO") };
    // Zero means that the time is not known.
    let time = line.and_then(Line::micros).and_then(|micros| micros.checked_mul(1000)).unwrap_or(0).max(0);
    write!(out, r#"{{"timeUnixNano":"{time}","observedTimeUnixNano":"{now}","severityNumber":{number},"#)?;
    write!(
        out,
        r#""severityText":"{name}","attributes":[{{"key":"audit.seq","value":{{"intValue":"{}"}}}}"#,
        item.seq
    )?;
    attribute(out, "log.record.uid", item.id().as_bytes());
    line.iter().for_each(|line| attribute(out, "audit.model", line.model));
    out.extend_from_slice(br#"],"body":{"stringValue":"#);
    json::string(out, lines.line(item));
    out.write_all(b"}},")
}

/// What a line's resource says of it.
fn source<'a>(line: &Option<Line<'a>>) -> Option<[&'a [u8]; 3]> {
    line.as_ref().map(|it| [it.node, it.database, it.chain])
}

fn body(lines: Lines<'_>) -> std::io::Result<Vec<u8>> {
    let now = chrono::Utc::now().timestamp_nanos_opt().unwrap_or(0);
    let parsed: Vec<_> = lines.items.iter().map(|item| (item, lines.parse(item))).collect();
    let mut out = Vec::with_capacity(2 * lines.text().len());
    out.extend_from_slice(br#"{"resourceLogs":["#);
    for group in parsed.chunk_by(|a, b| a.1.is_some() && source(&a.1) == source(&b.1)) {
        out.extend_from_slice(br#"{"resource":{"attributes":[{"key":"service.name","value":{"stringValue":"audit"}}"#);
        let names = ["host.name", "db.namespace", "audit.chain"].into_iter();
        names.zip(source(&group[0].1).into_iter().flatten()).for_each(|(key, text)| attribute(&mut out, key, text));
        let version = env!("CARGO_PKG_VERSION");
        write!(out, r#"]}},"scopeLogs":[{{"scope":{{"name":"audit","version":"{version}"}},"logRecords":["#)?;
        group.iter().try_for_each(|(item, line)| record(&mut out, lines, item, line.as_ref(), now))?;
        out.pop();
        out.extend_from_slice(b"]}]},");
    }
    out.pop();
    out.extend_from_slice(b"]}");
    Ok(out)
}

pub fn send(endpoint: &mut Endpoint, lines: Lines<'_>) -> Result<(), Failure> {
    let body = body(lines).expect("writing to memory cannot fail");
    let answer = endpoint.ask(Method::POST, &endpoint.url("/v1/logs")?, &[], body)?;
    answer.check()?;
    if answer.body.trim_ascii().is_empty() {
        return Ok(());
    }
    let Response { partial } = answer.json("an OpenTelemetry collector")?;
    match partial.and_then(|partial| partial.rejected) {
        // The answer does not say which, so they are found as in a request that is refused whole.
        Some(count) if count != 0 && count != "0" => {
            Err(answer.failure(Cause::Refused, ", and rejected a record; its own log should say why"))
        }
        _ => Ok(()),
    }
}
