//! Who is writing: what the server knows, and what the application claims.

use std::collections::BTreeSet;
use std::rc::Rc;

use audit_store::Author;

use super::encode::{self, Out};
use crate::pg::guc::{self, Variable, checked_by};
use crate::pg::{LocalCell, LocalRefCell, Oid, catalog, defaults, error, process, text};
use crate::settings;
use crate::store::Tables;

const MAX_NAME_BYTES: usize = 256;
const MAX_CONTEXT_BYTES: usize = 64 * 1024;

static USER_ID: Variable = Variable::new();
static USER_LOGIN: Variable = Variable::new();
static CONTEXT: Variable = Variable::new();

/// In the database's encoding.
pub struct Writer {
    pub author: Author<Vec<u8>>,
    pub context: Option<Vec<u8>>,
    pub database: Vec<u8>,
    role: Oid,
    generation: u64,
}

static CURRENT: LocalRefCell<Option<Rc<Writer>>> = LocalRefCell::new(None);

fn check_length(name: &str, value: &[u8], limit: usize) -> Result<(), String> {
    if value.len() > limit { Err(format!("audit.{name} must be at most {limit} bytes long")) } else { Ok(()) }
}

fn check_context(value: &[u8]) -> Result<(), String> {
    check_length("context", value, MAX_CONTEXT_BYTES)?;
    match serde_json::from_str::<serde::de::IgnoredAny>(&String::from_utf8_lossy(value)) {
        Err(cause) if !value.is_empty() => Err(format!("audit.context must be JSON: {cause}")),
        _ => Ok(()),
    }
}

pub fn init() {
    let scope = checked_by!(|value| check_length("user_id", value, MAX_NAME_BYTES));
    USER_ID.define("audit.user_id", "The application's id for its user.", scope);
    let scope = checked_by!(|value| check_length("user_login", value, MAX_NAME_BYTES));
    USER_LOGIN.define("audit.user_login", "The application's name for its user.", scope);
    let scope = checked_by!(check_context);
    CONTEXT.define("audit.context", "JSON to record with each entry, such as a request's id.", scope);
}

/// Drops the cached writer, whose role may have been renamed.
pub fn forget() {
    CURRENT.take();
}

/// Warns once of a variable that has our prefix and is not ours. The server takes any such name.
pub fn warn_if_mistyped(variable: &[u8]) {
    static WARNED: LocalRefCell<BTreeSet<String>> = LocalRefCell::new(BTreeSet::new());
    let variable = text::to_utf8(variable).to_lowercase();
    if variable.strip_prefix("audit.").is_some_and(|name| !settings::is_known(name))
        && Tables::find().is_some()
        && WARNED.with_borrow_mut(|warned| warned.insert(variable.clone()))
    {
        error!(ERRCODE_WARNING, "\"{variable}\" is no variable of the audit extension, so it is not recorded")
            .hint("Use audit.user_id, audit.user_login or audit.context.")
            .warn();
    }
}

impl Writer {
    #[inline]
    pub fn of(role: Oid) -> Rc<Self> {
        let generation = guc::session_generation();
        let is_current = |writer: &Rc<Self>| {
            let application = writer.author.application.as_deref().unwrap_or_default();
            writer.role == role && writer.generation == generation && process::is_application(application)
        };
        CURRENT.with_borrow(Clone::clone).filter(is_current).unwrap_or_else(|| {
            let writer = Rc::new(Self::gather(role, generation));
            CURRENT.set(Some(writer.clone()));
            writer
        })
    }

    fn gather(role: Oid, generation: u64) -> Self {
        // No hook sees `set_config`, so a connection's first entry looks for what that has set.
        static HAS_LOOKED: LocalCell<bool> = LocalCell::new(false);
        if !HAS_LOOKED.replace(true) {
            defaults::placeholders().iter().for_each(|name| warn_if_mistyped(name));
        }
        let given = |value: Vec<u8>| Some(text::escaped(&value)).filter(|value| !value.is_empty());
        let db_user = catalog::role_name(process::authenticated_role());
        let author = Author {
            user_id: given(USER_ID.get()),
            user_login: given(USER_LOGIN.get()).filter(|login| *login != db_user),
            db_user: Some(db_user),
            db_role: Some(catalog::role_name(role)),
            client_addr: process::client_address(),
            application: given(process::application()),
        };
        let context = Some(CONTEXT.get()).filter(|json| !json.is_empty()).map(|json| {
            let mut context = Vec::new();
            // A number such as 1e100000 grows, and the context is repeated in every entry.
            Out::fill(&mut context, 2 * MAX_CONTEXT_BYTES, &mut |_| {}, |out| encode::normalize(&json, out));
            if context.is_empty() {
                audit_entry::json::string(&mut context, &text::escaped(&json));
            }
            context
        });
        let database = catalog::database_name(process::database()).unwrap_or_default();
        Self { author, context, database, role, generation }
    }
}
