//! What the catalog says about a function or procedure. Names are in the database's encoding.

use pgrx::pg_sys::{self, Oid, SysCacheIdentifier};

use super::{c_bytes, catalog};

pub struct Routine {
    /// Its schema, name and argument types, each quoted: which words need quotes differs between server versions.
    pub signature: Vec<u8>,
    /// In the order in which a call passes them.
    pub inputs: Vec<Input>,
    pub is_procedure: bool,
    pub is_immutable: bool,
    pub is_security_definer: bool,
}

pub struct Input {
    pub name: Vec<u8>,
    pub type_id: Oid,
}

impl Routine {
    pub fn find(function: Oid) -> Option<Self> {
        // SAFETY: a row of `pg_proc` starts with this struct.
        let read = |tuple| unsafe {
            let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_proc>(tuple);
            let inputs = inputs(tuple);
            let types: Vec<_> = inputs.iter().map(|input| type_name(input.type_id)).collect();
            Self {
                signature: [&quoted(row.pronamespace, &row.proname), &b"("[..], &types.join(&b','), b")"].concat(),
                inputs,
                is_procedure: row.prokind as u8 == pg_sys::PROKIND_PROCEDURE,
                is_immutable: row.provolatile as u8 == pg_sys::PROVOLATILE_IMMUTABLE,
                is_security_definer: row.prosecdef,
            }
        };
        // SAFETY: the key of this cache is a function's OID.
        unsafe { catalog::cached_tuple(SysCacheIdentifier::PROCOID, function, read) }
    }
}

/// # Safety
/// `tuple` must be a row of `pg_proc`.
unsafe fn inputs(tuple: pg_sys::HeapTuple) -> Vec<Input> {
    let (mut types, mut names, mut modes) = (std::ptr::null_mut(), std::ptr::null_mut(), std::ptr::null_mut());
    let mut inputs = Vec::new();
    // SAFETY: the server gives `count` types, and as many names and modes or none.
    unsafe {
        let count = pg_sys::get_func_arg_info(tuple, &raw mut types, &raw mut names, &raw mut modes) as usize;
        for index in 0..count {
            if !modes.is_null() && matches!(*modes.add(index) as u8, pg_sys::PROARGMODE_OUT | pg_sys::PROARGMODE_TABLE)
            {
                continue;
            }
            let name = match if names.is_null() { &[] } else { c_bytes(*names.add(index)) } {
                [] => format!("${}", inputs.len() + 1).into_bytes(),
                name => name.to_vec(),
            };
            inputs.push(Input { name, type_id: *types.add(index) });
        }
    }
    inputs
}

/// An array goes by its element, since the server makes up the array type's own name and may change it.
fn type_name(type_id: Oid) -> Vec<u8> {
    // SAFETY: a look-up by value.
    let element = catalog::element_type(type_id).filter(|&it| unsafe { pg_sys::get_array_type(it) } == type_id);
    let read = |row: &pg_sys::FormData_pg_type| quoted(row.typnamespace, &row.typname);
    // SAFETY: a row of `pg_type` starts with this struct.
    let name = unsafe { catalog::cached(SysCacheIdentifier::TYPEOID, element.unwrap_or(type_id), read) };
    [&name.unwrap_or_default()[..], if element.is_some() { &b"[]"[..] } else { b"" }].concat()
}

fn quoted(schema: Oid, name: &pg_sys::NameData) -> Vec<u8> {
    // SAFETY: a `name` ends with a zero byte.
    let (schema, name) = (catalog::schema_name(schema), unsafe { c_bytes(name.data.as_ptr()) });
    let escape = |part: &[u8]| part.split(|&byte| byte == b'"').collect::<Vec<_>>().join(&b"\"\""[..]);
    [&b"\""[..], &escape(&schema.unwrap_or_default()), b"\".\"", &escape(name), b"\""].concat()
}
