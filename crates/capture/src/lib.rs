//! The parts of capture that need no server. Most run for each row, so they are marked for inlining.

mod line;
pub mod order;
mod out;
pub mod scalar;

pub use line::{Line, MAX_ITEMS, items};
pub use out::{Out, Server, StandIn};
