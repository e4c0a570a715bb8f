//! What types are made of.

use std::collections::BTreeSet;

use audit_entry::key::KeyType;

use super::{Oid, Table, c_bytes, catalog, compat, object::CONSTRAINT, pg_sys};

/// The types that are not built in, among this one and all that it is made of.
pub fn within(type_id: Oid) -> Vec<Oid> {
    let (mut found, mut next) = (BTreeSet::new(), vec![type_id]);
    while let Some(type_id) = next.pop() {
        if !catalog::is_built_in(type_id) && found.insert(type_id.to_u32()) {
            next.extend(parts(type_id));
        }
    }
    found.into_iter().map(Oid::from).collect()
}

fn row<T>(type_id: Oid, read: impl FnOnce(&pg_sys::FormData_pg_type) -> T) -> Option<T> {
    // SAFETY: a row of `pg_type` starts with this struct.
    unsafe { catalog::cached(pg_sys::SysCacheIdentifier::TYPEOID, type_id, read) }
}

fn parts(type_id: Oid) -> Vec<Oid> {
    let Some((kind, parts)) = row(type_id, |row| (row.typtype as u8, vec![row.typbasetype, row.typelem])) else {
        return Vec::new();
    };
    // SAFETY: look-ups by value, each for the kind of type that it is meant for. The descriptor is our own copy.
    unsafe {
        match kind {
            pg_sys::TYPTYPE_RANGE => vec![pg_sys::get_range_subtype(type_id)],
            pg_sys::TYPTYPE_MULTIRANGE => vec![pg_sys::get_multirange_range(type_id)],
            pg_sys::TYPTYPE_COMPOSITE => {
                let descriptor = pg_sys::lookup_rowtype_tupdesc_copy(type_id, -1);
                compat::attributes(descriptor).iter().map(|attribute| attribute.atttypid).collect()
            }
            _ => parts,
        }
    }
}

/// Whether a type is a domain that has, or lately had, a constraint of its own. This reads `pg_constraint`, since
/// asking the type cache would run the functions in the constraint.
pub fn has_check(type_id: Oid) -> bool {
    const BY_TYPE: Oid = Oid::from_u32(2666);
    let mut found = false;
    if row(type_id, |row| row.typtype as u8) == Some(pg_sys::TYPTYPE_DOMAIN) {
        // SAFETY: the index is on that one column, which is an OID.
        unsafe {
            let column = pg_sys::get_attnum(CONSTRAINT, c"contypid".as_ptr());
            Table::read(CONSTRAINT).scan_key(BY_TYPE, &[(column, type_id.into())], None, |_| found = true);
        }
    }
    found
}

/// What decides how a key of this type is spelled in `res_id`, such as the scale of a `numeric(10, 2)`.
pub fn as_key(type_id: Oid, mut modifier: i32) -> KeyType {
    // SAFETY: a look-up by value.
    let base = unsafe { pg_sys::getBaseTypeAndTypmod(type_id, &raw mut modifier) };
    // A modifier is its value plus the size of a header. That of a `numeric` ends in the scale, as 11 bits with a sign.
    let limit = (modifier >= 0).then(|| modifier - pg_sys::VARHDRSZ as i32);
    // SAFETY: a name ends in a zero byte. Only a superuser can make a base type.
    let is_citext = |row: &pg_sys::FormData_pg_type| unsafe {
        row.typtype as u8 == pg_sys::TYPTYPE_BASE && c_bytes(row.typname.data.as_ptr()) == b"citext"
    };
    match base {
        pg_sys::INT2OID | pg_sys::INT4OID | pg_sys::INT8OID => KeyType::Integer,
        pg_sys::NUMERICOID => KeyType::Numeric { scale: limit.map(|limit| limit << 21 >> 21) },
        pg_sys::TEXTOID | pg_sys::VARCHAROID => KeyType::Text { limit },
        pg_sys::UUIDOID => KeyType::Uuid,
        _ if row(base, is_citext) == Some(true) => KeyType::Text { limit: None },
        _ => KeyType::Other { id: base.to_u32(), modifier },
    }
}

/// The same for a column.
pub fn of_column(table: Oid, number: i16) -> KeyType {
    let (mut type_id, mut modifier, mut collation) = (Oid::INVALID, -1, Oid::INVALID);
    // SAFETY: the server fills in all three, or raises an error.
    unsafe { pg_sys::get_atttypetypmodcoll(table, number, &raw mut type_id, &raw mut modifier, &raw mut collation) };
    as_key(type_id, modifier)
}
