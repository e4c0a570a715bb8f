//! Where an entry belongs within its transaction, so that a key's entries follow the order of its row versions.
//!
//! The id of the command that wrote the row is nearly that order, and the order in which triggers fire is not: a
//! user's AFTER trigger can update a row before our trigger fires for its insert. The exception is a command that takes
//! a key which a later one, run by its BEFORE trigger, has freed. That row, and the command's rows after it, are ranked
//! just behind the command that freed the key. So is a row that goes into a partition which such a trigger truncated.

use std::collections::BTreeMap;

/// The server's number for a command within its transaction.
pub type Command = u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    pub command: Command,
    pub rank: i64,
}

const fn rank(command: Command, step: i64) -> i64 {
    command as i64 * 3 + step
}

impl Position {
    /// For an entry that comes from no row, such as an action.
    pub const fn at(command: Command) -> Self {
        Self { command, rank: rank(command, 1) }
    }

    /// For an entry that must come before all that `command` wrote. It is a statement of its own.
    pub const fn before(command: Command) -> Self {
        Self { command: Command::MAX, rank: rank(command, 0) }
    }
}

/// What one transaction has done that bears on the order of its entries.
pub struct Order {
    /// The latest command that is known to have freed a key.
    last_freed_by: Option<Command>,
    /// For each command that was held back, the command that it now follows.
    delays: BTreeMap<Command, Command>,
    /// For each table that this transaction has truncated, when it last did.
    truncated: BTreeMap<u32, Command>,
}

impl Order {
    pub const NEW: Self = Self { last_freed_by: None, delays: BTreeMap::new(), truncated: BTreeMap::new() };

    /// The position of a row that `command` wrote.
    #[inline]
    pub fn position(&self, command: Command) -> Position {
        self.delays.get(&command).map_or(Position::at(command), |&behind| Position { command, rank: rank(behind, 2) })
    }

    #[inline]
    pub fn key_freed(&mut self, command: Command) {
        self.last_freed_by = self.last_freed_by.max(Some(command));
    }

    pub fn truncated(&mut self, tables: impl Iterator<Item = u32>, command: Command) {
        self.key_freed(command);
        self.truncated.extend(tables.map(|table| (table, command)));
    }

    /// Whether a command after `command` has freed some key. Only then is [`Self::key_taken`] needed.
    #[inline]
    pub fn is_overtaken(&self, command: Command) -> bool {
        self.last_freed_by > Some(command)
    }

    /// Notes that `command` put a row in a table. The server truncates no table that has row triggers still to fire, so
    /// the row came after any truncation that is known.
    #[inline]
    pub fn row_added(&mut self, command: Command, table: u32) {
        self.delay(command, self.truncated.get(&table).copied());
    }

    /// Notes that `command` gave a key to a row version that `own_end` ended, if any did. `ends` are the commands that
    /// ended versions with that key. A key has one version at a time, so any that ended earlier came first.
    pub fn key_taken(&mut self, command: Command, own_end: Option<Command>, ends: Vec<Command>) {
        self.delay(command, ends.into_iter().filter(|&end| end < own_end.unwrap_or(Command::MAX)).max());
    }

    #[inline]
    fn delay(&mut self, command: Command, behind: Option<Command>) {
        if let Some(behind) = behind.filter(|&behind| behind > command) {
            let delay = self.delays.entry(command).or_default();
            *delay = behind.max(*delay);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_row_follows_the_later_command_that_freed_its_key() {
        let mut order = Order::NEW;
        order.key_freed(5);
        assert!(order.is_overtaken(3) && !order.is_overtaken(5));
        // Command 8 ended this row itself, so it freed nothing for it.
        order.key_taken(3, Some(8), vec![1, 5, 8]);
        assert!((Position::at(5).rank + 1..Position::before(6).rank).contains(&order.position(3).rank));
        assert_eq!(order.position(4), Position::at(4));
    }

    #[test]
    fn a_row_follows_a_truncation_of_its_own_partition_only() {
        let mut order = Order::NEW;
        order.truncated([70].into_iter(), 5);
        order.row_added(3, 71);
        assert_eq!(order.position(3), Position::at(3));
        order.row_added(3, 70);
        assert!(order.position(3).rank > Position::before(5).rank);
    }
}
