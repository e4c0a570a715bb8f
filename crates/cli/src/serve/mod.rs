//! `audit-trail serve`: the web console.
//!
//! The console has no role and no rights of its own. Each request connects as the role that signed in, so the database
//! decides what it may see and do, and a changed password or a revoked grant counts from the next request.
//!
//! A request passes `layers::guard` (host, origin, headers), `layers::render` (session, rendering) and one of `pages`.
//! Row values travel as text from the database to the page: no number is ever parsed.

use std::io::Write;
use std::net::SocketAddr;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Context, Result};
use axum::http::Uri;
use axum::middleware::from_fn_with_state;
use tokio::net::TcpListener;

use self::console::Console;
use self::database::{Db, Login, Parameters, Pool, Server};
use self::fields::{Fields, link};
use self::page::{Page, Problem};
use self::session::{Form, Sessions, SignedIn};

mod console;
mod database;
mod fields;
mod format;
mod gate;
mod layers;
mod page;
mod pages;
mod session;

#[derive(clap::Args)]
pub struct Args {
    /// The database, as a URL or key=value pairs, with no password: people sign in as their own role
    #[arg(long, value_name = "URL")]
    dsn: String,
    /// The address and port to listen on
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:8432")]
    listen: SocketAddr,
    /// Where a proxy in front serves the console, such as https://audit.example.org
    #[arg(long, value_name = "URL", value_parser = gate::parse_public_url)]
    public_url: Option<Uri>,
    /// Admits roles that the server lets in with no password; whoever reaches the console can then be any of them
    #[arg(long)]
    allow_passwordless: bool,
}

pub fn run(args: &Args) -> Result<ExitCode> {
    let server = Server::new(&args.dsn, args.allow_passwordless)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async {
        let listener = TcpListener::bind(args.listen)
            .await
            .with_context(|| format!("cannot listen on {}; choose another address with --listen", args.listen))?;
        let address = listener.local_addr()?;
        let site = gate::Site::new(address.port(), args.public_url.clone());
        if !address.ip().is_loopback() && !site.is_https() {
            eprintln!(
                "audit-trail: passwords reach {address} unencrypted; put an HTTPS proxy in front, with --public-url"
            );
        }
        writeln!(std::io::stdout(), "The console for {} is at http://{address}/", server.dsn)?;

        let console = Arc::new(Console { server, sessions: Sessions::default(), site });
        let router = pages::router()
            .layer(from_fn_with_state(console.clone(), layers::render))
            .layer(from_fn_with_state(console.clone(), layers::guard))
            .with_state(console);
        axum::serve(listener, router).await?;
        Ok(ExitCode::SUCCESS)
    })
}
