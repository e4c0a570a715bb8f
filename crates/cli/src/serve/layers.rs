//! The middleware round every handler: the checks on a request, security headers, the session and rendering.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::Next;
use axum::response::{Html, IntoResponse, Response};
use minijinja::{AutoEscape, Environment, context};

use super::{Console, Page, Problem, SignedIn, format};

const HEADERS: [(&str, &str); 6] = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'self'; img-src 'self'; form-action 'self'; base-uri 'none'; \
         frame-ancestors 'none'",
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
    environment.add_filter("grouped", format::grouped);
    environment.add_filter("diff", |text: &str, other: &str| format::diff(text, other).to_vec());
    environment.add_function("link", format::link);
    let all =
        templates!["base", "parts", "problem", "sign-in", "log", "chart", "entry", "record", "rules", "rule", "health"];
    for (name, source) in all {
        environment.add_template(name, source).expect("the templates are part of the program");
    }
    environment
});

pub async fn guard(State(console): State<Arc<Console>>, request: Request, next: Next) -> Response {
    let mut response = match console.site.refusal(&request) {
        Some(refusal) => refusal.into_response(),
        // A query goes on after its browser hangs up. Running the request as a task keeps its connection counted.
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
pub async fn render(State(console): State<Arc<Console>>, mut request: Request, next: Next) -> Response {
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
        uncovered => session.as_ref().map(|session| session.uncovered.load(Relaxed)),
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
