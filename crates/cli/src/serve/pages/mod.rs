//! The console's addresses, with a file for each page.

use std::sync::Arc;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::{get, post};

use super::{Console, Problem};

mod entry;
mod export;
mod filter;
mod health;
mod log;
mod rules;
mod sign_in;

pub fn router() -> Router<Arc<Console>> {
    Router::new()
        .route("/", get(log::list))
        .route("/export.csv", get(|console, user, fields| export::download(&export::CSV, console, user, fields)))
        .route("/export.jsonl", get(|console, user, fields| export::download(&export::JSONL, console, user, fields)))
        .route("/entry", get(entry::show))
        .route("/record", get(log::timeline))
        .route("/rules", get(rules::list).post(rules::switch))
        .route("/rule", get(rules::edit).post(rules::save))
        .route("/health", get(health::show).post(health::verify))
        .route("/sign-in", get(sign_in::form).post(sign_in::begin))
        .route("/sign-out", post(sign_in::end))
        .route("/style.css", get(([(CONTENT_TYPE, "text/css")], include_str!("../assets/style.css"))))
        .route("/icon.svg", get(([(CONTENT_TYPE, "image/svg+xml")], include_str!("../assets/icon.svg"))))
        .fallback(async || Problem::not_found("There is no such page", "Check the address, or start from the log."))
}
