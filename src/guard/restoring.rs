//! Keeps a restore from opening a way round the guards, and from damaging a mandatory table.

use std::collections::BTreeSet;

use audit_store::lifecycle::REMEDY;

use super::command::Command;
use super::refusal::refuse;
use crate::lifecycle::{dump, restore};
use crate::pg::{LocalCell, LocalRefCell, Lock, Oid, catalog, error, partition, trigger};
use crate::rules::Rule;
use crate::shmem::{self, Fact};
use crate::store::{Presence, Tables};
use crate::{permit, settings};

/// Whether no restore can be under way. One that begins has every connection forget this.
static IS_QUIET: LocalCell<bool> = LocalCell::new(false);
/// The tables that a dump has made in this connection.
static MADE: LocalRefCell<BTreeSet<u32>> = LocalRefCell::new(BTreeSet::new());
/// The mandatory tables that a dump has failed to drop in this connection, as `pg_restore --clean` tries to.
static KEPT: LocalRefCell<BTreeSet<u32>> = LocalRefCell::new(BTreeSet::new());

pub fn forget() {
    IS_QUIET.set(false);
}

fn refuse_outsider(attempt: String) -> ! {
    error!(ERRCODE_OBJECT_NOT_IN_PREREQUISITE_STATE, "cannot {attempt} while the audit trail is being restored")
        .detail("It would not be recorded.")
        .hint(format!("{REMEDY}. A superuser who sets audit.restoring counts as part of the restore."))
        .raise()
}

/// A restore brings a table's rule and its trigger at different times. In between, only the restore may write it.
#[inline]
pub fn check_write(table: Oid, trigger: &[u8]) {
    if dump::is_running() {
        check_kept(table);
    }
    if !IS_QUIET.get() && !permit::is_held() {
        check_outsider(table, trigger);
    }
}

#[cold]
fn check_outsider(table: Oid, name: &[u8]) {
    // Set first, so that an invalidation during the look-up clears it.
    IS_QUIET.set(true);
    let is_quiet = |tables: Option<Tables>| {
        tables.is_some_and(|tables| match tables.presence() {
            Presence::Absent => !Lock::Restore.is_shared(),
            presence => presence == Presence::Home,
        })
    };
    // The schema is the quickest sign that the extension is absent.
    let tables = || catalog::schema(c"audit").and_then(|_| Tables::find());
    if !shmem::holds(Fact::NoRestore, || is_quiet(tables()))
        && let Some(tables) = tables()
    {
        IS_QUIET.set(false);
        let is_half_made = |part| Rule::find(part).is_some() != trigger::function(part, name).is_some();
        let is_unsafe = || partition::tree(table).into_iter().any(is_half_made);
        if !restore::is_restorer() && is_unsafe() && restore::is_under_way(&tables) {
            refuse_outsider(format!("write table \"{}\"", catalog::display_name(table)));
        }
    }
}

/// The restore's DDL is not followed, so another connection may only make what needs no rule.
pub fn check_command(command: &Command) {
    let may_need_rule = !command.touched.is_subset(&command.created) || !settings::common().mandatory_items.is_empty();
    if !command.touched.is_empty() && may_need_rule && !restore::is_restorer() {
        refuse_outsider(format!("run {}", command.tag));
    }
}

/// A dump that could not drop a table goes on to drop its key and its partitions, and to load its rows a second time.
pub fn check_kept(table: Oid) {
    let kept = KEPT.with_borrow(Clone::clone);
    if !kept.is_empty() && dump::is_running() && partition::lineage(table).iter().any(|it| kept.contains(&it.to_u32()))
    {
        refuse(
            &format!("cannot restore over table \"{}\"", catalog::display_name(table)),
            "Its auditing is mandatory, so the dump could not drop it.",
            "Restore into an empty database, or first take the table off mandatory_models.",
        );
    }
}

/// Runs `follow`, which refuses the command if it has harmed a mandatory table. Its argument is the tables among those
/// of the command that the same dump has made.
pub fn around(command: &Command, follow: impl FnOnce(Vec<u32>)) {
    if !dump::is_running() {
        return follow(Vec::new());
    }
    let is_provisional = command.loaded.is_some() && restore::is_provisional();
    MADE.with_borrow_mut(|made| made.extend(command.created.iter().map(|it| it.to_u32())));
    let tables = command.created.iter().chain(&command.loaded).map(|it| it.to_u32());
    let restored = MADE.with_borrow(|made| tables.filter(|it| is_provisional || made.contains(it)).collect());
    MADE.with_borrow_mut(|made| command.loaded.map(|it| made.remove(&it.to_u32())));
    let is_drop = matches!(command.tag, "DROP TRIGGER" | "DROP TABLE");
    let dropping: Vec<_> = command.silenced.iter().filter(|_| is_drop).map(|it| it.to_u32()).collect();
    KEPT.with_borrow_mut(|kept| kept.extend(&dropping));
    follow(restored);
    KEPT.with_borrow_mut(|kept| kept.retain(|table| !dropping.contains(table)));
}
