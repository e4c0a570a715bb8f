//! What to record of one table, worked out once from its rule and its definition.

use std::collections::BTreeMap;
use std::rc::Rc;

use audit_entry::json;

use super::batch::Subject;
use super::encode::Encoder;
use crate::pg::catalog::{self, Layout};
use crate::pg::{LocalCell, LocalRefCell, Oid, Table, pg_sys, text};
use crate::rules::Rule;
use crate::{shmem, store};

pub struct Column {
    /// Its position in the table's rows.
    pub index: usize,
    pub name: Vec<u8>,
    /// Its name as it stands in a JSON object, with the colon.
    pub label: Vec<u8>,
    pub type_id: Oid,
    pub modifier: i32,
    pub layout: Layout,
    pub encoder: Encoder,
    pub tracked: bool,
    pub masked: bool,
    pub in_key: bool,
}

pub struct Plan {
    pub rule: Rule,
    /// These three are copied from the rule's options, since each row needs one.
    pub log_create: bool,
    pub log_write: bool,
    pub log_unlink: bool,
    pub subject: Rc<Subject>,
    /// The columns that are tracked or in the key.
    pub columns: Vec<Column>,
    /// Positions in `columns`, in the key's order.
    pub key: Vec<usize>,
    pub has_deferrable_key: bool,
    /// How many columns the table's rows have.
    pub width: usize,
}

static PLANS: LocalRefCell<BTreeMap<u32, Option<Rc<Plan>>>> = LocalRefCell::new(BTreeMap::new());
static INVALIDATIONS: LocalCell<u64> = LocalCell::new(0);

pub fn forget(relation: Option<Oid>) {
    INVALIDATIONS.set(INVALIDATIONS.get() + 1);
    PLANS.with_borrow_mut(|plans| match relation {
        Some(oid) => plans
            .retain(|&table, plan| table != oid.to_u32() && plan.as_ref().is_none_or(|plan| plan.rule.table != oid)),
        None => plans.clear(),
    });
}

fn name_of(attribute: &pg_sys::FormData_pg_attribute) -> Vec<u8> {
    // SAFETY: a name ends in a zero byte.
    unsafe { text::c_bytes(attribute.attname.data.as_ptr()) }.to_vec()
}

/// The names of the columns of a table's primary key.
pub fn key_names(table: Oid) -> Vec<Vec<u8>> {
    let numbers = catalog::primary_key(table).map(|key| key.columns).unwrap_or_default();
    numbers.into_iter().filter_map(|number| catalog::column_name(table, number)).collect()
}

impl Column {
    pub fn all(table: &Table) -> impl Iterator<Item = Self> {
        // A virtual generated column has no value in the row.
        let is_stored =
            |attribute: &pg_sys::FormData_pg_attribute| !attribute.attisdropped && attribute.attgenerated as u8 != b'v';
        table.attributes().iter().enumerate().filter(move |(_, it)| is_stored(it)).map(|(index, attribute)| {
            let (name, mut label) = (name_of(attribute), Vec::new());
            json::string(&mut label, &name);
            label.push(b':');
            Self {
                index,
                name,
                label,
                type_id: attribute.atttypid,
                modifier: attribute.atttypmod,
                layout: Layout { length: attribute.attlen, by_value: attribute.attbyval },
                encoder: Encoder::of(attribute.atttypid),
                tracked: true,
                masked: false,
                in_key: false,
            }
        })
    }
}

impl Plan {
    /// The plan of a table that has a rule, enabled or not.
    #[inline]
    pub fn of(table: Oid) -> Option<Rc<Self>> {
        PLANS.with_borrow(|plans| plans.get(&table.to_u32()).cloned()).unwrap_or_else(|| {
            // Reading the catalogs processes invalidations. If any came, the plan may be stale, and is not cached.
            let invalidations = INVALIDATIONS.get();
            let plan = Self::build(table).map(Rc::new);
            if invalidations == INVALIDATIONS.get() {
                PLANS.with_borrow_mut(|plans| plans.insert(table.to_u32(), plan.clone()));
            }
            plan
        })
    }

    #[cold]
    fn build(oid: Oid) -> Option<Self> {
        let (table, rule) = (Table::read(oid), Rule::find(oid)?);
        if !shmem::is_available() {
            store::log_if_outdated();
        }
        let mut key = key_names(rule.table);
        let mask: Vec<_> = rule.options.names("mask").into_iter().flatten().map(text::from_lossless).collect();
        if key.iter().any(|name| mask.contains(name)) {
            key.clear();
        }
        // A masked column that was renamed behind our back could be any column.
        let names: Vec<_> = table.attributes().iter().map(name_of).collect();
        let mask_all = mask.iter().any(|name| !names.contains(name));
        let mut columns: Vec<_> = Column::all(&table).collect();
        for column in &mut columns {
            let name = &column.name;
            column.in_key = key.contains(name);
            column.tracked = rule.options.tracks(&text::to_lossless(name));
            column.masked = !column.in_key && (mask_all || mask.contains(name));
        }
        columns.retain(|column| column.tracked || column.in_key);
        let key = key.iter().filter_map(|name| columns.iter().position(|column| column.name == *name)).collect();
        let model = catalog::qualified_name(rule.table)?;
        let subject = Rc::new(Subject { table_id: Some(rule.table_id), model, action: None });
        let has_deferrable_key = catalog::primary_key(oid).is_some_and(|key| key.is_deferrable);
        let is_on = |option| rule.options.is_on(option);
        let [log_create, log_write, log_unlink] = ["log_create", "log_write", "log_unlink"].map(is_on);
        let width = names.len();
        Some(Self { rule, log_create, log_write, log_unlink, subject, columns, key, has_deferrable_key, width })
    }
}
