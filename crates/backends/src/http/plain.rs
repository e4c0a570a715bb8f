//! The formats `json`, `ndjson` and `array`, for a receiver of which nothing is known but HTTP.

use audit_entry::hex;
use reqwest::Method;
use sha2::{Digest, Sha256};

use super::endpoint::{Endpoint, JSON, NDJSON};
use crate::{Failure, HttpFormat, Lines};

pub fn send(endpoint: &mut Endpoint, lines: Lines<'_>) -> Result<(), Failure> {
    let bare = &lines.text()[..lines.text().len() - 1];
    let (content_type, body) = match endpoint.config.format {
        HttpFormat::Ndjson => (NDJSON, lines.text().to_vec()),
        HttpFormat::Array => {
            let mut body = [b"[", bare, b"]"].concat();
            memchr::memchr_iter(b'\n', bare).for_each(|at| body[at + 1] = b',');
            (JSON, body)
        }
        _ => (JSON, bare.to_vec()),
    };
    let headers = [("content-type", content_type), ("idempotency-key", &idempotency_key(lines))];
    endpoint.ask(Method::POST, &endpoint.url("/")?, &headers, body)?.check()
}

/// One entry's id, or the SHA-256 of several hashes. It cannot be `seq`, which recurs after a point-in-time recovery.
fn idempotency_key(lines: Lines<'_>) -> String {
    match lines.items {
        [only] => only.id(),
        items => hex(&items.iter().fold(Sha256::new(), |digest, item| digest.chain_update(item.hash)).finalize()),
    }
}
