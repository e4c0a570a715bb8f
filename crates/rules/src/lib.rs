//! What a rule can say, which tables must have one, and what a table's rule and columns were in the past.

pub mod columns;
pub mod eras;
pub mod mandatory;
pub mod options;
pub mod patterns;
