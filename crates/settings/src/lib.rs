//! What a setting is, which layer's value is in force, and the settings that belong to no backend.

mod definition;
mod general;
mod layers;
mod record;
pub mod value;

pub use definition::{Definition, Setter, Weight, define};
pub use general::{BACKEND_DB, GENERAL};
pub use layers::{Layer, Settings, Source};
pub use record::{Record, fingerprint};
pub use value::Kind;
