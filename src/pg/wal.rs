//! Positions in the write-ahead log, and whether a crash or a failover could still take one back.

use super::{bare, pg_sys, wrappers};

wrappers! {
    /// Where the next record goes: a clock that all processes share and that never runs backwards.
    position() -> u64 = bare::GetXLogInsertRecPtr();
    /// The end of the commit record of this process's last transaction, if that one had an id.
    last_commit() -> u64 = pg_sys::XactLastCommitEnd;
    /// Waits until the log is on disk up to the end of a record.
    flush(record_end: u64) = pg_sys::XLogFlush(record_end);
}

/// Whether as many synchronous standbys as are asked for have flushed up to here. It never waits for them.
pub fn is_replicated(position: u64) -> bool {
    let mut standbys = std::ptr::null_mut();
    // SAFETY: with a configuration, the server allocates an array of as many standbys as it returns.
    unsafe {
        let Some(config) = pg_sys::SyncRepConfig.as_ref().filter(|_| pg_sys::max_wal_senders > 0) else { return true };
        let count = pg_sys::SyncRepGetCandidateStandbys(&raw mut standbys);
        let there =
            std::slice::from_raw_parts(standbys, count as usize).iter().filter(|it| it.flush >= position).count();
        pg_sys::pfree(standbys.cast());
        there >= config.num_sync as usize
    }
}
