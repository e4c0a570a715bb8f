//! `audit_replay`. The call only writes an entry. The cursor moves in the transaction that seals it.

use audit_entry::event;
use audit_settings::Backend;

use crate::capture::{self, Event};
use crate::manage::{self, null_argument};
use crate::permit;
use crate::pg::call::sql_function;
use crate::pg::transaction::Snapshot;
use crate::pg::{Code, Datum, Error, spi};
use crate::seal::{REPLAY, Replay};
use crate::settings;
use crate::trail::cursor::{Cursor, Cursors};
use crate::trail::head::Head;
use crate::trail::{self, Tables};

pub fn apply(cursors: &mut Vec<Cursor>, backend: Backend, from_seq: i64) {
    let is_its = |cursor: &Cursor| cursor.backend == backend.name() && cursor.retired_at.is_none();
    let at = cursors.iter().position(is_its).unwrap_or_else(|| {
        cursors.push(Cursor { backend: backend.name().into(), until_seq: Some(0), ..Cursor::default() });
        cursors.len() - 1
    });
    let cursor = &mut cursors[at];
    if from_seq - 1 > cursor.delivered_seq {
        let sql = "UPDATE audit.entry SET transient = false WHERE transient AND seq > $1::bigint AND seq < $2::bigint";
        permit::hold(|| spi::query(sql, &[&cursor.delivered_seq.to_string(), &from_seq.to_string()]));
    }
    cursor.again |= from_seq <= cursor.delivered_seq;
    cursor.delivered_seq = from_seq - 1;
    // One that is off stays idle until it is switched on.
    cursor.until_seq = cursor.until_seq.map(|_| 0);
}

sql_function! {
    fn audit_replay(call) {
        manage::require_superuser("move a backend's cursor");
        manage::require_writable("audit_replay", false);
        let name = call.string(0).unwrap_or_else(|| null_argument("backend"));
        let from_seq = call.int(1).unwrap_or_else(|| null_argument("from_seq"));
        let invalid = |message: String| Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message);
        let Some(backend) = Backend::find(&name.trim().to_ascii_lowercase()) else {
            invalid(format!("backend \"{name}\" has no cursor")).hint("Choose file, syslog or http.").raise();
        };
        let tables = Tables::get();
        trail::begin(&tables);
        let next = Head::load(&tables, &Snapshot::latest(), None).map_or(1, |head| head.seq + 1);
        if !(1..=next).contains(&from_seq) {
            invalid(format!("from_seq {from_seq} is out of range")).hint(format!("It must be from 1 to {next}.")).raise();
        }
        let cursors = Cursors::load(&tables);
        let cursor = cursors.iter().find(|cursor| cursor.backend == backend.name() && cursor.retired_at.is_none());
        let skips = from_seq - 1 > cursor.map_or(0, |cursor| cursor.delivered_seq);
        if let Some(source) = settings::load().pins(backend).filter(|_| skips) {
            let message = format!("the cursor of backend \"{}\" cannot be moved forward", backend.name());
            let reason = format!("The {} switches {} on.", source.as_str(), backend.switch());
            let extra_data = serde_json::json!({"error": message, "reason": reason, "detail": reason});
            super::report_refusal(&extra_data.to_string());
            Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).detail(reason).raise();
        }
        let extra_data = serde_json::to_vec(&Replay { backend: backend.name().into(), from_seq }).ok();
        let (model, action) = (event::MODEL.as_bytes(), Some(REPLAY.as_bytes()));
        capture::emit(Event { model, action, extra_data: extra_data.as_deref(), ..Event::default() });
        Some(Datum::null())
    }
}
