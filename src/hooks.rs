//! Where the server calls in, other than through SQL: this file says which modules each hook and callback calls.

use crate::capture::{self, calls};
use crate::lifecycle::restore;
use crate::pg::fmgr::{self, AroundCalls};
use crate::pg::hook::{self, AroundTriggers, AroundUtility, Statement};
use crate::pg::object::{self, Verb};
use crate::pg::{NodeTag, Oid, catalog, compat, ddl, error, pg_sys, process, table, text, transaction};
use crate::worker::eviction;
use crate::{guard, permit, rules, settings, shmem, store};

struct Hooks;

pub fn init() {
    hook::around_triggers::<Hooks>();
    hook::around_utility::<Hooks>();
    fmgr::around_calls::<Hooks>();
    compat::before_query(|table, is_written| {
        permit::check_table(table);
        if is_written {
            guard::before_write(table, b"audit_capture");
        }
    });
    table::before_open(permit::check_table);
    object::observe(|access| match access.verb {
        Verb::Truncate => {
            guard::before_write(access.object, b"audit_truncate");
            capture::truncate::includes(access.object);
        }
        _ => guard::observe(access),
    });
    transaction::before_commit(|| {
        shmem::before_commit();
        // A subscriber applies COMMIT PREPARED with no statement to hook, inside a transaction that writes nothing.
        if process::is_subscriber() && !transaction::has_id() && store::Tables::find().is_some() {
            shmem::wake_at_commit();
        }
    });
    catalog::on_invalidation(|relation| {
        store::forget(relation);
        settings::forget(relation);
        capture::forget(relation);
        if relation.is_none() {
            guard::forget();
        }
    });
    transaction::on_rollback_to(|subtransaction| {
        capture::rolled_back_to(subtransaction);
        eviction::end_since(subtransaction);
    });
    transaction::on_end(|committed| {
        capture::transaction_ended();
        eviction::end_since(0);
        shmem::transaction_ended(committed);
    });
}

impl AroundTriggers for Hooks {
    fn before() {
        capture::open_scope(None);
    }

    fn after() {
        capture::close_scope();
    }
}

impl AroundCalls for Hooks {
    #[inline]
    fn wants(function: Oid) -> bool {
        permit::forbids(function) || capture::truncate::awaits(function) || rules::function::find(function).is_some()
    }

    fn before_ours(function: Oid) {
        // Otherwise the server's error names only the schema, or something in it.
        let is_reader = |tables: store::Tables| catalog::may_read_all(process::current_role(), tables.head);
        if !permit::is_held() && !catalog::returns_trigger(function) && !store::Tables::find().is_none_or(is_reader) {
            let name = text::to_utf8(&catalog::function_name(function).unwrap_or_default()).into_owned();
            error!(ERRCODE_INSUFFICIENT_PRIVILEGE, "permission denied for function {name}")
                .hint("It needs membership in the role \"audit_user\".")
                .raise();
        }
    }

    unsafe fn before(call: pg_sys::FunctionCallInfo) {
        // SAFETY: the caller's promise.
        unsafe {
            permit::check_call((*(*call).flinfo).fn_oid);
            capture::truncate::before_call(call);
            calls::before_call(call);
        }
    }

    fn returned(function: *mut pg_sys::FmgrInfo) {
        calls::returned(function);
    }

    fn failed(function: *mut pg_sys::FmgrInfo) {
        calls::failed(function);
    }
}

#[derive(Clone, Copy)]
enum Afterwards {
    Nothing,
    EndTruncate,
    CloseScope,
    WakeWorker,
    WakeCopy(*const std::ffi::c_char),
}

impl AroundUtility for Hooks {
    type State = (guard::Watch, Afterwards);

    fn before(statement: &Statement) -> Self::State {
        permit::check_command(statement.tag());
        restore::before_command();
        ddl::variable_set(statement).iter().for_each(|name| capture::warn_if_mistyped(name));
        let watch = guard::before_utility(statement);
        let afterwards = match statement.tag() {
            NodeTag::T_CopyStmt => {
                capture::open_scope(Some(transaction::command()));
                Afterwards::CloseScope
            }
            NodeTag::T_TruncateStmt => {
                capture::truncate::begin();
                Afterwards::EndTruncate
            }
            NodeTag::T_TransactionStmt => {
                // SAFETY: the tag says which struct it is.
                let kind = unsafe { (*statement.as_ptr().cast::<pg_sys::TransactionStmt>()).kind };
                let commits_prepared = kind == pg_sys::TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED;
                if commits_prepared { Afterwards::WakeWorker } else { Afterwards::Nothing }
            }
            _ => eviction::evict_for(statement).map_or(Afterwards::Nothing, Afterwards::WakeCopy),
        };
        (watch, afterwards)
    }

    fn after((watch, afterwards): Self::State) {
        match afterwards {
            Afterwards::Nothing => {}
            Afterwards::EndTruncate => capture::truncate::end(),
            Afterwards::CloseScope => capture::close_scope(),
            Afterwards::WakeWorker => shmem::wake_database_at_commit(process::database()),
            Afterwards::WakeCopy(name) => {
                transaction::next_command();
                // SAFETY: the name is in the statement's parse tree, which is still there.
                let copy = catalog::database(unsafe { std::ffi::CStr::from_ptr(name) });
                copy.into_iter().for_each(shmem::database_created);
            }
        }
        guard::after_utility(watch);
    }
}
