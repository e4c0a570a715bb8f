//! What takes a scan of a catalog: the databases of this cluster, and the version of the extension in this one.

use super::{Oid, Table, catalog, pg_sys};

/// A database of this cluster.
pub struct Database {
    pub oid: Oid,
    pub allows_connections: bool,
    pub is_template: bool,
}

/// All databases but those that an interrupted `DROP DATABASE` left behind.
pub fn all() -> Vec<Database> {
    const HALF_DROPPED: i32 = -2;
    let table = Table::read(pg_sys::DatabaseRelationId);
    let mut found = Vec::new();
    table.scan_tuples(None, |tuple| {
        // SAFETY: a row of `pg_database` starts with this struct.
        let row = unsafe { &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_database>(tuple) };
        if row.datconnlimit != HALF_DROPPED {
            found.push(Database { oid: row.oid, allows_connections: row.datallowconn, is_template: row.datistemplate });
        }
    });
    found
}

/// The version of our extension's objects in this database, if it is not the library's.
pub fn outdated_version() -> Option<String> {
    const VERSION: usize = 5;
    let (ours, mut version) = (catalog::extension(c"audit")?, None);
    Table::read(pg_sys::ExtensionRelationId).scan(None, |row| {
        if row.int(0).map(|oid| oid as u32) == Some(ours.to_u32()) {
            version = row.string(VERSION);
        }
    });
    version.filter(|version| version != env!("CARGO_PKG_VERSION"))
}
