//! The functions that read sealed entries.

use audit_entry::Digests;
use audit_store::Origin;
use audit_store::verify::{Check, Damage};

use super::access;
use crate::permit;
use crate::pg::{Call, Datum, Snapshot, error, spi, sql_functions};
use crate::store::entry::{Database, scan};
use crate::store::{Presence, Tables, head};

sql_functions!(audit_verify, audit_lines, audit_digests, audit_record_key);

const MAX_BYTES_A_CALL: usize = 16 << 20;

/// The events that explain why an entry is absent or erased, also those that are not yet sealed.
const REMOVALS: &str = "
    SELECT json_agg(json_build_array(seq, action, extra_data)) FROM (
        SELECT seq, action, extra_data::text FROM ONLY audit.entry
        WHERE run IS NOT NULL AND coalesce(method, action) IN ('purge', 'erase', 'config') AND model = 'audit'
        UNION ALL
        SELECT 9223372036854775807, action, split_part(line, E'\\t', 7)
        FROM ONLY audit.pending, string_to_table(entries, E'\\n') line WHERE model = 'audit' AND action IN ('purge', 'erase')
    ) events WHERE action IS NOT NULL AND extra_data IS NOT NULL";

/// How many entries are sound, and the first damage. It all happens in one snapshot.
fn verify(tables: &Tables, (from, to): (i64, i64)) -> (i64, Option<Damage>) {
    let snapshot = Snapshot::active();
    let Some(head) = head::load(tables, &snapshot) else {
        let mut has_entries = false;
        scan(tables, "", (i64::MIN, i64::MAX), &snapshot, |_| std::mem::replace(&mut has_entries, true));
        let has_begun = has_entries || tables.presence() != Presence::Absent;
        return (0, has_begun.then_some((1, "removed: the chain's head is missing")));
    };
    let (events, chain) = (permit::hold(|| spi::read(REMOVALS, &[])).unwrap_or_default(), head.chain.clone());
    let (mut check, mut outcome) = (Check::new(head, &events, from), Ok(()));
    scan(tables, &chain, (from, to), &snapshot, |stored| {
        outcome = check.entry::<Database>(stored);
        outcome.is_ok()
    });
    (check.entries, outcome.and_then(|()| check.finish(to)).err())
}

fn audit_verify(call: &Call) -> Option<Datum> {
    access::require_role(access::READER, "audit_verify");
    let range = (call.int(0).unwrap_or(i64::MIN), call.int(1).unwrap_or(i64::MAX));
    if range.0 > range.1 {
        error!(ERRCODE_INVALID_PARAMETER_VALUE, "from_seq must not be greater than to_seq").raise();
    }
    let (entries, damage) = verify(&Tables::get(), range);
    let (seq, problem) = damage.map(|(seq, problem)| (seq, problem.as_bytes())).unzip();
    call.rows()(&[damage.is_none().into(), entries.into(), seq.into(), problem.into()]);
    None
}

fn audit_lines(call: &Call) -> Option<Datum> {
    let (tables, snapshot, mut put) = (Tables::get(), Snapshot::active(), call.rows());
    let head = head::load(&tables, &snapshot)?;
    let (mut rows_left, mut bytes, mut line) = (call.int(2).filter(|&rows| rows > 0)?, 0, Vec::new());
    scan(&tables, &head.chain, (call.int(0)?, call.int(1)?), &snapshot, |stored| {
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
    scan(&Tables::get(), "", (seq, seq), &Snapshot::active(), |stored| {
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
