//! Look-ups in the system catalogs. Names are in the database's encoding. All need a transaction.

use std::ffi::CStr;

use pgrx::pg_sys::{self, Datum, HeapTuple, Oid, SysCacheIdentifier};

use super::{Detoasted, c_bytes, guarded, take_c_string, text, varlena, wrappers};

unsafe extern "C-unwind" {
    fn get_primary_key_attnos(table: Oid, deferrable_too: bool, constraint: *mut Oid) -> *mut pg_sys::Bitmapset;
}

/// The OID, unless it is the invalid one.
pub fn valid(oid: Oid) -> Option<Oid> {
    (oid != Oid::INVALID).then_some(oid)
}

/// Whether `initdb` made the object.
#[inline]
pub fn is_built_in(object: Oid) -> bool {
    object.to_u32() < pg_sys::FirstNormalObjectId
}

/// Reads the tuple that one of the server's catalog caches has for an OID. It is valid only during `read`.
///
/// # Safety
/// The cache must be one whose key is a single OID.
pub unsafe fn cached_tuple<T>(
    cache: SysCacheIdentifier::Type,
    key: Oid,
    read: impl FnOnce(HeapTuple) -> T,
) -> Option<T> {
    // SAFETY: the caller's promise. The tuple is released after its last use.
    unsafe {
        let tuple = pg_sys::SearchSysCache1(cache as i32, key.into()).as_mut()?;
        let result = read(tuple);
        pg_sys::ReleaseSysCache(tuple);
        Some(result)
    }
}

/// # Safety
/// As for [`cached_tuple`], and a row of that cache's catalog must start with `R`.
pub unsafe fn cached<R, T>(cache: SysCacheIdentifier::Type, key: Oid, read: impl FnOnce(&R) -> T) -> Option<T> {
    // SAFETY: the caller's promise.
    unsafe { cached_tuple(cache, key, |tuple| read(&*pg_sys::heap_tuple_get_struct::<R>(tuple))) }
}

