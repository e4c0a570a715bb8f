//! What the SQL of rules needs of the server: see `sql/39_support.sql`.

use pgrx::pg_sys::{RELKIND_PARTITIONED_TABLE, RELKIND_RELATION};

use crate::manage::{as_caller, require_permit};
use crate::pg::call::sql_function;
use crate::pg::{catalog, spi, trigger};

sql_function! {
    fn audit_latest(call) {
        require_permit();
        spi::latest(&call.string(1)?, call, 2, call.type_of(0))
    }
}

sql_function! {
    fn audit_lock_tree(call) {
        require_permit();
        let (table, mut locked) = (call.oid(0)?, Vec::new());
        // A partition may be added while we wait for its parent.
        while let parts = catalog::partition_tree(table) && parts != locked {
            parts.iter().copied().for_each(trigger::lock_out_writers);
            locked = parts;
        }
        None
    }
}

sql_function! {
    fn audit_is_being_written(call) {
        require_permit();
        Some(trigger::is_being_written(call.oid(0)?).into())
    }
}

sql_function! {
    fn audit_is_empty(call) {
        require_permit();
        let empty = |table| match catalog::relation_kind(table) {
            RELKIND_RELATION => trigger::is_empty(table),
            kind => kind == RELKIND_PARTITIONED_TABLE,
        };
        Some(catalog::partition_tree(call.oid(0)?).into_iter().all(empty).into())
    }
}

sql_function! {
    fn audit_put_trigger(call) {
        require_permit();
        let table = call.oid(0)?;
        let partitioned = catalog::partition_tree(table).into_iter().filter(|&part| catalog::is_partitioned(part));
        let _open: Vec<_> = as_caller(|| partitioned.map(trigger::load_partition_key).collect());
        trigger::put(table, &call.bytes(1)?, call.oid(2)?, call.int(3)? as u32, call.int(4)? as u8);
        None
    }
}

sql_function! {
    fn audit_drop_trigger(call) {
        require_permit();
        trigger::remove(call.oid(0)?);
        None
    }
}

sql_function! {
    fn audit_refuse(call) {
        require_permit();
        let part = |index| call.string(index).unwrap_or_default();
        super::refuse(&part(0), &part(1), &part(2))
    }
}
