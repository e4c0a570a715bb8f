//! Decides whether a call gets an entry, and writes it.

use audit_entry::json;
use audit_store::lifecycle::Facts;
use pgrx::pg_sys::{self, FunctionCallInfo, Oid};

use crate::capture::encode::{Encoder, Line};
use crate::capture::{self, Event};
use crate::pg::{Code, Error, Lock, Routine, Scratch, catalog, guc, process, text};
use crate::rules::function::{self as rules, Rule, Watched};
use crate::settings;
use crate::store::Tables;

pub struct Entry {
    rule: Rule,
    role: Oid,
    arguments: Option<Vec<u8>>,
}

impl Entry {
    pub fn write(&self) {
        let event = Event {
            model: &self.rule.model,
            method: Some(b"call"),
            table_id: Some(self.rule.table_id),
            new_values: self.arguments.as_deref(),
            ..Event::default()
        };
        guc::as_role(self.role, || capture::emit(event));
    }
}

/// Returns the entry if the call is a procedure's.
///
/// # Safety
/// `call` must be the call that is about to run.
pub unsafe fn call(call: FunctionCallInfo) -> Option<Entry> {
    // SAFETY: the caller's promise.
    let watched = rules::find(unsafe { (*(*call).flinfo).fn_oid })?;
    let Watched { rule, routine } = &*watched;
    let _scratch = Scratch::enter();
    if is_maintenance(routine) || is_restore() {
        return None;
    }
    require_writer(rule);
    // SAFETY: the caller's promise. By now the server has switched to a definer, and keeps no note of who called.
    let entry = unsafe {
        Entry {
            rule: rule.clone(),
            role: if routine.is_security_definer { pg_sys::GetOuterUserId() } else { process::current_role() },
            arguments: rule.log_arguments.then(|| arguments(call, routine)),
        }
    };
    entry.write();
    routine.is_procedure.then_some(entry)
}

/// Whether the call only serves to maintain an index or statistics. A vacuum must not write.
fn is_maintenance(routine: &Routine) -> bool {
    let vacuuming = (pg_sys::PROC_IN_VACUUM | pg_sys::PROC_IS_AUTOVACUUM) as u8;
    // SAFETY: reads this process's own state.
    unsafe {
        (*pg_sys::MyProc).statusFlags & vacuuming != 0
            || (routine.is_immutable && pg_sys::InSecurityRestrictedOperation())
    }
}

/// A restore calls functions for checks and materialized views, on any of its connections, which are all a superuser's.
fn is_restore() -> bool {
    let may_be = Lock::Restore.is_shared_by_us() || catalog::is_superuser(process::authenticated_role());
    may_be && Tables::get().has_restoring_session()
}

/// A call that cannot be recorded must not run, or there would be a way round its rule.
fn require_writer(rule: &Rule) {
    let refusal = |code, place| {
        Error::new(code, format!("cannot call function {} {place}", text::to_utf8(&rule.model)))
            .detail("It has an audit rule, and the call's entry cannot be written there.")
    };
    if process::is_standby() {
        refusal(Code::ERRCODE_READ_ONLY_SQL_TRANSACTION, "on a standby").hint("Call it on the primary.").raise();
    }
    if process::in_parallel_query() {
        refusal(Code::ERRCODE_INVALID_TRANSACTION_STATE, "in a parallel query")
            .hint("Mark the function that calls it PARALLEL UNSAFE.")
            .raise();
    }
}

/// The inputs as a JSON object. A trigger's function has none.
///
/// # Safety
/// `call` must be a call of `routine`.
unsafe fn arguments(call: FunctionCallInfo, routine: &Routine) -> Vec<u8> {
    let mut line = Line::new(b"", settings::common().max_entry_bytes);
    line.text.push(b'{');
    // SAFETY: a call is followed by `nargs` values, each of its declared type or else of its expression's.
    unsafe {
        let values = (*call).args.as_slice((*call).nargs as usize);
        for (index, input) in routine.inputs.iter().enumerate() {
            line.text.extend((index > 0).then_some(b','));
            json::string(&mut line.text, &input.name);
            line.text.push(b':');
            let type_id = match pg_sys::get_typtype(input.type_id) as u8 {
                pg_sys::TYPTYPE_PSEUDO => catalog::valid(pg_sys::get_fn_expr_argtype((*call).flinfo, index as i32)),
                _ => Some(input.type_id),
            };
            match (type_id, values.get(index).filter(|value| !value.isnull)) {
                (Some(type_id), Some(value)) => line.value(|out| Encoder::of(type_id).write(value.value, out)),
                _ => line.text.extend_from_slice(b"null"),
            }
        }
    }
    line.text.push(b'}');
    line.text.clone()
}
