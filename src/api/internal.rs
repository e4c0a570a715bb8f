//! What our own SQL needs of the server: see `sql/16_support.sql`.

use pgrx::pg_sys::{RELKIND_PARTITIONED_TABLE, RELKIND_RELATION, TriggerRelationId};

use super::access;
use crate::capture::{self, Event, encode};
use crate::guard::refusal;
use crate::lifecycle::{self, restore};
use crate::pg::{
    Call, Datum, Snapshot, Table, catalog, compat, partition, process, spi, sql_functions, trigger, varlena,
};
use crate::store::Tables;
use crate::{permit, shmem};

sql_functions!(
    audit_latest,
    audit_lock_tree,
    audit_is_being_written,
    audit_has_pending_triggers,
    audit_is_empty,
    audit_put_trigger,
    audit_put_event_trigger,
    audit_enable_trigger,
    audit_set_trigger_argument,
    audit_drop_trigger,
    audit_refuse,
    audit_begin_trail,
    audit_home,
    audit_emit,
    audit_invalidate,
    audit_caller,
    audit_library_version
);

/// Only the schema of 0.1.0 calls this.
fn audit_latest(call: &Call) -> Option<Datum> {
    permit::require();
    spi::forward_one(&call.string(1)?, call, 2, call.type_of(0))
}

fn audit_lock_tree(call: &Call) -> Option<Datum> {
    permit::require();
    let (table, mut locked) = (call.oid(0)?, Vec::new());
    // A partition may be added while we wait for its parent.
    while let parts = partition::tree(table)
        && parts != locked
    {
        parts.iter().copied().for_each(trigger::lock_out_writers);
        locked = parts;
    }
    None
}

fn audit_is_being_written(call: &Call) -> Option<Datum> {
    permit::require();
    let table = call.oid(0)?;
    Some(permit::as_caller(|| trigger::is_being_written(table)).into())
}

fn audit_has_pending_triggers(call: &Call) -> Option<Datum> {
    permit::require();
    Some(trigger::is_pending(call.oid(0)?).into())
}

fn audit_is_empty(call: &Call) -> Option<Datum> {
    permit::require();
    let empty = |table| match catalog::relation_kind(table) {
        RELKIND_RELATION => {
            let table = Table::read(table);
            table.is_heap() && (table.blocks() == 0 || table.is_empty(Some(&Snapshot::latest())))
        }
        kind => kind == RELKIND_PARTITIONED_TABLE,
    };
    let tree = partition::tree(call.oid(0)?);
    Some(permit::as_caller(|| tree.into_iter().all(empty)).into())
}

fn audit_put_trigger(call: &Call) -> Option<Datum> {
    permit::require();
    trigger::put(call.oid(0)?, &call.bytes(1)?, call.oid(2)?, call.int(3)? as u32, call.int(4)? as u8);
    None
}

fn audit_put_event_trigger(call: &Call) -> Option<Datum> {
    permit::require();
    let [name, event, function] = [0, 1, 2].map(|index| call.bytes(index));
    trigger::put_for_event(Tables::get().extension, &name?, &event?, [b"audit", &function?]);
    None
}

fn audit_enable_trigger(call: &Call) -> Option<Datum> {
    permit::require();
    trigger::enable_always(call.oid(0)?);
    None
}

fn audit_set_trigger_argument(call: &Call) -> Option<Datum> {
    permit::require();
    trigger::set_argument(call.oid(0)?, &call.bytes(1)?);
    None
}

fn audit_drop_trigger(call: &Call) -> Option<Datum> {
    permit::require();
    trigger::remove(TriggerRelationId, call.oid(0)?);
    None
}

fn audit_refuse(call: &Call) -> Option<Datum> {
    permit::require();
    let part = |index| call.string(index).unwrap_or_default();
    refusal::refuse(&part(0), &part(1), &part(2))
}

fn audit_begin_trail(_: &Call) -> Option<Datum> {
    permit::require();
    if restore::is_provisional() {
        permit::query("SELECT audit.await_restore()", &[]);
        shmem::wake_at_commit();
    } else {
        lifecycle::begin(&Tables::get());
    }
    Some(Datum::null())
}

/// The system identifier is signed here, because stored shapes have it as the `bigint` that SQL shows.
fn audit_home(_: &Call) -> Option<Datum> {
    Some(varlena::make(Tables::get().home_in(process::system_identifier() as i64).as_bytes()))
}

fn audit_emit(call: &Call) -> Option<Datum> {
    permit::require();
    let [model, method, action] = [0, 1, 2].map(|index| call.bytes(index));
    let json = [4, 5, 6, 7].map(|index| call.typed(index).map(encode::typed));
    let [res_id, old_values, new_values, extra_data] = json.each_ref().map(Option::as_deref);
    let model = &model.unwrap_or_else(|| access::null_argument("model"));
    let (method, action, table_id) = (method.as_deref(), action.as_deref(), call.int(3));
    capture::emit(Event { model, method, action, table_id, res_id, old_values, new_values, extra_data });
    Some(Datum::null())
}

fn audit_invalidate(call: &Call) -> Option<Datum> {
    permit::require();
    let table = call.oid(0).filter(|&table| catalog::qualified_name(table).is_some());
    table.map(compat::table_tree).into_iter().flatten().for_each(catalog::invalidate);
    Some(Datum::null())
}

fn audit_caller(_: &Call) -> Option<Datum> {
    Some(Datum::from(permit::caller()))
}

/// For the upgrade script, which must not run while an earlier library is still loaded.
fn audit_library_version(_: &Call) -> Option<Datum> {
    Some(varlena::make(env!("CARGO_PKG_VERSION").as_bytes()))
}
