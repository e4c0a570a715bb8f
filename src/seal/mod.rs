//! Seal: numbers what has committed, chains it, and moves it from `audit.pending` to its place of storage.
//!
//! All of it happens under the chain's lock, in the caller's transaction. Numbering after commit is what leaves `seq`
//! without gaps.

mod copy_detection;
mod events;
mod gather;
mod packer;
mod sealer;

pub use copy_detection::detect_copy;
pub use events::{Chain, OwnEntry, checkpoint, follow_backend_db, follow_pinned_backend_db, record_config, resume};
pub use gather::SETTING_MODEL;
pub use packer::pack;
pub use sealer::{REPLAY, Replay, Sealer};
