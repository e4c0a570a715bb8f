//! The background processes.
//!
//! A launcher gives each database that has work a worker, up to `max_workers`. A worker seals, and feeds one courier
//! thread for each destination. It stays while no other database needs its slot.

mod checker;
mod duties;
pub mod eviction;
mod launcher;
mod main_loop;
mod patrol;
mod service;
mod start;

use crate::pg::{background, process};

pub fn init() {
    crate::shmem::reserve();
    // pg_upgrade starts both clusters, and counts on nothing else writing to either.
    if !process::is_upgrading() {
        background::keep_running("audit launcher", "audit_launcher");
    }
}
