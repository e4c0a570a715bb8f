//! Signing in and out.

use std::sync::Arc;
use std::time::Instant;

use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::SET_COOKIE;
use axum::response::{IntoResponse, Redirect, Response};
use minijinja::context;

use crate::serve::{Console, Fields, Form, Login, Page, Problem, SignedIn};

/// PostgreSQL truncates a longer name, which would let one role sign in under many names.
const LONGEST_ROLE: usize = 63;

pub async fn form(fields: Fields) -> Page {
    Page::new("sign-in", context! { next => fields.get("next"), name => fields.get("role") })
}

pub async fn begin(State(console): State<Arc<Console>>, request: Request) -> Result<Response, Problem> {
    let former = request.extensions().get::<SignedIn>().cloned();
    let fields = Fields::of_body(request).await?;
    let field = |name| fields.get(name).unwrap_or_default();
    let login = Login { role: field("role").trim().into(), password: field("password").into() };
    let admitted = if (1..=LONGEST_ROLE).contains(&login.role.len()) && !login.role.contains('\0') {
        console.server.admit(&login).await
    } else {
        Err(Problem::new(StatusCode::BAD_REQUEST, "That is not a role's name", "Give the name of your database role."))
    };
    if let Err(problem) = admitted {
        return Ok(form(fields).await.with(problem).into_response());
    }
    if let Some(SignedIn(former)) = former {
        console.sessions.end(&former.id);
    }
    let session = console.sessions.begin(login, Instant::now()).map_err(Problem::internal)?;
    let next = fields.get("next").filter(|next| is_own_page(next)).unwrap_or("/");
    Ok(([(SET_COOKIE, console.site.cookie(Some(&session.id)))], Redirect::to(next)).into_response())
}

pub async fn end(State(console): State<Arc<Console>>, SignedIn(session): SignedIn, _: Form) -> impl IntoResponse {
    console.sessions.end(&session.id);
    ([(SET_COOKIE, console.site.cookie(None))], Redirect::to("/sign-in"))
}

/// To a browser, `//host` and `/\host` are other sites.
fn is_own_page(address: &str) -> bool {
    address.starts_with('/')
        && !address[1..].starts_with(['/', '\\'])
        && address.bytes().all(|byte| byte.is_ascii_graphic())
}
