//! Reads and withdraws the [facts](super::facts) that connections share.

use super::facts::{Fact, IS_CHANGING};
use super::signals::signals;
use crate::pg::catalog;

/// Whether a fact holds in this database. `check` is asked unless another connection has found that it does.
pub fn holds(fact: Fact, check: impl FnOnce() -> bool) -> bool {
    match signals() {
        Some(signals) => signals.facts.holds(fact, check),
        None => check(),
    }
}

fn forget_facts() {
    signals().iter().for_each(|signals| signals.facts.forget());
}

/// For a change that a fact may rest on. Once this transaction commits, every connection looks again.
pub fn invalidate_all() {
    catalog::invalidate_all();
    withdraw_facts();
}

pub(super) fn withdraw_facts() {
    IS_CHANGING.set(true);
    forget_facts();
}

#[inline]
pub fn before_commit() {
    if IS_CHANGING.take() {
        forget_facts();
    }
}
