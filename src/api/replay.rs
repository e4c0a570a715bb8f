//! `audit_replay`. The call only writes an entry. The cursor moves in the transaction that seals it.

use audit_backends::Backend;
use audit_entry::event;

use super::access::{self, null_argument};
use crate::capture::{self, Event};
use crate::guard::refusal;
use crate::pg::{Call, Code, Datum, Error, Snapshot, sql_functions};
use crate::seal::{REPLAY, Replay};
use crate::store::{Cursors, Tables, head};
use crate::{lifecycle, settings};

sql_functions!(audit_replay);

fn audit_replay(call: &Call) -> Option<Datum> {
    access::require_superuser("move a backend's cursor");
    access::require_writable("audit_replay", false);
    let name = call.string(0).unwrap_or_else(|| null_argument("backend"));
    let from_seq = call.int(1).unwrap_or_else(|| null_argument("from_seq"));
    let invalid = |message: String| Error::new(Code::ERRCODE_INVALID_PARAMETER_VALUE, message);
    let Some(backend) = Backend::find(&name.trim().to_ascii_lowercase()) else {
        let names: Vec<_> = Backend::ALL.iter().map(Backend::name).collect();
        let (last, others) = names.split_last().expect("there are backends");
        invalid(format!("backend \"{name}\" has no cursor"))
            .hint(format!("Choose {} or {last}.", others.join(", ")))
            .raise();
    };
    let tables = Tables::get();
    lifecycle::begin(&tables);
    let next = head::load(&tables, &Snapshot::latest()).map_or(1, |head| head.seq + 1);
    if !(1..=next).contains(&from_seq) {
        invalid(format!("from_seq {from_seq} is out of range")).hint(format!("It must be from 1 to {next}.")).raise();
    }
    let cursors = Cursors::load(&tables);
    let cursor = cursors.iter().find(|cursor| cursor.is_current(backend));
    let skips = from_seq - 1 > cursor.map_or(0, |cursor| cursor.delivered_seq);
    if let Some(source) = settings::load().pins(backend.switch.name).filter(|_| skips) {
        let message = format!("the cursor of backend \"{}\" cannot be moved forward", backend.name());
        let reason = format!("The {} switches {} on.", source.as_str(), backend.switch.name);
        refusal::record(&[("error", &message), ("reason", &reason), ("detail", &reason)]);
        Error::new(Code::ERRCODE_INSUFFICIENT_PRIVILEGE, message).detail(reason).raise();
    }
    let extra_data = serde_json::to_vec(&Replay { backend: backend.name().into(), from_seq }).ok();
    let (model, action) = (event::MODEL.as_bytes(), Some(REPLAY.as_bytes()));
    capture::emit(Event { model, action, extra_data: extra_data.as_deref(), ..Event::default() });
    Some(Datum::null())
}
