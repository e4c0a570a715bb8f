//! The format `opensearch`: the `_bulk` API, which Elasticsearch has too.
//!
//! Each line is a document, and is created under its own id, so a repeat changes nothing. The status of the request
//! says little: each item has its own.

use reqwest::{Method, StatusCode, Url};
use serde::Deserialize;

use super::endpoint::{Endpoint, NDJSON};
use crate::web::answer::code;
use crate::{Cause, Failure, Lines};

const TEMPLATE: &str = include_str!("../../../../integrations/opensearch/template.json");

#[derive(Deserialize)]
struct Bulk {
    items: Vec<Item>,
}

#[derive(Deserialize)]
struct Item {
    create: Outcome,
}

#[derive(Deserialize)]
struct Outcome {
    status: u16,
    #[serde(default)]
    error: Reason,
}

#[derive(Default, Deserialize)]
struct Reason {
    #[serde(rename = "type", default)]
    name: String,
}

#[derive(Default)]
pub struct Index {
    is_looked_for: bool,
}

/// `http_url` names an index, with or without `/_bulk` after it.
fn url(endpoint: &Endpoint, action: &str) -> Result<Url, String> {
    let mut url = endpoint.url("/")?;
    let path = url.path().trim_end_matches('/').trim_end_matches("/_bulk");
    url.set_path(&format!("{}{action}", if path.is_empty() { "/audit" } else { path }));
    Ok(url)
}

impl Index {
    /// Makes the index with our mappings if it is not there. Left to itself, the server would fix each member's type by
    /// its first value, and refuse the next table's. A user who may only write is refused here, which is no failure.
    fn create(&mut self, endpoint: &mut Endpoint) -> Result<(), Failure> {
        let mut url = url(endpoint, "")?;
        url.set_query(None);
        let mut answer = endpoint.ask(Method::HEAD, &url, &[], Vec::new())?;
        if answer.status == StatusCode::NOT_FOUND {
            let template: serde_json::Value = serde_json::from_str(TEMPLATE).expect("the template is JSON");
            answer = endpoint.ask(Method::PUT, &url, &[], template["template"].to_string().into())?;
        }
        self.is_looked_for = !matches!(answer.status.as_u16(), 401 | 407 | 429 | 502..=504);
        if self.is_looked_for { Ok(()) } else { answer.check() }
    }

    /// Returns how many of the first lines the index has.
    pub fn send(&mut self, endpoint: &mut Endpoint, lines: Lines<'_>) -> Result<usize, Failure> {
        if !self.is_looked_for {
            self.create(endpoint).map_err(|failure| Failure { cause: Cause::Destination, ..failure })?;
        }
        let mut body = Vec::with_capacity(lines.text().len() + 100 * lines.items.len());
        for item in lines.items {
            let parts = [br#"{"create":{"_id":""#, &*item.id().into_bytes(), b"\"}}\n", lines.line(item), b"\n"];
            parts.iter().for_each(|part| body.extend_from_slice(part));
        }
        let mut url = url(endpoint, "/_bulk")?;
        // An item's whole error would quote its document.
        url.query_pairs_mut().append_pair("filter_path", "items.*.status,items.*.error.type");
        // It waits a minute for a shard that is gone. To us, that would look like an entry that always times out.
        url.query_pairs_mut().append_pair("timeout", &format!("{}ms", endpoint.config.route.timeout.as_millis() / 2));
        let answer = endpoint.ask(Method::POST, &url, &[("content-type", NDJSON)], body)?;
        answer.check()?;
        let Bulk { items } = answer.json("OpenSearch")?;
        if items.len() != lines.items.len() {
            return Err(answer.failure(Cause::Unclear, " for another number of entries; check http_url"));
        }
        let is_there = |item: &&Item| matches!(item.create.status, 200 | 201 | 409);
        match items.iter().take_while(is_there).count() {
            0 => Err(refusal(&answer.place, &items[0].create)),
            count => Ok(count),
        }
    }
}

fn refusal(place: &str, Outcome { status, error }: &Outcome) -> Failure {
    let name = code(&error.name);
    let (cause, remedy) = match (status, name) {
        (429, "cluster_block_exception") => (Cause::Destination, "its disk is full"),
        (_, "cluster_block_exception") => (Cause::Destination, "lift the index's write block"),
        (_, "index_closed_exception") => (Cause::Destination, "open the index"),
        (404, _) | (_, "invalid_index_name_exception") => (Cause::Destination, "check the index in http_url"),
        (401 | 403, _) => (Cause::Destination, "let its user create documents in the index"),
        (429 | 503, _) => (Cause::Destination, "it is busy or has lost a shard, and is tried again"),
        (400, _) => (Cause::FirstRefused, "check that the index has the mappings of our template"),
        _ => (Cause::Unclear, "its own log should say why"),
    };
    Failure::new(cause, format!("{place} answered {status} {name} for the entry; {remedy}"))
}
