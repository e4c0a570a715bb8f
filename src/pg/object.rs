//! The server's object access hook: called for each object that a command creates, alters, drops or truncates.
//!
//! It comes after the catalog row is written and before the command can see that write, so both versions can be read.

use std::ffi::{c_int, c_void};

use pgrx::pg_sys::{self, ObjectAccessType, Oid};

use super::{Table, boundary, c_bytes, catalog, text};

/// `pg_inherits`, which pgrx does not name. Its object is the child.
pub const INHERITANCE: Oid = Oid::from_u32(2611);
/// `pg_constraint`, likewise.
pub const CONSTRAINT: Oid = Oid::from_u32(2606);
/// `pg_rewrite`, likewise.
pub const REWRITE_RULE: Oid = Oid::from_u32(2618);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verb {
    Create,
    Alter,
    Drop,
    Truncate,
}

pub struct Access {
    pub verb: Verb,
    /// The catalog that holds the object.
    pub class: Oid,
    pub object: Oid,
    /// The number of a table's column, or 0.
    pub column: i16,
    /// For [`INHERITANCE`].
    pub parent: Option<Oid>,
}

#[derive(Clone, Copy)]
pub enum Moment {
    Before,
    After,
}

/// What a trigger or an event trigger is called, and when it fires, as in `tgenabled`.
#[derive(PartialEq, Eq)]
pub struct Firing {
    pub name: Vec<u8>,
    pub when: u8,
}

static mut NEXT: pg_sys::object_access_hook_type = None;
static mut OBSERVER: fn(&Access) = |_| ();

pub fn observe(observer: fn(&Access)) {
    unsafe extern "C-unwind" fn hook(
        kind: ObjectAccessType::Type,
        class: Oid,
        object: Oid,
        part: c_int,
        extra: *mut c_void,
    ) {
        // SAFETY: the server's arguments are passed on as they came, and `extra` is the struct that `kind` implies.
        unsafe {
            if let Some(next) = NEXT {
                next(kind, class, object, part, extra);
            }
            let (verb, parent) = match kind {
                ObjectAccessType::OAT_POST_CREATE => (Verb::Create, None),
                ObjectAccessType::OAT_DROP => (Verb::Drop, None),
                ObjectAccessType::OAT_POST_ALTER if class == INHERITANCE => {
                    (Verb::Alter, Some((*extra.cast::<pg_sys::ObjectAccessPostAlter>()).auxiliary_id))
                }
                ObjectAccessType::OAT_POST_ALTER => (Verb::Alter, None),
                ObjectAccessType::OAT_TRUNCATE => (Verb::Truncate, None),
                _ => return,
            };
            boundary(|| OBSERVER(&Access { verb, class, object, column: part as i16, parent }));
        }
    }
    // SAFETY: hooks are chained while libraries load.
    unsafe {
        OBSERVER = observer;
        NEXT = (&raw mut pg_sys::object_access_hook).replace(Some(hook));
    }
}

impl Access {
    fn row<T>(&self, moment: Moment, read: impl FnOnce(pg_sys::HeapTuple, pg_sys::TupleDesc) -> T) -> Option<T> {
        // SAFETY: the key is the catalog's OID column, and the tuple is read before the scan ends.
        unsafe {
            if !pg_sys::is_objectclass_supported(self.class) {
                return None;
            }
            let catalog = Table::read(self.class);
            let mut key = pg_sys::ScanKeyData::default();
            let (column, equal) = (pg_sys::get_object_attnum_oid(self.class), pg_sys::BTEqualStrategyNumber as u16);
            pg_sys::ScanKeyInit(&raw mut key, column, equal, pg_sys::F_OIDEQ.into(), self.object.into());
            let snapshot = match moment {
                Moment::Before => std::ptr::null_mut(),
                Moment::After => &raw mut pg_sys::SnapshotSelfData,
            };
            let index = pg_sys::get_object_oid_index(self.class);
            let scan = pg_sys::systable_beginscan(catalog.as_ptr(), index, true, snapshot, 1, &raw mut key);
            let tuple = pg_sys::systable_getnext(scan);
            let result = (!tuple.is_null()).then(|| read(tuple, (*catalog.as_ptr()).rd_att));
            pg_sys::systable_endscan(scan);
            // A lock that is kept would hold up VACUUM FULL of the catalog.
            drop(catalog);
            pg_sys::UnlockRelationOid(self.class, pg_sys::AccessShareLock as c_int);
            result
        }
    }

    fn oid_column(&self, column: i16, moment: Moment) -> Option<Oid> {
        let mut null = false;
        // SAFETY: the callers name a column of the catalog that is an OID.
        let value =
            self.row(moment, |tuple, layout| unsafe { pg_sys::heap_getattr(tuple, column.into(), layout, &mut null) })?;
        catalog::valid(Oid::from(value.value() as u32))
    }

    /// The schema that the object is in, if it is of a kind that has one.
    pub fn schema(&self, moment: Moment) -> Option<Oid> {
        // SAFETY: look-ups by value, the second only where the first allows it.
        let column = unsafe {
            pg_sys::is_objectclass_supported(self.class).then(|| pg_sys::get_object_attnum_namespace(self.class))
        };
        self.oid_column(column.filter(|&column| column > 0)?, moment)
    }

    /// The table that a trigger or a rewrite rule is on.
    pub fn table(&self) -> Option<Oid> {
        const TGRELID: i16 = 2;
        const EV_CLASS: i16 = 3;
        match self.class {
            pg_sys::TriggerRelationId => self.oid_column(TGRELID, Moment::After),
            REWRITE_RULE => self.oid_column(EV_CLASS, Moment::After),
            _ => None,
        }
    }

    /// Whether the object's row is a new version of an older one.
    fn replaces(&self) -> bool {
        // SAFETY: a tuple has a header.
        let flags = self.row(Moment::After, |tuple, _| unsafe { (*(*tuple).t_data).t_infomask });
        flags.is_some_and(|flags| u32::from(flags) & pg_sys::HEAP_UPDATED != 0)
    }

    /// `None` unless the object is a trigger or an event trigger that exists at that moment.
    pub fn firing(&self, moment: Moment) -> Option<Firing> {
        match (self.verb, moment) {
            (Verb::Drop, Moment::After) => return None,
            // A table's first trigger is visible in the catalog already, though it did not exist before the command.
            (Verb::Create, Moment::Before) if !self.replaces() => return None,
            _ => {}
        }
        // SAFETY: a row of each catalog starts with its struct, whose name is a C string.
        self.row(moment, |tuple, _| unsafe {
            let (name, when) = match self.class {
                pg_sys::TriggerRelationId => {
                    let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_trigger>(tuple);
                    (&row.tgname, row.tgenabled)
                }
                pg_sys::EventTriggerRelationId => {
                    let row = &*pg_sys::heap_tuple_get_struct::<pg_sys::FormData_pg_event_trigger>(tuple);
                    (&row.evtname, row.evtenabled)
                }
                _ => return None,
            };
            Some(Firing { name: c_bytes(name.data.as_ptr()).to_vec(), when: when as u8 })
        })?
    }
}

/// The server's words for an object, such as `view audit.log`.
pub fn describe(class: Oid, object: Oid) -> Option<String> {
    let address = pg_sys::ObjectAddress { classId: class, objectId: object, objectSubId: 0 };
    // SAFETY: the server allocates the description, or gives null for an object that it cannot see.
    let description = unsafe { text::take_c_string(pg_sys::getObjectDescription(&raw const address, true)) };
    description.map(|bytes| text::to_utf8(&bytes).into_owned())
}
