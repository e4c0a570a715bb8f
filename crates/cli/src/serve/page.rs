//! Pages and errors. A handler names a template and its values; `frame` adds the session and renders it.

use std::fmt::Display;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use minijinja::{AutoEscape, Environment, Value, context};
use serde::Serialize;
use tokio_postgres::error::SqlState;

use super::session::SignedIn;
use super::{Console, format};

macro_rules! templates {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("templates/", $name, ".html")))),*] };
}

static TEMPLATES: LazyLock<Environment> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_auto_escape_callback(|_| AutoEscape::Html);
    environment.set_trim_blocks(true);
    environment.set_lstrip_blocks(true);
    format::register(&mut environment);
    let all =
        templates!["base", "parts", "problem", "sign-in", "log", "chart", "entry", "record", "rules", "rule", "health"];
    for (name, source) in all {
        environment.add_template(name, source).expect("the templates are part of the program");
    }
    environment
});

#[derive(Clone)]
pub struct Page {
    status: StatusCode,
    template: &'static str,
    values: Value,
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
    status: StatusCode,
    title: String,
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
        let Some(said) = error.as_db_error() else { return Self::internal(anyhow::Error::from(error)) };
        let (status, hint) = match *said.code() {
            SqlState::INSUFFICIENT_PRIVILEGE => {
                (StatusCode::FORBIDDEN, "Ask the database's administrator for the grant.")
            }
            SqlState::QUERY_CANCELED => (StatusCode::SERVICE_UNAVAILABLE, "Narrow the search, for instance by time."),
            SqlState::LOCK_NOT_AVAILABLE => {
                (StatusCode::SERVICE_UNAVAILABLE, "The table is in use. Try again shortly.")
            }
            SqlState::READ_ONLY_SQL_TRANSACTION => (StatusCode::CONFLICT, "Make the change on the primary server."),
            _ if matches!(said.code().code().get(..2), Some("0A" | "22" | "42" | "55" | "P0")) => {
                (StatusCode::BAD_REQUEST, "Correct it and try again.")
            }
            _ => (StatusCode::INTERNAL_SERVER_ERROR, "Try again. The database's log may say more."),
        };
        Self { detail: said.detail().map(Into::into), ..Self::new(status, said.message(), said.hint().unwrap_or(hint)) }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        Page::new("problem", context! {}).with(self).into_response()
    }
}

/// Gives the request its session, and renders the `Page` that comes back.
pub async fn frame(State(console): State<Arc<Console>>, mut request: Request, next: Next) -> Response {
    let session = console.site.session_id(request.headers()).and_then(|id| console.sessions.resume(id, Instant::now()));
    if let Some(session) = &session {
        request.extensions_mut().insert(SignedIn(session.clone()));
    }
    let mut response = next.run(request).await;
    let Some(page) = response.extensions_mut().remove::<Page>() else { return response };
    let values = context! {
        database => console.server.database(),
        role => session.as_ref().map(|session| &session.login.role),
        token => session.as_ref().map(|session| &session.form_token),
        ..page.values
    };
    match TEMPLATES.get_template(page.template).and_then(|template| template.render(values)) {
        Ok(html) => (page.status, Html(html)).into_response(),
        Err(error) => {
            let problem = Problem::internal(error);
            (problem.status, problem.title).into_response()
        }
    }
}
