//! The stored rules, as capture needs them. SQL changes them: see `sql/46_rules.sql`.

pub mod function;
mod table;

pub use table::Rule;
