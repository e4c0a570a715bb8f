//! `audit-trail`: what an auditor runs outside the database. This file reads the command line and picks the job.

use std::process::ExitCode;

use clap::Parser;

mod db;
mod keys;
mod metrics;
mod serve;
mod text;
pub mod verify;

/// The exit status when a job could not be done at all. It is also clap's for a bad command line.
const FAILED: u8 = 2;

/// Checks the trail that the PostgreSQL extension audit writes
#[derive(Parser)]
#[command(name = "audit-trail", version)]
enum Command {
    /// Makes an Ed25519 key pair for signed checkpoints
    Keygen(keys::Args),
    /// Prints or serves Prometheus metrics: delivery, coverage and the last verification
    Metrics(metrics::Args),
    /// Serves the web console, where people read the log and manage rules
    Serve(serve::Args),
    /// Checks that no entry in the files or a bucket was changed, removed, inserted or reordered
    Verify(Box<verify::Args>),
}

pub fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Keygen(args) => keys::run(&args),
        Command::Metrics(args) => metrics::run(args),
        Command::Serve(args) => serve::run(&args),
        Command::Verify(args) => verify::run(&args),
    };
    outcome.unwrap_or_else(|error| {
        text::complain(&error);
        ExitCode::from(FAILED)
    })
}
