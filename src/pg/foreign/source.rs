//! Where a foreign table's rows come from.

use super::conditions::Condition;
use crate::pg::{Snapshot, Value};

pub trait Source: Sized + 'static {
    /// About how many rows there are.
    fn rows() -> f64;
    /// About how many rows have one value of this column, if an index finds them.
    fn rows_a_value(column: usize) -> Option<f64>;
    /// Each item of `conditions` holds if one of its own does. `columns` has a bit for each column that is read.
    fn start(conditions: Vec<Vec<Condition>>, columns: u32, backward: bool) -> Self;
    /// Gives `put` the next row, if there is one.
    fn next(&mut self, snapshot: &Snapshot, put: &mut dyn FnMut(&[Value]));
}
