//! Pages and errors. A handler names a template and its values; `layers::render` adds the session and renders it.

use std::fmt::Display;

use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use minijinja::{Value, context};
use serde::Serialize;
use tokio_postgres::error::SqlState;

#[derive(Clone)]
pub struct Page {
    pub status: StatusCode,
    pub template: &'static str,
    pub values: Value,
}

impl Page {
    pub fn new(template: &'static str, values: Value) -> Self {
        Self { status: StatusCode::OK, template, values }
    }

    /// Shows a problem at the top of the page, so that the form which caused it can be corrected.
    pub fn with(self, problem: Problem) -> Self {
        Self { status: problem.status, values: context! { problem, ..self.values }, ..self }
    }
}

impl IntoResponse for Page {
    fn into_response(self) -> Response {
        (self.status, axum::Extension(self)).into_response()
    }
}

/// What went wrong, and what to do next.
#[derive(Serialize)]
pub struct Problem {
    #[serde(skip)]
    pub status: StatusCode,
    pub title: String,
    detail: Option<String>,
    hint: String,
}

impl Problem {
    pub fn new(status: StatusCode, title: impl Into<String>, hint: impl Into<String>) -> Self {
        Self { status, title: title.into(), detail: None, hint: hint.into() }
    }

    pub fn not_found(title: impl Into<String>, hint: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, title, hint)
    }

    pub fn internal(cause: impl Display) -> Self {
        eprintln!("audit-trail: {}", crate::text::printable(&format!("{cause:#}")));
        let hint = "Try again. The console's own output has the reason.";
        Self::new(StatusCode::INTERNAL_SERVER_ERROR, "The console could not finish this", hint)
    }
}

impl From<tokio_postgres::Error> for Problem {
    fn from(error: tokio_postgres::Error) -> Self {
        let Some(server) = error.as_db_error() else { return Self::internal(anyhow::Error::from(error)) };
        let (status, hint) = match *server.code() {
            SqlState::INSUFFICIENT_PRIVILEGE => {
                (StatusCode::FORBIDDEN, "Ask the database's administrator for the grant.")
            }
            SqlState::QUERY_CANCELED => (StatusCode::SERVICE_UNAVAILABLE, "Narrow the search, for instance by time."),
            SqlState::LOCK_NOT_AVAILABLE => {
                (StatusCode::SERVICE_UNAVAILABLE, "The table is in use. Try again shortly.")
            }
            SqlState::READ_ONLY_SQL_TRANSACTION => (StatusCode::CONFLICT, "Make the change on the primary server."),
            _ if matches!(server.code().code().get(..2), Some("0A" | "22" | "42" | "55" | "P0")) => {
                (StatusCode::BAD_REQUEST, "Correct it and try again.")
            }
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "Try again. The database's log may say more."),
        };
        let problem = Self::new(status, server.message(), server.hint().unwrap_or(hint));
        Self { detail: server.detail().map(Into::into), ..problem }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        Page::new("problem", context! {}).with(self).into_response()
    }
}
