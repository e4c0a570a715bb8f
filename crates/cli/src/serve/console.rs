//! What all requests share.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};

use super::gate::Site;
use super::{Db, Pool, Server, Sessions, SignedIn};

pub struct Console {
    pub server: Server,
    pub sessions: Sessions,
    pub site: Site,
}

impl FromRequestParts<Arc<Console>> for Db {
    type Rejection = Response;

    async fn from_request_parts(parts: &mut Parts, console: &Arc<Console>) -> Result<Self, Response> {
        let SignedIn(session) =
            SignedIn::from_request_parts(parts, console).await.map_err(IntoResponse::into_response)?;
        let db = console.server.connect(&session.login, Pool::Page).await.map_err(IntoResponse::into_response)?;
        session.uncovered.store(db.coverage().await.map_err(IntoResponse::into_response)?.len() as i64, Relaxed);
        Ok(db)
    }
}
