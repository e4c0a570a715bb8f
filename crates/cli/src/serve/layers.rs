//! What every request passes on its way to a handler and back.

use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use minijinja::{AutoEscape, Environment, context};

use super::console::Console;
use super::format;
use super::page::{Page, Problem};
use super::session::SignedIn;

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; frame-ancestors 'none'",
    ),
    ("x-content-type-options", "nosniff"),
    ("referrer-policy", "same-origin"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("cache-control", "no-store"),
];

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

pub async fn admit(State(console): State<Arc<Console>>, request: Request, next: Next) -> Response {
    let mut response = match console.site.refusal(&request) {
        Some(refusal) => refusal.into_response(),
        // A query goes on when the browser gives up, so its request must too: that keeps its connection counted.
        None => {
            tokio::spawn(next.run(request)).await.unwrap_or_else(|_| StatusCode::INTERNAL_SERVER_ERROR.into_response())
        }
    };
    for (name, value) in HEADERS {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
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
