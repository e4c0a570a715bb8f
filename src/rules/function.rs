//! This process's cache of `audit.function_rule`.
//!
//! Any catalog look-up may serve an invalidation, so no borrow of the cache is held across one.

use std::collections::BTreeMap;
use std::rc::Rc;

use crate::pg::{
    Finally, LocalCell, LocalRefCell, Oid, Routine, Row, Scratch, Table, catalog, object, pg_sys, process,
};
use crate::shmem::{self, Fact};

// The columns of `audit.function_rule`.
const TABLE_ID: usize = 0;
const ENABLED: usize = 1;
const LOG_ARGUMENTS: usize = 2;
const PARALLEL: usize = 3;
const SIGNATURE: usize = 4;
const MODEL: usize = 6;

#[derive(Clone)]
pub struct Rule {
    pub table_id: i64,
    pub model: Vec<u8>,
    pub log_arguments: bool,
}

/// A function that has a rule.
pub struct Watched {
    pub rule: Rule,
    pub routine: Routine,
}

#[derive(Clone, Copy)]
pub struct Summary {
    /// Whether the table has any row, even that of a removed rule.
    pub has_rows: bool,
    pub has_rules: bool,
    /// Whether a function with a rule may be called in a parallel query.
    pub has_parallel: bool,
}

const NOTHING: Summary = Summary { has_rows: false, has_rules: false, has_parallel: false };

static STALE: LocalCell<bool> = LocalCell::new(true);
static TABLE: LocalCell<Option<Oid>> = LocalCell::new(None);
static SUMMARY: LocalCell<Summary> = LocalCell::new(NOTHING);
static BY_SIGNATURE: LocalRefCell<BTreeMap<Vec<u8>, Rule>> = LocalRefCell::new(BTreeMap::new());
/// The answers given since the last change of a rule or of any function.
static BY_OID: LocalRefCell<BTreeMap<u32, Option<Rc<Watched>>>> = LocalRefCell::new(BTreeMap::new());

pub fn init() {
    unsafe extern "C-unwind" fn function_changed(_argument: pg_sys::Datum, _cache: i32, _hash: u32) {
        BY_OID.with_borrow_mut(BTreeMap::clear);
    }
    catalog::on_invalidation(|relation| {
        if relation.is_none() || relation == TABLE.get() {
            STALE.set(true);
        }
    });
    let functions = pg_sys::SysCacheIdentifier::PROCOID as i32;
    // SAFETY: the function has the signature that the server expects.
    unsafe { pg_sys::CacheRegisterSyscacheCallback(functions, Some(function_changed), pg_sys::Datum::null()) };
}

/// Makes every process read the rules again, and forget each place where it may have inlined or looked up a function:
/// plans, the expressions of tables and indexes, and the checks of domains.
pub fn invalidate() {
    shmem::invalidate_all();
    catalog::invalidate_catalog(pg_sys::ProcedureRelationId);
    catalog::invalidate_catalog(object::CONSTRAINT);
}

#[inline]
pub fn summary() -> Summary {
    if STALE.get() { load() } else { SUMMARY.get() }
}

#[cold]
fn load() -> Summary {
    let is_connected = process::in_transaction() && process::database() != Oid::INVALID;
    if !is_connected || process::is_decoding() || process::is_upgrading() {
        return NOTHING;
    }
    // Cleared first, so that an invalidation or an error during the read leaves the cache stale.
    STALE.set(false);
    let _retry = Finally(|| STALE.set(STALE.get() || std::thread::panicking()));
    let _scratch = Scratch::enter();
    let ours = |&table: &Oid| {
        let owner = catalog::extension_of(pg_sys::RelationRelationId, table);
        owner.is_some() && owner == catalog::extension(c"audit")
    };
    TABLE.set(None);
    let is_unused = shmem::holds(Fact::NoFunctionRules, || {
        let table = catalog::schema(c"audit").and_then(|schema| catalog::relation(schema, c"function_rule"));
        TABLE.set(table.filter(ours));
        TABLE.get().and_then(|table| read(table, |table| table.blocks() == 0)) == Some(true)
    });
    let (mut summary, mut rules) = (NOTHING, BTreeMap::new());
    if let Some(table) = TABLE.get().filter(|_| !is_unused) {
        let note = |row: &Row| {
            summary.has_rows = true;
            if row.flag(ENABLED) {
                summary.has_rules = true;
                summary.has_parallel |= row.flag(PARALLEL);
                let bytes = |column| row.bytes(column).unwrap_or_default().to_vec();
                let (table_id, log_arguments) = (row.int(TABLE_ID).unwrap_or_default(), row.flag(LOG_ARGUMENTS));
                rules.insert(bytes(SIGNATURE), Rule { table_id, model: bytes(MODEL), log_arguments });
            }
        };
        read(table, |table| table.scan(None, note));
    }
    BY_SIGNATURE.set(rules);
    BY_OID.with_borrow_mut(BTreeMap::clear);
    SUMMARY.set(summary);
    summary
}

/// Reads the table as a catalog is read: the lock is not kept, and the table may be gone once it is granted.
fn read<T>(table: Oid, body: impl FnOnce(&Table) -> T) -> Option<T> {
    let mode = pg_sys::AccessShareLock as i32;
    // SAFETY: look-ups by value. The lock is taken twice, the second time by `Table::read`, and released as often.
    unsafe {
        pg_sys::LockRelationOid(table, mode);
        let result = (pg_sys::get_rel_relkind(table) != 0).then(|| body(&Table::read(table)));
        (0..=result.iter().len()).for_each(|_| pg_sys::UnlockRelationOid(table, mode));
        result
    }
}

#[inline]
pub fn find(function: Oid) -> Option<Rc<Watched>> {
    if catalog::is_built_in(function) || !summary().has_rules {
        return None;
    }
    BY_OID.with_borrow(|known| known.get(&function.to_u32()).cloned()).unwrap_or_else(|| {
        let _scratch = Scratch::enter();
        let watched = Routine::find(function).and_then(|routine| {
            let rule = BY_SIGNATURE.with_borrow(|rules| rules.get(&routine.signature).cloned())?;
            Some(Rc::new(Watched { rule, routine }))
        });
        BY_OID.with_borrow_mut(|known| known.insert(function.to_u32(), watched.clone()));
        watched
    })
}
