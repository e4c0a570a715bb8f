//! The values that the server's variables have apart from what the connection has changed with `SET`.

use std::cell::OnceCell;
use std::ffi::{CStr, CString};

use pgrx::pg_sys::{self, GucSource, Oid, config_generic, config_type};

use super::conf::{self, File};
use super::{Local, Scratch, Table, c_bytes, compat, guc, output, process};

/// `pg_db_role_setting`, which pgrx does not name.
const ROLE_SETTINGS: Oid = Oid::from_u32(2964);

/// What stays as the user set it: the client's name, its socket, and its limits. None changes what a query gives.
const LEFT_ALONE: [&str; 9] = [
    "application_name",
    "check_function_bodies",
    "client_",
    "_timeout",
    "stats_fetch_consistency",
    "tcp_",
    "temp_buffers",
    "temp_tablespaces",
    "work_mem",
];

/// One of the server's own variables. Unlike a library's, its record lasts as long as the process.
#[derive(Clone, Copy)]
struct Variable(*mut config_generic);

impl Variable {
    fn record(self) -> &'static config_generic {
        // SAFETY: the record is static, and the callers read it before they next call the server.
        unsafe { &*self.0 }
    }

    fn name(self) -> &'static CStr {
        // SAFETY: the name is a constant.
        unsafe { CStr::from_ptr(self.record().name) }
    }

    /// Its built-in value, unless it has that now or has none.
    fn built_in(self) -> Option<CString> {
        macro_rules! unless_current {
            ($type:ident) => {{
                let record = &*self.0.cast::<pg_sys::$type>();
                (*record.variable != record.boot_val).then_some(record.boot_val)?
            }};
        }
        // SAFETY: `vartype` says which struct the record begins.
        let text = unsafe {
            match self.record().vartype {
                config_type::PGC_BOOL => unless_current!(config_bool).to_string().into_bytes(),
                config_type::PGC_INT => unless_current!(config_int).to_string().into_bytes(),
                config_type::PGC_REAL => unless_current!(config_real).to_string().into_bytes(),
                config_type::PGC_ENUM => {
                    c_bytes(pg_sys::config_enum_lookup_by_value(self.0.cast(), unless_current!(config_enum))).into()
                }
                _ => {
                    let record = &*self.0.cast::<pg_sys::config_string>();
                    let value = c_bytes(record.boot_val.as_ref()?);
                    (value != c_bytes(*record.variable)).then_some(value)?.into()
                }
            }
        };
        CString::new(text).ok()
    }
}

/// Visits the variables that any user may set, apart from those that are left alone.
fn with_variables<T>(visit: impl FnOnce(&[Variable]) -> T) -> T {
    static VARIABLES: Local<OnceCell<Vec<Variable>>> = Local(OnceCell::new());
    let is_wanted = |variable: &Variable| {
        let (record, name) = (variable.record(), variable.name().to_string_lossy());
        record.context == pg_sys::GucContext::PGC_USERSET
            // These describe the transaction and the role.
            && record.flags & pg_sys::GUC_NO_RESET_ALL as i32 == 0
            && !name.contains('.')
            && !LEFT_ALONE.iter().any(|part| name.contains(part))
    };
    visit(VARIABLES.get_or_init(|| compat::variables().into_iter().map(Variable).filter(is_wanted).collect()))
}

/// The names of the variables that have been set, and that no library has defined.
pub fn placeholders() -> Vec<Vec<u8>> {
    let is_placeholder = |it: &Variable| it.record().flags & pg_sys::GUC_CUSTOM_PLACEHOLDER as i32 != 0;
    compat::variables().into_iter().map(Variable).filter(is_placeholder).map(|it| it.name().to_bytes().into()).collect()
}

/// Runs `body` with each variable that a user may set at its built-in value, and then with `pinned` over those.
pub fn with<T>(pinned: &[(&CStr, &CStr)], body: impl FnOnce() -> T) -> T {
    let changed: Vec<_> = with_variables(|variables| {
        let is_set = |variable: &&Variable| variable.record().source > GucSource::PGC_S_DYNAMIC_DEFAULT;
        variables.iter().filter(is_set).filter_map(|variable| Some((variable.name(), variable.built_in()?))).collect()
    });
    let built_in = changed.iter().map(|(name, value)| (*name, value.as_c_str()));
    let pinned = pinned.iter().copied().filter(|(name, _)| guc::exists(name));
    guc::with(&built_in.chain(pinned).collect::<Vec<_>>(), body)
}

/// The value with which `role` begins a connection to this database, or with no role, anyone who has none of their own.
pub fn configured(name: &CStr, role: Option<Oid>) -> CString {
    let variable = with_variables(|variables| variables.iter().copied().find(|variable| variable.name() == name));
    let variable = variable.expect("it is one of the server's variables");
    assert!(variable.record().vartype == config_type::PGC_STRING, "it is a text variable");
    // SAFETY: it is a text variable.
    let record = unsafe { &*variable.0.cast::<pg_sys::config_string>() };
    // SAFETY: both values are C strings, and are copied at once.
    let (reset, built_in) = unsafe { (c_bytes(record.reset_val).to_vec(), c_bytes(record.boot_val).to_vec()) };
    let source = variable.record().reset_source;
    let value = match role {
        None if source <= GucSource::PGC_S_DATABASE => Some(reset),
        _ if source <= GucSource::PGC_S_ARGV => stored(name, role).or(Some(reset)),
        _ => stored(name, role).or_else(|| in_config_file(name)),
    };
    CString::new(value.unwrap_or(built_in)).unwrap_or_default()
}

/// What `ALTER ROLE` or `ALTER DATABASE` has set.
fn stored(name: &CStr, role: Option<Oid>) -> Option<Vec<u8>> {
    let (_scratch, prefix, mut found) = (Scratch::enter(), [name.to_bytes(), b"="].concat(), Vec::new());
    Table::read(ROLE_SETTINGS).scan(None, |row| {
        let [of_database, of_role] = [0, 1].map(|column| row.int(column).unwrap_or_default() as u32);
        if [0, process::database().to_u32()].contains(&of_database) && (of_role == 0 || role == Some(of_role.into())) {
            let settings = row.texts(2).unwrap_or_default();
            let value = settings.iter().find_map(|setting| setting.strip_prefix(&*prefix));
            found.extend(value.map(|value| (of_role, of_database, value.to_vec())));
        }
    });
    found.into_iter().max().map(|(.., value)| value)
}

fn in_config_file(name: &CStr) -> Option<Vec<u8>> {
    let _scratch = Scratch::enter();
    let mut lines = [File::Main, File::Auto].into_iter().flat_map(conf::read);
    lines.rfind(|line| line.0.as_bytes() == name.to_bytes()).map(|line| line.1)
}

/// Runs `body` under the default styles, and the settings that the names of objects and amounts of money depend on.
pub fn for_output<T>(search_path: &CStr, body: impl FnOnce() -> T) -> T {
    // A `money` value stores no currency, so it is printed in the database's locale, not the connection's.
    let money = configured(c"lc_monetary", None);
    let settings = [(c"search_path", search_path), (c"lc_monetary", &money), (c"standard_conforming_strings", c"on")];
    guc::with(&settings, || output::with_default_styles(body))
}
