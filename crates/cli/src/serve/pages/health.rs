//! Coverage, backends, settings, and a check of the chain.

use std::sync::Arc;

use axum::extract::State;
use minijinja::{Value, context};

use crate::serve::{Console, Db, Form, Page, Pool, Problem, SignedIn};

pub async fn show(db: Db) -> Result<Page, Problem> {
    page(&db, context! { form => context! {} }).await
}

pub async fn verify(console: State<Arc<Console>>, user: SignedIn, Form(form): Form) -> Result<Page, Problem> {
    let db = console.server.connect(&user.0.login, Pool::Long).await?;
    let verdict = async {
        let (from, to) = (form.number::<i64>("from")?, form.number::<i64>("to")?);
        db.row(&format!("SELECT * FROM {}.audit_verify($1, $2)", db.schema), &[&from, &to]).await
    };
    match verdict.await {
        Ok(verdict) => page(&db, context! { verdict, form => form.to_value() }).await,
        Err(problem) => Ok(page(&db, context! { form => form.to_value() }).await?.with(problem)),
    }
}

async fn page(db: &Db, values: Value) -> Result<Page, Problem> {
    let backends = "SELECT backend, enabled, delivered_seq, backlog, last_error,
        to_char(last_success, 'YYYY-MM-DD HH24:MI:SS') AS last_success FROM audit.status";
    let values = context! {
        zone => db.zone,
        coverage => db.coverage().await?,
        backends => db.rows(backends, &[]).await?,
        settings => db.rows("SELECT * FROM audit.read_settings()", &[]).await?,
        kept => db.row("SELECT min(seq) AS first, max(seq) AS last FROM audit.sealed", &[]).await?,
        ..values
    };
    Ok(Page::new("health", values))
}
