//! The functions that SQL calls, apart from those of triggers. `sql/15_library.sql` declares most of them.

mod access;
mod actions;
mod entries;
mod flush;
mod history;
mod internal;
mod packed;
mod replay;
mod rules;
mod settings;
