//! What a worker decides, and what it shares with other processes. A database is named by its OID.

pub mod cursor;
pub mod dirty_pages;
pub mod lane;
pub mod lanes;
pub mod notices;
pub mod turn;
