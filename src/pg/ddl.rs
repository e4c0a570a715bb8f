//! What a utility statement is about, read from its parse tree.

use std::ffi::CStr;

use audit_entry::key::KeyType;
use pgrx::pg_sys::{self, AlterTableType, CommandTag, NodeTag, Oid, VariableSetKind};

use super::{Datum, c_bytes, catalog, compat::cells, text, types};

pub enum Ddl {
    AlterTable {
        table: Oid,
        /// The table that it attaches as a partition.
        attaches: Option<Oid>,
        /// The partition that it detaches.
        detaches: Option<Oid>,
        /// Whether it changes nothing but how the table is stored and vacuumed.
        only_storage: bool,
        /// Whether it is nothing but `DISABLE` or `ENABLE TRIGGER`, with `ALL` or `USER`.
        only_triggers: bool,
        /// Whether it is `DETACH PARTITION … CONCURRENTLY`, which commits halfway.
        detaches_concurrently: bool,
        conversions: Vec<Conversion>,
    },
    /// A trigger with no condition, list of columns or transition table. `kind` is as in `tgtype`.
    CreateTrigger {
        table: Oid,
        name: Vec<u8>,
        kind: u32,
    },
    RenameSchema {
        from: Vec<u8>,
        to: Vec<u8>,
    },
    /// It must be the first to write in its transaction.
    DropIndexConcurrently,
    /// `REINDEX`, or a move of all tables to another tablespace.
    Maintenance,
    DropExtensions(Vec<Vec<u8>>),
    /// `ALTER EXTENSION … ADD` or `DROP`.
    ChangeMembers(Vec<u8>),
    /// The name is `None` for `RESET ALL`, and the value for any reset.
    AlterSystem {
        name: Option<String>,
        value: Option<Vec<u8>>,
    },
    /// `EXPLAIN` of a statement that may create a table. With `ANALYZE` it does, and fires no event trigger.
    ExplainCreate,
    Other,
}

/// A column that gets new values.
#[derive(Clone)]
pub struct Conversion {
    pub column: Vec<u8>,
    /// The types that its old values pass through. `None` if an expression does more to them, or takes others.
    pub casts: Option<Vec<KeyType>>,
}

/// # Safety
/// `name` must be as the parser made it.
unsafe fn key_type(name: *const pg_sys::TypeName) -> Option<KeyType> {
    let mut modifier = -1;
    // SAFETY: the caller's promise. A row of `pg_type` starts with this struct, and is released after its last use.
    let (type_id, is_defined) = unsafe {
        let tuple = pg_sys::LookupTypeName(std::ptr::null_mut(), name, &raw mut modifier, true).as_mut()?;
        let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_type>(tuple);
        let found = (row.oid, row.typisdefined);
        pg_sys::ReleaseSysCache(tuple);
        found
    };
    is_defined.then(|| types::as_key(type_id, modifier))
}

/// # Safety
/// `definition` must be that of an `ALTER COLUMN … TYPE`, as the parser made it.
unsafe fn casts(column: &[u8], definition: &pg_sys::ColumnDef) -> Option<Vec<KeyType>> {
    // SAFETY: the caller's promise, and each tag is paired with its struct.
    unsafe {
        let (mut using, mut casts) = (definition.raw_default, vec![key_type(definition.typeName)?]);
        while let Some(node) = using.as_ref() {
            using = match node.type_ {
                NodeTag::T_TypeCast => {
                    let cast = &*using.cast::<pg_sys::TypeCast>();
                    casts.push(key_type(cast.typeName)?);
                    cast.arg
                }
                NodeTag::T_CollateClause => (*using.cast::<pg_sys::CollateClause>()).arg,
                NodeTag::T_ColumnRef => {
                    let name = cells((*using.cast::<pg_sys::ColumnRef>()).fields).last()?.ptr_value;
                    let is_own = (*name.cast::<pg_sys::Node>()).type_ == NodeTag::T_String
                        && c_bytes((*name.cast::<pg_sys::String>()).sval) == column;
                    is_own.then(std::ptr::null_mut)?
                }
                _ => return None,
            };
        }
        casts.reverse();
        Some(casts)
    }
}

/// # Safety
/// `step` must be as the parser made it.
unsafe fn conversion(step: &pg_sys::AlterTableCmd) -> Option<Conversion> {
    // SAFETY: a step that changes a type names its column, and has a `ColumnDef`.
    unsafe {
        let column = c_bytes(step.name).to_vec();
        let casts = match step.subtype {
            AlterTableType::AT_AlterColumnType => casts(&column, &*step.def.cast()),
            #[cfg(any(feature = "pg17", feature = "pg18"))]
            AlterTableType::AT_SetExpression => None,
            _ => return None,
        };
        Some(Conversion { column, casts })
    }
}

