//! What most databases have in common, remembered for new connections. To read it from the trail's tables, each would
//! first have to fill its caches for them, which adds a tenth to its cost.
//!
//! A fact is stored with the generation that was current before it was checked, and holds only in that generation.
//! Whoever may change one begins a new generation at once, and again when its rows are written. Nothing is remembered
//! on a standby, where they change by replay. Nor may a fact rest on the extension's absence, since the transaction
//! that creates it becomes visible only after its last generation has begun.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::pg::{LocalCell, process};

const PLACES: usize = 251;

#[derive(Clone, Copy)]
pub enum Fact {
    /// No row was ever written to `audit.function_rule`, even by a transaction that is still open.
    NoFunctionRules,
    NoRestore,
}

pub struct Facts {
    generation: AtomicU32,
    /// A database's OID and a generation. Databases may push each other out.
    known: [[AtomicU64; PLACES]; 2],
}

/// Whether this transaction may have changed a fact.
pub(super) static IS_CHANGING: LocalCell<bool> = LocalCell::new(false);

impl Facts {
    pub(super) fn holds(&self, fact: Fact, check: impl FnOnce() -> bool) -> bool {
        let database = process::database().to_u32();
        let place = &self.known[fact as usize][database as usize % PLACES];
        let stamp = u64::from(database) << 32 | u64::from(self.generation.load(SeqCst));
        if place.load(SeqCst) == stamp {
            return true;
        }
        let (is_lasting, holds) = (!process::is_standby() && !IS_CHANGING.get(), check());
        if holds && is_lasting {
            place.store(stamp, SeqCst);
        }
        holds
    }

    pub(super) fn forget(&self) {
        self.generation.fetch_add(1, SeqCst);
    }
}
