//! Refuses a forbidden attempt, and records it although its transaction is about to abort.

use audit_worker::notices::Notice;

use crate::capture::Writer;
use crate::permit;
use crate::pg::{Code, Error, catalog, database, process, text};
use crate::shmem::signals;
use crate::store::{Tables, has_trail};

/// An entry in the caller's name, for the worker to seal.
pub fn notice(is_refusal: bool, extra_data: &[(&str, &str)]) -> Notice {
    let author = Writer::of(permit::caller()).author.map(|name| text::to_utf8(name).into_owned());
    Notice::new(is_refusal, author, extra_data)
}

fn post(extra_data: &[(&str, &str)], databases: Vec<u32>) {
    if let Some(signals) = signals().filter(|_| !process::is_standby()) {
        let reached = signals.notices.post_refusal(notice(true, extra_data), databases);
        reached.into_iter().for_each(|database| signals.wake(database.into()));
    }
}

/// Has a `refused` entry written. A database with no trail and no rule records nothing.
pub fn record(extra_data: &[(&str, &str)]) {
    if has_trail() || Tables::find().is_some_and(|tables| tables.has_rules()) {
        post(extra_data, vec![process::database().to_u32()]);
    }
}

pub fn refuse(message: &str, detail: &str, hint: &str) -> ! {
    record(&[("error", message), ("reason", detail)]);
    Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).detail(detail).hint(hint).raise()
}

/// For an attempt on the whole server. From a database with no trail, the entry goes to all other databases.
pub fn refuse_for_server(message: &str, detail: &str, hint: &str) -> ! {
    if !has_trail() {
        let name = catalog::database_name(process::database()).unwrap_or_default();
        let all = database::all().into_iter().filter(|it| it.allows_connections).map(|it| it.oid.to_u32());
        post(&[("error", message), ("reason", detail), ("from_database", &text::to_utf8(&name))], all.collect());
    }
    refuse(message, detail, hint)
}
