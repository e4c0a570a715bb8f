//! `ALTER SYSTEM`, whose file outranks the config file.

use super::refusal::refuse_for_server;
use crate::pg::conf::{self, File};
use crate::pg::process;

const PRELOAD: &str = "shared_preload_libraries";

/// `name` is `None` for `RESET ALL`, and `value` for any reset.
pub fn check(name: Option<&str>, value: Option<&[u8]>) {
    let is_ours = |name: &str| name.starts_with("audit.");
    let ours = match name {
        Some(name) => Some(name.to_owned()).filter(|name| is_ours(name)),
        None => conf::read(File::Auto).into_iter().map(|setting| setting.0).find(|name| is_ours(name)),
    };
    if let Some(name) = ours {
        refuse_for_server(
            &format!("ALTER SYSTEM cannot change \"{name}\""),
            "What the server's config files say of the audit extension, no SQL command may undo.",
            "Edit the config file, or use audit_set.",
        );
    }
    if name.is_none_or(|name| name == PRELOAD) && loads_us(&process::preloaded_libraries()) && !keeps_us(value) {
        refuse_for_server(
            "ALTER SYSTEM cannot take \"audit\" out of shared_preload_libraries",
            "The trail would no longer be sealed, delivered or guarded.",
            "Name each library by itself, as in ALTER SYSTEM SET shared_preload_libraries = audit, auto_explain.",
        );
    }
}

fn keeps_us(value: Option<&[u8]>) -> bool {
    let in_file = |file| conf::read(file).into_iter().rfind(|setting| setting.0 == PRELOAD).map(|setting| setting.1);
    match value {
        Some(value) => loads_us(value),
        None => in_file(File::Auto).is_none() || in_file(File::Main).is_some_and(|value| loads_us(&value)),
    }
}

fn loads_us(list: &[u8]) -> bool {
    conf::libraries(list).iter().any(|name| {
        let name = name.strip_prefix(b"$libdir/").unwrap_or(name);
        name.strip_suffix(b".so").unwrap_or(name) == b"audit"
    })
}
