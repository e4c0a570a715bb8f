//! Tests of `keygen` and `verify`, in one binary so that they link once.

mod chains;
mod changes;
mod command;
mod database;
mod files;
mod support;