wrappers! {
    extension(name: &CStr) -> Option<Oid> = valid(pg_sys::get_extension_oid(name.as_ptr(), true));
    /// The extension that an object belongs to.
    extension_of(class: Oid, object: Oid) -> Option<Oid> = valid(pg_sys::getExtensionOfObject(class, object));
    schema(name: &CStr) -> Option<Oid> = valid(pg_sys::get_namespace_oid(name.as_ptr(), true));
    relation(schema: Oid, name: &CStr) -> Option<Oid> = valid(pg_sys::get_relname_relid(name.as_ptr(), schema));
    database(name: &CStr) -> Option<Oid> = valid(pg_sys::get_database_oid(name.as_ptr(), true));
    /// Makes every connection forget what it knows of any relation, once this transaction commits.
    invalidate_all() = pg_sys::CacheInvalidateRelcacheAll();
    schema_of(relation: Oid) -> Oid = pg_sys::get_rel_namespace(relation);
    is_temporary(schema: Oid) -> bool = pg_sys::isAnyTempNamespace(schema);
    schema_name(schema: Oid) -> Option<Vec<u8>> = take_c_string(pg_sys::get_namespace_name(schema));
    /// A schema's name as SQL needs it. It is empty if the schema is gone.
    quoted_schema(schema: Oid) -> Vec<u8> = match pg_sys::get_namespace_name(schema) {
        name if name.is_null() => Vec::new(),
        name => c_bytes(pg_sys::quote_identifier(name)).to_vec(),
    };
    relation_name(relation: Oid) -> Option<Vec<u8>> = take_c_string(pg_sys::get_rel_name(relation));
    returns_trigger(function: Oid) -> bool = pg_sys::get_func_rettype(function) == pg_sys::TRIGGEROID;
    function_name(function: Oid) -> Option<Vec<u8>> = take_c_string(pg_sys::get_func_name(function));
    column_name(table: Oid, number: i16) -> Option<Vec<u8>> = take_c_string(pg_sys::get_attname(table, number, true));
    /// A role's name, or its number if it has just been dropped.
    role_name(role: Oid) -> Vec<u8> =
        take_c_string(pg_sys::GetUserNameFromId(role, true)).unwrap_or_else(|| role.to_u32().to_string().into());
    database_name(database: Oid) -> Option<Vec<u8>> = take_c_string(pg_sys::get_database_name(database));
    is_superuser(role: Oid) -> bool = pg_sys::superuser_arg(role);
    /// A superuser has the privileges of every role.
    has_privileges_of(role: Oid, other: Oid) -> bool = pg_sys::has_privs_of_role(role, other);
    /// The same for the role of this name.
    has_role(role: Oid, name: &CStr) -> bool = has_privileges_of(role, pg_sys::get_role_oid(name.as_ptr(), true));
    /// As in `relkind`, or 0 for a relation that is gone.
    relation_kind(relation: Oid) -> u8 = pg_sys::get_rel_relkind(relation) as u8;
    is_partition(relation: Oid) -> bool = pg_sys::get_rel_relispartition(relation);
    /// The type beneath any domains.
    base_type(type_id: Oid) -> Oid = pg_sys::getBaseType(type_id);
    element_type(type_id: Oid) -> Option<Oid> = valid(pg_sys::get_element_type(type_id));
    /// The type of the ranges, if this is a multirange's type.
    range_type(type_id: Oid) -> Option<Oid> = valid(pg_sys::get_multirange_range(type_id));
    is_varlena(type_id: Oid) -> bool = pg_sys::get_typlen(type_id) == -1;
    is_row_type(type_id: Oid) -> bool = pg_sys::type_is_rowtype(type_id);
    /// The relation whose row type this is.
    table_of_type(type_id: Oid) -> Option<Oid> = valid(pg_sys::get_typ_typrelid(type_id));
    /// Whether a query by `role` would give all of a table's rows and columns.
    may_read_all(role: Oid, table: Oid) -> bool =
        pg_sys::pg_class_aclcheck(table, role, pg_sys::ACL_SELECT as _) == pg_sys::AclResult::ACLCHECK_OK
            && super::compat::may_use_schema(schema_of(table), role)
            && pg_sys::check_enable_rls(table, role, true) != pg_sys::CheckEnableRlsResult::RLS_ENABLED as i32;
    invalidate_catalog(catalog: Oid) = pg_sys::CacheInvalidateCatalog(catalog);
    /// Makes every process drop what it has cached about a relation, when this transaction commits.
    invalidate(relation: Oid) = pg_sys::CacheInvalidateRelcacheByRelid(relation);
}

/// A relation's schema and name, unquoted and in UTF-8.
pub fn name_parts(relation: Oid) -> Option<[String; 2]> {
    Some([schema_name(schema_of(relation))?, relation_name(relation)?].map(|part| text::to_utf8(&part).into_owned()))
}

/// A relation's name as `format('%I.%I')` gives it under default settings.
pub fn qualified_name(relation: Oid) -> Option<Vec<u8>> {
    // SAFETY: the names are checked for null before they are quoted, and the setting is put back.
    unsafe {
        let (schema, name) = (pg_sys::get_namespace_name(schema_of(relation)), pg_sys::get_rel_name(relation));
        let always = std::ptr::replace(&raw mut pg_sys::quote_all_identifiers, false);
        let _restore = super::Finally(|| pg_sys::quote_all_identifiers = always);
        (!name.is_null()).then(|| c_bytes(pg_sys::quote_qualified_identifier(schema, name)).to_vec())
    }
}

/// A relation's qualified name in UTF-8, for a message, or its OID if it is gone.
pub fn display_name(relation: Oid) -> String {
    qualified_name(relation).map_or_else(|| relation.to_u32().to_string(), |name| text::to_utf8(&name).into_owned())
}

