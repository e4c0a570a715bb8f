//! The states that a trail passes through in a database.
//!
//! ```text
//! Empty ─────────────────── first rule or setting ───────────────────────→ Home
//!   │ a dump makes a rule       any other write, audit_flush or time        ↑ ↑ the worker resumes it
//!   ├→ Provisional ─┬───────────────────────────────────────────────────────┘ │
//!   └───────────────┴→ Loading ─────────→ AwaitingTriggers ────────────────→ Copy ← a clone or pg_upgrade
//!      a superuser writes    its connections end      the triggers are made,
//!      the trail's tables                             audit_flush or time
//! ```
//!
//! No state is stored. [`State::of`] works it out from the tables and the locks, so a crash cannot leave a wrong one.

pub const REMEDY: &str = "Restore the post-data section, or call audit_flush() as a superuser to go on without it";

/// What `audit.trail` says.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Presence {
    /// The trail has not begun.
    Absent,
    /// It was restored, upgraded or copied into this database, and has not resumed.
    Copy,
    Home,
}

/// The questions that decide the state. Others may change the answers at any time.
pub trait Facts {
    fn presence(&self) -> Presence;
    /// Whether some connection is restoring a trail that is not at home.
    fn has_restoring_session(&self) -> bool;
    /// In a copy: a table that lacks the triggers which it had, unless `audit_flush` has given up on them.
    fn table_without_triggers(&self) -> Option<String>;
    /// With no trail: whether a dump has made rules.
    fn is_awaited(&self) -> bool;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum State {
    Empty,
    /// A dump has made rules, which are in force. Nothing is sealed, since the dump's own trail may follow.
    Provisional,
    Loading,
    /// The restore's connections have ended, and this table lacks its triggers.
    AwaitingTriggers(String),
    Copy,
    Home,
}

impl State {
    pub fn of(facts: &impl Facts) -> Self {
        if facts.has_restoring_session() {
            return Self::Loading;
        }
        let state = match facts.presence() {
            Presence::Home => return Self::Home,
            Presence::Copy => facts.table_without_triggers().map_or(Self::Copy, Self::AwaitingTriggers),
            Presence::Absent if facts.is_awaited() => Self::Provisional,
            Presence::Absent => Self::Empty,
        };
        // A connection may have joined the restore, and made the last trigger, since the first check.
        if facts.has_restoring_session() { Self::Loading } else { state }
    }

    /// While this holds, the worker writes nothing, and the restore's own DDL is not followed. Capture goes on.
    pub const fn is_restoring(&self) -> bool {
        matches!(self, Self::Loading | Self::AwaitingTriggers(_))
    }

    /// What `audit.status` says of it.
    pub fn problem(&self) -> Option<String> {
        let lead = "a restore is under way, so nothing is sealed";
        match self {
            Self::Loading => Some(format!("{lead} until its sessions end")),
            Self::AwaitingTriggers(table) => Some(format!("{lead}: table {table} lacks its audit triggers. {REMEDY}")),
            Self::Provisional => Some(
                "a dump's own trail may follow, so nothing is sealed before the first write or audit_flush()".into(),
            ),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::cell::RefCell;

    use super::*;

    /// The answers about sessions are given from the end.
    struct Given(Presence, RefCell<Vec<bool>>, Option<&'static str>, bool);

    impl Facts for Given {
        fn presence(&self) -> Presence {
            self.0
        }

        fn has_restoring_session(&self) -> bool {
            self.1.borrow_mut().pop().unwrap_or(false)
        }

        fn table_without_triggers(&self) -> Option<String> {
            self.2.map(Into::into)
        }

        fn is_awaited(&self) -> bool {
            self.3
        }
    }

    #[test]
    fn a_restore_passes_through_each_state() {
        let steps = [
            (Presence::Absent, false, None, false, State::Empty),
            (Presence::Absent, false, None, true, State::Provisional),
            (Presence::Absent, true, None, true, State::Loading),
            (Presence::Copy, true, Some("t"), true, State::Loading),
            (Presence::Copy, false, Some("t"), true, State::AwaitingTriggers("t".into())),
            (Presence::Copy, false, None, true, State::Copy),
            (Presence::Home, false, Some("t"), true, State::Home),
        ];
        for (at, (presence, session, table, awaited, state)) in steps.into_iter().enumerate() {
            assert_eq!(State::of(&Given(presence, vec![session].into(), table, awaited)), state);
            assert_eq!(
                [state.is_restoring(), state.problem().is_some()],
                [2, 1].map(|first| (first..=4).contains(&at))
            );
        }
    }

    #[test]
    fn a_session_that_makes_the_last_trigger_meanwhile_is_seen() {
        assert_eq!(State::of(&Given(Presence::Copy, vec![true, false].into(), None, false)), State::Loading);
    }
}
