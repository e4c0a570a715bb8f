//! Where the server calls in, other than through SQL: this file says which modules hear of what.

use pgrx::pg_sys::{self, NodeTag, Oid};

use crate::pg::hook::{self, AroundTriggers, AroundUtility, Statement};
use crate::pg::{catalog, transaction};
use crate::{capture, guard, settings, trail, worker};

struct Hooks;

pub fn init() {
    hook::around_triggers::<Hooks>();
    hook::around_utility::<Hooks>();
    catalog::on_invalidation(|relation| {
        trail::forget(relation);
        settings::forget(relation);
        capture::forget(relation);
    });
    transaction::on_rollback_to(|subtransaction| {
        capture::rolled_back_to(subtransaction);
        worker::rolled_back_to(subtransaction);
    });
    transaction::on_end(|committed| {
        capture::transaction_ended();
        worker::transaction_ended(committed);
    });
}

impl AroundTriggers for Hooks {
    fn before() {
        capture::open_scope();
    }

    fn after() {
        capture::close_scope();
    }
}

#[derive(Clone, Copy)]
enum Afterwards {
    Nothing,
    CloseScope,
    Wake(Oid),
    WakeCopy(*const std::ffi::c_char),
}

impl AroundUtility for Hooks {
    type State = (guard::Watch, Afterwards);

    fn before(statement: &Statement) -> Self::State {
        (guard::before_utility(statement), Afterwards::prepare(statement))
    }

    fn after((watch, afterwards): Self::State) {
        afterwards.run();
        guard::after_utility(watch);
    }
}

impl Afterwards {
    fn prepare(statement: &Statement) -> Self {
        match statement.tag() {
            NodeTag::T_CopyStmt => {
                capture::open_scope();
                return Self::CloseScope;
            }
            NodeTag::T_TruncateStmt => capture::truncate_begins(),
            NodeTag::T_TransactionStmt => {
                // SAFETY: the tag says which struct it is.
                let kind = unsafe { (*statement.as_ptr().cast::<pg_sys::TransactionStmt>()).kind };
                if kind == pg_sys::TransactionStmtKind::TRANS_STMT_COMMIT_PREPARED {
                    return Self::Wake(crate::pg::process::database());
                }
            }
            _ => return worker::make_way(statement).map_or(Self::Nothing, Self::WakeCopy),
        }
        Self::Nothing
    }

    fn run(self) {
        match self {
            Self::Nothing => {}
            Self::CloseScope => capture::close_scope(),
            Self::Wake(database) => worker::wake_database_at_commit(database),
            Self::WakeCopy(name) => {
                transaction::next_command();
                // SAFETY: the name is in the statement's parse tree, which is still there.
                let copy = catalog::database(unsafe { std::ffi::CStr::from_ptr(name) });
                copy.into_iter().for_each(worker::database_created);
            }
        }
    }
}
