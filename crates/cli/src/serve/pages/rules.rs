//! The list of rules, and the form that adds or changes one.

use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect, Response};
use minijinja::{Value, context};

use crate::serve::{Db, Fields, Form, Page, Problem, link};

const ACTIONS: [&str; 10] =
    ["enroll", "pause", "unpause", "exit", "approve", "reject", "submit", "upload", "download", "preview"];

/// A table's columns and its rule, as the form shows them. `version` changes whenever either does.
const RULE: &str = include_str!("../queries/rule.sql");

pub async fn list(db: Db, fields: Fields) -> Result<Page, Problem> {
    let rules = db.rows("SELECT *, tbl::oid::bigint AS oid FROM audit.rules ORDER BY model", &[]).await?;
    let unaudited = if db.manages { db.rows(include_str!("../queries/unaudited.sql"), &[]).await? } else { Vec::new() };
    Ok(Page::new("rules", context! { rules, unaudited, manages => db.manages, done => fields.get("done") }))
}

pub async fn edit(db: Db, fields: Fields) -> Result<Page, Problem> {
    Ok(form_page(&db, read(&db, table(&fields)?).await?))
}

pub async fn save(db: Db, Form(form): Form) -> Result<Response, Problem> {
    let table = table(&form)?;
    let current = read(&db, table).await?;
    // Saving replaces the whole rule, so an old form could unmask a column that it never showed.
    if current.get_attr("version").unwrap_or_default().as_str() != form.get("version") {
        let title = "The rule or its table has changed since you opened this form";
        let hint = "Nothing was saved. This is the rule now: edit it again.";
        return Ok(form_page(&db, current).with(Problem::new(StatusCode::CONFLICT, title, hint)).into_response());
    }
    Ok(match replace(&db, table, &form).await {
        Ok(()) => done("save").into_response(),
        Err(problem) => {
            let as_sent = context! {
                operations => form.all("operation"),
                tracked => form.all("track"),
                mask => form.all("mask"),
                actions => form.all("action"),
                later_columns => form.has("later_columns"),
                post_to_chatter => form.has("post_to_chatter"),
                ..current
            };
            form_page(&db, as_sent).with(problem).into_response()
        }
    })
}

/// Enables, disables or removes a rule.
pub async fn switch(db: Db, Form(form): Form) -> Result<Redirect, Problem> {
    let Some(verb @ ("enable" | "disable" | "remove")) = form.get("do") else {
        let hint = "Use a button on the rule's page.";
        return Err(Problem::new(StatusCode::BAD_REQUEST, "The form asks for nothing", hint));
    };
    let call = format!("SELECT {}.audit_{verb}_rule($1::oid::regclass)", db.schema);
    db.client.execute(&call, &[&table(&form)?]).await?;
    Ok(done(verb))
}

async fn replace(db: &Db, table: u32, form: &Fields) -> Result<(), Problem> {
    let (operations, tracked) = (form.all("operation"), form.all("track"));
    let (fields, exclude) = if form.has("later_columns") {
        (Vec::new(), form.all("column").into_iter().filter(|column| !tracked.contains(column)).collect())
    } else if tracked.is_empty() {
        // An empty list of fields would mean every column.
        return Err(Problem::new(StatusCode::BAD_REQUEST, "No column is tracked", "Tick at least one column."));
    } else {
        (tracked, Vec::new())
    };
    let [create, write, unlink] = ["create", "write", "unlink"].map(|name| operations.contains(&name));
    let actions = Some(form.all("action")).filter(|chosen| *chosen != ACTIONS);
    let [fields, exclude, mask] =
        [fields, exclude, form.all("mask")].map(|list| Some(list).filter(|list| !list.is_empty()));
    let call = format!("SELECT {}.audit_add_rule($1::oid::regclass, $2, $3, $4, $5, $6, $7, $8, $9)", db.schema);
    let chatter = form.has("post_to_chatter");
    db.client.execute(&call, &[&table, &create, &write, &unlink, &fields, &exclude, &mask, &actions, &chatter]).await?;
    Ok(())
}

fn form_page(db: &Db, rule: Value) -> Page {
    Page::new("rule", context! { rule, all_actions => ACTIONS, manages => db.manages })
}

fn done(verb: &str) -> Redirect {
    Redirect::to(&link("/rules", [("done", verb)]))
}

fn table(fields: &Fields) -> Result<u32, Problem> {
    fields.number("oid")?.ok_or_else(no_table)
}

async fn read(db: &Db, table: u32) -> Result<Value, Problem> {
    db.row(RULE, &[&table, &ACTIONS.as_slice()]).await?.ok_or_else(no_table)
}

fn no_table() -> Problem {
    Problem::not_found("There is no such table", "It may have been dropped. Choose one on the page of rules.")
}
