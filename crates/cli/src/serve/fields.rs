//! Parses query strings and forms, and builds links.

use std::convert::Infallible;
use std::str::FromStr;

use axum::extract::{FromRequestParts, Request};
use axum::http::StatusCode;
use axum::http::request::Parts;
use minijinja::Value;

use super::page::Problem;

/// Room for a rule on a table with 1600 columns of the longest names.
const LARGEST_FORM: usize = 1 << 20;

/// Names and values in order. An empty value counts as absent, since that is how a browser sends an unused field.
pub struct Fields(Vec<(String, String)>);

impl Fields {
    fn parse(encoded: &[u8]) -> Self {
        Self(form_urlencoded::parse(encoded).into_owned().filter(|(_, value)| !value.is_empty()).collect())
    }

    /// A form's fields, with no check of its token.
    pub async fn of_body(request: Request) -> Result<Self, Problem> {
        let body = axum::body::to_bytes(request.into_body(), LARGEST_FORM).await;
        let too_large =
            |_| Problem::new(StatusCode::PAYLOAD_TOO_LARGE, "The form is too large", "Send less than 1 MB.");
        Ok(Self::parse(&body.map_err(too_large)?))
    }

    pub fn all(&self, name: &str) -> Vec<&str> {
        self.0.iter().filter(|(key, _)| key == name).map(|(_, value)| value.as_str()).collect()
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.all(name).first().copied()
    }

    pub fn has(&self, name: &str) -> bool {
        self.get(name).is_some()
    }

    pub fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, Problem> {
        let unreadable = |text| {
            let title = format!("\"{text}\" is not a number that \"{name}\" can be");
            Problem::new(StatusCode::BAD_REQUEST, title, "Correct it, or leave it out.")
        };
        self.get(name).map(|text| text.trim().parse().map_err(|_| unreadable(text))).transpose()
    }

    /// Those of `names` that are present, for a link that keeps them.
    pub fn only<'a>(&'a self, names: &'a [&'a str]) -> impl Iterator<Item = (&'a str, &'a str)> {
        names.iter().filter_map(|name| Some((*name, self.get(name)?)))
    }

    /// Each name's first value, for filling a form in again.
    pub fn to_value(&self) -> Value {
        self.0.iter().rev().cloned().collect()
    }
}

impl<S: Sync> FromRequestParts<S> for Fields {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        Ok(Self::parse(parts.uri.query().unwrap_or_default().as_bytes()))
    }
}

/// A path with a query string of the pairs that have a value.
pub fn link<'a>(path: &str, pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let pairs = pairs.into_iter().filter(|(_, value)| !value.is_empty());
    let query = form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish();
    if query.is_empty() { path.into() } else { format!("{path}?{query}") }
}
