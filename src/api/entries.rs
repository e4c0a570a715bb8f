//! The functions that read sealed entries.

use audit_entry::{Digests, event};
use audit_store::index::{Filter, Name};
use audit_store::verify::{Check, Event};
use audit_store::{Encoding, Origin, Stored, Utf8};

use super::access;
use crate::pg::{Call, Datum, Snapshot, error, process, spi, sql_functions, transaction};
use crate::store::entry::Database;
use crate::store::sealed::{IfDamaged, scan};
use crate::store::segment::Scan;
use crate::store::{Presence, Tables, head};
use crate::{permit, shmem};

sql_functions!(audit_last_verification, audit_verify, audit_lines, audit_digests, audit_record_key);

const MAX_BYTES_A_CALL: usize = 16 << 20;

/// The events that explain why an entry is absent or erased, where they are rows or not yet sealed.
const REMOVALS: &str = "
    SELECT json_agg(json_build_array(seq, action, extra_data)) FROM (
        SELECT seq, action, extra_data::text FROM ONLY audit.entry
        WHERE run IS NOT NULL AND coalesce(method, action) IN ('purge', 'erase', 'config') AND model = 'audit'
        UNION ALL
        SELECT 9223372036854775807, action, split_part(line, E'\\t', 7)
        FROM ONLY audit.pending, string_to_table(entries, E'\\n') line
        WHERE model = 'audit' AND action IN ('purge', 'erase')
    ) events WHERE action IS NOT NULL AND extra_data IS NOT NULL";

fn removals(tables: &Tables, snapshot: &Snapshot) -> Vec<Event> {
    let events = permit::hold(|| spi::read(REMOVALS, &[])).unwrap_or_default();
    let (mut events, mut filter): (Vec<_>, _) =
        (serde_json::from_str(&events).unwrap_or_default(), Filter::new(Filter::ALL));
    filter.any_name(Name::Kind, [event::PURGE, event::ERASE, event::CONFIG].map(Into::into).into());
    let event = |Stored { origin, columns, .. }: Stored| {
        let text = |text: Option<&[u8]>| {
            Some(Utf8::text(text.filter(|_| origin.model == event::MODEL.as_bytes())?).into_owned())
        };
        Some((columns.seq, text(origin.action)?, text(columns.change.extra_data)?))
    };
    let mut segments = Scan::new(tables, filter.clone(), false);
    for segment in std::iter::from_fn(|| segments.next(snapshot)).filter_map(|found| found.segment) {
        events.extend(filter.places(&segment).into_iter().filter_map(|at| segment.peek(at, event)));
    }
    events
}

/// How many entries are sound, and the first damage. It all happens in one snapshot.
fn verify(tables: &Tables, (from, to): (i64, i64)) -> (i64, Option<(i64, String)>) {
    let (snapshot, mut damaged) = (Snapshot::active(), None);
    let Some(head) = head::load(tables, &snapshot) else {
        let mut has_entries = false;
        scan(tables, "", Filter::ALL, &snapshot, IfDamaged::Fail, |_| std::mem::replace(&mut has_entries, true));
        let has_begun = has_entries || tables.presence() != Presence::Absent;
        return (0, has_begun.then(|| (1, "removed: the chain's head is missing".into())));
    };
    let chain = head.chain.clone();
    let (mut check, mut outcome) = (Check::new(head, removals(tables, &snapshot), from), Ok(()));
    scan(tables, &chain, (from, to), &snapshot, IfDamaged::Stop(&mut damaged), |stored| {
        outcome = check.entry::<Database>(stored);
        outcome.is_ok()
    });
    let end = damaged.as_ref().map_or(to, |found| found.seqs.0.saturating_sub(1));
    let damage = outcome.and_then(|()| check.finish(end)).err().map(|(seq, problem)| (seq, problem.into()));
    let in_segment = damaged.map(|found| {
        let (first, last) = found.seqs;
        let what = if found.is_indexed_wrongly {
            "has a wrong index, which could hide them from a search"
        } else {
            "is damaged"
        };
        (first, format!("edited: the segment that holds entries {first} to {last} {what}"))
    });
    (check.entries, damage.or(in_segment))
}

fn audit_verify(call: &Call) -> Option<Datum> {
    access::require_role(access::READER, "audit_verify");
    let range = (call.int(0).unwrap_or(i64::MIN), call.int(1).unwrap_or(i64::MAX));
    if range.0 > range.1 {
        error!(ERRCODE_INVALID_PARAMETER_VALUE, "from_seq must not be greater than to_seq").raise();
    }
    let (entries, damage) = verify(&Tables::get(), range);
    // Damage in a part is damage, but a part that is whole says nothing of the rest.
    if let Some(signals) = shmem::signals().filter(|_| damage.is_some() || range == (i64::MIN, i64::MAX)) {
        signals.verdicts.note(process::database().to_u32(), transaction::start_time(), damage.is_none());
    }
    let (seq, problem) = damage.as_ref().map(|(seq, problem)| (*seq, problem.as_bytes())).unzip();
    call.rows()(&[damage.is_none().into(), entries.into(), seq.into(), problem.into()]);
    None
}

fn audit_last_verification(call: &Call) -> Option<Datum> {
    let mut put = call.rows();
    let (time, is_whole) = shmem::signals()?.verdicts.get(process::database().to_u32())?;
    put(&[time.into(), is_whole.into()]);
    None
}

fn audit_lines(call: &Call) -> Option<Datum> {
    let (tables, snapshot, mut put) = (Tables::get(), Snapshot::active(), call.rows());
    let head = head::load(&tables, &snapshot)?;
    let (mut rows_left, mut bytes, mut line) = (call.int(2).filter(|&rows| rows > 0)?, 0, Vec::new());
    scan(&tables, &head.chain, (call.int(0)?, call.int(1)?), &snapshot, IfDamaged::Fail, |stored| {
        line.clear();
        stored.write_line::<Database>(&mut line);
        put(&[stored.columns.seq.into(), line[..].into()]);
        (rows_left, bytes) = (rows_left - 1, bytes + line.len());
        rows_left > 0 && bytes < MAX_BYTES_A_CALL
    });
    None
}

fn audit_digests(call: &Call) -> Option<Datum> {
    let (seq, mut put) = (call.int(0)?, call.rows());
    scan(&Tables::get(), "", (seq, seq), &Snapshot::active(), IfDamaged::Fail, |stored| {
        let Digests { key, values } = stored.with_entry::<Database, _>(|entry| entry.body.digests());
        put(&[&key, &values].map(|digest| digest.as_ref().map(|digest| &digest[..]).into()));
        false
    });
    None
}

fn audit_record_key(call: &Call) -> Option<Datum> {
    let origin = Origin { table_id: call.int(0), ..Origin::default() };
    origin.record::<Database>(call.bytes(1).as_deref()).map(Into::into)
}
