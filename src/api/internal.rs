//! What the SQL of rules needs of the server: see `sql/39_support.sql`.

use pgrx::pg_sys::{RELKIND_PARTITIONED_TABLE, RELKIND_RELATION};

use crate::permit;
use crate::pg::call::sql_function;
use crate::pg::table::Table;
use crate::pg::transaction::Snapshot;
use crate::pg::{catalog, partition, spi, trigger};
use crate::trail::Tables;

sql_function! {
    /// Only the schema of 0.1.0 calls this.
    fn audit_latest(call) {
        permit::require();
        spi::forward_one(&call.string(1)?, call, 2, call.type_of(0))
    }
}

sql_function! {
    fn audit_lock_tree(call) {
        permit::require();
        let (table, mut locked) = (call.oid(0)?, Vec::new());
        // A partition may be added while we wait for its parent.
        while let parts = partition::tree(table) && parts != locked {
            parts.iter().copied().for_each(trigger::lock_out_writers);
            locked = parts;
        }
        None
    }
}

sql_function! {
    fn audit_is_being_written(call) {
        permit::require();
        let table = call.oid(0)?;
        Some(permit::as_caller(|| trigger::is_being_written(table)).into())
    }
}

sql_function! {
    fn audit_has_pending_triggers(call) {
        permit::require();
        Some(trigger::is_pending(call.oid(0)?).into())
    }
}

sql_function! {
    fn audit_is_empty(call) {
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
}

sql_function! {
    fn audit_put_trigger(call) {
        permit::require();
        trigger::put(call.oid(0)?, &call.bytes(1)?, call.oid(2)?, call.int(3)? as u32, call.int(4)? as u8);
        None
    }
}

sql_function! {
    fn audit_put_event_trigger(call) {
        permit::require();
        let [name, event, function] = [0, 1, 2].map(|index| call.bytes(index));
        trigger::put_for_event(Tables::get().extension, &name?, &event?, [b"audit", &function?]);
        None
    }
}

sql_function! {
    fn audit_enable_trigger(call) {
        permit::require();
        trigger::enable_always(call.oid(0)?);
        None
    }
}

sql_function! {
    fn audit_drop_trigger(call) {
        permit::require();
        trigger::remove(call.oid(0)?);
        None
    }
}

sql_function! {
    fn audit_refuse(call) {
        permit::require();
        let part = |index| call.string(index).unwrap_or_default();
        super::refuse(&part(0), &part(1), &part(2))
    }
}