/// Whether a function is in the schema `audit`, or is one of the extension's public ones.
pub fn is_our_function(function: Oid) -> bool {
    let is_member =
        || extension_of(pg_sys::ProcedureRelationId, function).is_some_and(|it| Some(it) == extension(c"audit"));
    // SAFETY: a look-up by value.
    Some(unsafe { pg_sys::get_func_namespace(function) }) == schema(c"audit")
        || (function_name(function).is_some_and(|name| name.starts_with(b"audit_")) && is_member())
}

/// Whether a function is one in C that the server calls to open a table or to name a type. Only a superuser can add it.
pub fn is_part_of_server(function: Oid) -> bool {
    use pg_sys::{CSTRINGOID, INDEX_AM_HANDLEROID, TABLE_AM_HANDLEROID};
    const INTERNAL: u32 = 12;
    const C: u32 = 13;
    let is_part = |row: &pg_sys::FormData_pg_proc| {
        matches!(row.prolang.to_u32(), INTERNAL | C)
            && matches!(row.prorettype, CSTRINGOID | INDEX_AM_HANDLEROID | TABLE_AM_HANDLEROID)
    };
    // SAFETY: a row of `pg_proc` starts with this struct.
    unsafe { cached(SysCacheIdentifier::PROCOID, function, is_part) == Some(true) }
}

/// Whether all who may create objects in a schema have the privileges of `role`.
pub fn only_creatable_by(schema: Oid, role: Oid) -> bool {
    let (cache, mut creators, mut has_no_list) = (SysCacheIdentifier::NAMESPACEOID, Vec::new(), false);
    // SAFETY: the two columns are an OID and a list of privileges.
    let found = unsafe {
        cached_tuple(cache, schema, |row| {
            let column = |number: u32, null: &mut bool| pg_sys::SysCacheGetAttr(cache as i32, row, number as i16, null);
            creators.push(Oid::from(column(pg_sys::Anum_pg_namespace_nspowner, &mut false).value() as u32));
            let list = column(pg_sys::Anum_pg_namespace_nspacl, &mut has_no_list);
            if !has_no_list {
                let (list, create) = (Detoasted::aligned(list), pg_sys::AclMode::from(pg_sys::ACL_CREATE));
                let items = varlena::elements(&list).flatten().map(|item| &*item.cast_mut_ptr::<pg_sys::AclItem>());
                creators.extend(items.filter(|item| item.ai_privs & create != 0).map(|item| item.ai_grantee));
            }
        })
    };
    // A grant to PUBLIC has the invalid OID as its grantee.
    found.is_some() && creators.into_iter().all(|creator| creator != Oid::INVALID && has_privileges_of(creator, role))
}

pub struct PrimaryKey {
    pub index: Oid,
    /// The numbers of its columns, from 1.
    pub columns: Vec<i16>,
    /// Whether it may be checked as late as the commit.
    pub is_deferrable: bool,
}

/// The index of a table's primary key, deferrable or not.
pub fn primary_key_index(table: Oid) -> Option<Oid> {
    let mut constraint = Oid::INVALID;
    // SAFETY: catalog look-ups by value.
    unsafe {
        guarded(|| get_primary_key_attnos(table, true, &raw mut constraint));
        valid(pg_sys::get_constraint_index(constraint))
    }
}

/// A table's primary key. The look-up locks neither the table nor its indexes.
pub fn primary_key(table: Oid) -> Option<PrimaryKey> {
    let index = primary_key_index(table)?;
    // SAFETY: a row of `pg_index` starts with this struct, which ends with the numbers of its columns.
    unsafe {
        cached(SysCacheIdentifier::INDEXRELID, index, |row: &pg_sys::FormData_pg_index| PrimaryKey {
            index,
            columns: row.indkey.values.as_slice(row.indnkeyatts as usize).into(),
            is_deferrable: !row.indimmediate,
        })
    }
}