/// # Safety
/// `name` must be a valid `RangeVar`.
unsafe fn find(name: *const pg_sys::RangeVar) -> Option<Oid> {
    let (lock, missing_ok) = (pg_sys::NoLock as i32, pg_sys::RVROption::RVR_MISSING_OK);
    // SAFETY: the caller's promise.
    catalog::valid(unsafe { pg_sys::RangeVarGetRelidExtended(name, lock, missing_ok, None, std::ptr::null_mut()) })
}

/// # Safety
/// `statement` must be as the parser made it.
unsafe fn alter_table(statement: &pg_sys::AlterTableStmt) -> Option<Ddl> {
    use AlterTableType::*;
    let storage = [AT_SetRelOptions, AT_ResetRelOptions, AT_SetTableSpace, AT_SetStatistics, AT_SetCompression];
    let switches = [AT_DisableTrigAll, AT_EnableTrigAll, AT_DisableTrigUser, AT_EnableTrigUser];
    // SAFETY: the list holds `AlterTableCmd`s, and one that attaches or detaches has a `PartitionCmd`.
    unsafe {
        let steps = || cells(statement.cmds).iter().map(|cell| &*cell.ptr_value.cast::<pg_sys::AlterTableCmd>());
        let partition = |kinds: &[Type]| {
            find((*steps().find(|step| kinds.contains(&step.subtype))?.def.cast::<pg_sys::PartitionCmd>()).name)
        };
        Some(Ddl::AlterTable {
            table: find(statement.relation)?,
            attaches: partition(&[AT_AttachPartition]),
            detaches: partition(&[AT_DetachPartition, AT_DetachPartitionFinalize]),
            only_storage: steps().all(|step| storage.contains(&step.subtype)),
            only_triggers: steps().all(|step| switches.contains(&step.subtype)),
            detaches_concurrently: steps().any(|step| {
                step.subtype == AT_DetachPartition && (*step.def.cast::<pg_sys::PartitionCmd>()).concurrent
            }),
            conversions: steps().filter_map(|step| conversion(step)).collect(),
        })
    }
}

impl Ddl {
    /// # Safety
    /// `tree` must be a utility statement.
    pub unsafe fn of(tree: *mut pg_sys::Node) -> Self {
        // SAFETY: each tag is paired with its struct.
        unsafe {
            match (*tree).type_ {
                NodeTag::T_AlterTableStmt => alter_table(&*tree.cast()).unwrap_or(Self::Other),
                NodeTag::T_RenameStmt if pg_sys::CreateCommandTag(tree) == CommandTag::CMDTAG_ALTER_TABLE => {
                    let table = find((*tree.cast::<pg_sys::RenameStmt>()).relation);
                    table.map_or(Self::Other, |table| Self::AlterTable {
                        table,
                        attaches: None,
                        detaches: None,
                        only_storage: false,
                        only_triggers: false,
                        detaches_concurrently: false,
                        conversions: Vec::new(),
                    })
                }
                NodeTag::T_RenameStmt if pg_sys::CreateCommandTag(tree) == CommandTag::CMDTAG_ALTER_SCHEMA => {
                    let rename = &*tree.cast::<pg_sys::RenameStmt>();
                    Self::RenameSchema { from: c_bytes(rename.subname).into(), to: c_bytes(rename.newname).into() }
                }
                NodeTag::T_CreateTrigStmt => {
                    let it = &*tree.cast::<pg_sys::CreateTrigStmt>();
                    let is_plain = !it.isconstraint && it.whenClause.is_null() && it.columns.is_null();
                    let (name, kind) =
                        (c_bytes(it.trigname).into(), (it.timing | it.events) as u32 | u32::from(it.row));
                    let table = (is_plain && it.transitionRels.is_null()).then(|| find(it.relation)).flatten();
                    table.map_or(Self::Other, |table| Self::CreateTrigger { table, name, kind })
                }
                NodeTag::T_ReindexStmt | NodeTag::T_AlterTableMoveAllStmt => Self::Maintenance,
                NodeTag::T_DropStmt if (*tree.cast::<pg_sys::DropStmt>()).concurrent => Self::DropIndexConcurrently,
                NodeTag::T_DropStmt
                    if (*tree.cast::<pg_sys::DropStmt>()).removeType == pg_sys::ObjectType::OBJECT_EXTENSION =>
                {
                    let name =
                        |cell: &pg_sys::ListCell| c_bytes((*cell.ptr_value.cast::<pg_sys::String>()).sval).to_vec();
                    Self::DropExtensions(cells((*tree.cast::<pg_sys::DropStmt>()).objects).iter().map(name).collect())
                }
                NodeTag::T_AlterExtensionContentsStmt => {
                    Self::ChangeMembers(c_bytes((*tree.cast::<pg_sys::AlterExtensionContentsStmt>()).extname).to_vec())
                }
                NodeTag::T_AlterSystemStmt => {
                    let set = (*tree.cast::<pg_sys::AlterSystemStmt>()).setstmt;
                    Self::AlterSystem {
                        name: ((*set).kind != VariableSetKind::VAR_RESET_ALL)
                            .then(|| text::to_utf8(c_bytes((*set).name)).to_lowercase()),
                        value: ((*set).kind == VariableSetKind::VAR_SET_VALUE)
                            .then(|| c_bytes(pg_sys::ExtractSetVariableArgs(set)).to_vec()),
                    }
                }
                NodeTag::T_ExplainStmt => {
                    let tag = pg_sys::CreateCommandTag((*tree.cast::<pg_sys::ExplainStmt>()).query);
                    let may_create = pg_sys::command_tag_event_trigger_ok(tag) || tag == CommandTag::CMDTAG_EXECUTE;
                    if may_create { Self::ExplainCreate } else { Self::Other }
                }
                _ => Self::Other,
            }
        }
    }
}

/// Makes a `CREATE TRIGGER` replace a trigger of its name, if `is_wanted` accepts its function. Says whether it does.
///
/// # Safety
/// `tree` must be that statement, as an event trigger gets it: the server has then copied any tree that is shared.
pub unsafe fn replace_trigger_if(tree: *mut pg_sys::Node, is_wanted: impl FnOnce(Oid) -> bool) -> bool {
    // SAFETY: the caller's promise.
    unsafe {
        let statement = &mut *tree.cast::<pg_sys::CreateTrigStmt>();
        let function = catalog::valid(pg_sys::LookupFuncName(statement.funcname, 0, std::ptr::null(), true));
        let is_wanted = function.is_some_and(is_wanted);
        statement.replace |= is_wanted;
        is_wanted
    }
}

/// The name of the variable that a `SET` gives a value.
pub fn variable_set(statement: &super::hook::Statement) -> Option<Vec<u8>> {
    let set = (statement.tag() == NodeTag::T_VariableSetStmt)
        .then(|| statement.as_ptr().cast::<pg_sys::VariableSetStmt>())?;
    // SAFETY: the tag says which struct it is.
    unsafe { ((*set).kind == VariableSetKind::VAR_SET_VALUE).then(|| c_bytes((*set).name).into()) }
}

/// The tag of a statement that fires event triggers, such as `ALTER TABLE`.
pub fn event_tag(statement: &super::hook::Statement) -> Option<&'static str> {
    // SAFETY: the statement has a tree.
    let tag = unsafe { pg_sys::CreateCommandTag(statement.as_ptr()) };
    // SAFETY: a look-up by value.
    unsafe { pg_sys::command_tag_event_trigger_ok(tag) }.then(|| tag_name(tag))
}

pub fn tag_name(tag: CommandTag::Type) -> &'static str {
    // SAFETY: the names are constants.
    unsafe { CStr::from_ptr(pg_sys::GetCommandTagName(tag)) }.to_str().unwrap_or_default()
}

/// In a `table_rewrite` event trigger: the table, and whether the rewrite computes new values.
pub fn rewrite() -> (Oid, bool) {
    // SAFETY: both functions take no argument, and raise an error outside such a trigger.
    let ask = |function: u32| -> Datum { unsafe { pg_sys::OidFunctionCall0Coll(function.into(), Oid::INVALID) } };
    let reason = ask(pg_sys::F_PG_EVENT_TRIGGER_TABLE_REWRITE_REASON).value() as u32;
    let table = Oid::from(ask(pg_sys::F_PG_EVENT_TRIGGER_TABLE_REWRITE_OID.into()).value() as u32);
    (table, reason & (pg_sys::AT_REWRITE_DEFAULT_VAL | pg_sys::AT_REWRITE_COLUMN_REWRITE) != 0)
}