/// Whether `role` has any of `privileges` on the table, or on one of its columns.
pub fn has_any_privilege(role: Oid, table: Oid, privileges: u32) -> bool {
    let (ok, any) = (pg_sys::AclResult::ACLCHECK_OK, pg_sys::AclMaskHow::ACLMASK_ANY);
    let mode = pg_sys::AclMode::from(privileges);
    // SAFETY: look-ups by value.
    unsafe {
        pg_sys::pg_class_aclcheck(table, role, mode) == ok
            || pg_sys::pg_attribute_aclcheck_all(table, role, mode, any) == ok
    }
}

pub fn is_partitioned(relation: Oid) -> bool {
    relation_kind(relation) == pg_sys::RELKIND_PARTITIONED_TABLE
}

/// How a type's values are stored.
#[derive(Clone, Copy)]
pub struct Layout {
    pub length: i16,
    pub by_value: bool,
}

pub fn type_layout(type_id: Oid) -> Layout {
    let mut layout = Layout { length: 0, by_value: false };
    // SAFETY: the server fills in both.
    unsafe { pg_sys::get_typlenbyval(type_id, &raw mut layout.length, &raw mut layout.by_value) };
    layout
}

pub fn owner(relation: Oid) -> Option<Oid> {
    // SAFETY: a row of `pg_class` starts with this struct.
    unsafe { cached(SysCacheIdentifier::RELOID, relation, |row: &pg_sys::FormData_pg_class| row.relowner) }
}

pub fn may_create_databases(role: Oid) -> bool {
    // SAFETY: a row of `pg_authid` starts with this struct.
    unsafe { cached(SysCacheIdentifier::AUTHOID, role, |row: &pg_sys::FormData_pg_authid| row.rolcreatedb) }
        .is_some_and(|may| may || is_superuser(role))
}

pub fn output_function(type_id: Oid) -> Oid {
    let (mut function, mut is_varlena) = (Oid::INVALID, false);
    // SAFETY: the server fills in both.
    unsafe { pg_sys::getTypeOutputInfo(type_id, &raw mut function, &raw mut is_varlena) };
    function
}

/// Reads `text` as a value of a type, as a column of that type would.
pub fn input(type_id: Oid, modifier: i32, text: &[u8]) -> Datum {
    let (mut function, mut parameter, mut modifier) = (Oid::INVALID, Oid::INVALID, modifier);
    // SAFETY: the input function is the type's own, and gets a C string.
    unsafe {
        let base = pg_sys::getBaseTypeAndTypmod(type_id, &raw mut modifier);
        pg_sys::getTypeInputInfo(base, &raw mut function, &raw mut parameter);
        pg_sys::OidInputFunctionCall(function, text::palloc_c_string(text), parameter, modifier)
    }
}

/// Has `callback` called with each relation that changes, or with `None` when any may have, or a schema or role has.
/// It must not raise.
pub fn on_invalidation(callback: fn(Option<Oid>)) {
    unsafe extern "C-unwind" fn relation_changed(callback: Datum, relation: Oid) {
        // SAFETY: the datum is the function pointer that was registered below.
        let callback = unsafe { std::mem::transmute::<*mut (), fn(Option<Oid>)>(callback.cast_mut_ptr()) };
        callback(valid(relation));
    }
    unsafe extern "C-unwind" fn name_changed(callback: Datum, _cache: i32, _hash: u32) {
        // SAFETY: the same datum.
        unsafe { relation_changed(callback, Oid::INVALID) }
    }
    let argument = Datum::from(callback as *mut ());
    // SAFETY: both functions have the signatures that the server expects.
    unsafe {
        pg_sys::CacheRegisterRelcacheCallback(Some(relation_changed), argument);
        for cache in [SysCacheIdentifier::NAMESPACEOID, SysCacheIdentifier::AUTHOID] {
            pg_sys::CacheRegisterSyscacheCallback(cache as i32, Some(name_changed), argument);
        }
    }
}
