//! The extension's own locks. They are advisory locks of the current database, of a kind that SQL's advisory
//! lock functions cannot name, so no user can take one to stall us.

use pgrx::pg_sys;

#[derive(Clone, Copy)]
pub enum Lock {
    /// Held to begin the trail, to seal and to move a cursor. A writer of provisional entries shares it.
    Chain = 1,
    /// Held in share mode, until it ends, by a connection that restores into the trail.
    Restore,
    /// Held in share mode by a transaction that asks a copy to resume without its missing triggers.
    Resume,
    /// Held in share mode, until it ends, by a connection that runs a dump. A restore does not time out meanwhile.
    Dump,
    /// Held to pack, purge or erase sealed entries, so that none moves while another of these works on it.
    Rewrite,
}

impl Lock {
    fn tag(self) -> pg_sys::LOCKTAG {
        pg_sys::LOCKTAG {
            locktag_field1: super::process::database().to_u32(),
            locktag_field2: u32::from_be_bytes(*b"audt"),
            locktag_field3: self as u32,
            // SQL's functions put 1 or 2 here.
            locktag_field4: 3,
            locktag_type: pg_sys::LockTagType::LOCKTAG_ADVISORY as u8,
            locktag_lockmethodid: pg_sys::USER_LOCKMETHOD as u8,
        }
    }

    fn acquire(self, mode: u32, for_session: bool, wait: bool) -> bool {
        // SAFETY: the tag is complete.
        let outcome = unsafe { pg_sys::LockAcquire(&self.tag(), mode as i32, for_session, !wait) };
        outcome != pg_sys::LockAcquireResult::LOCKACQUIRE_NOT_AVAIL
    }

    fn release(self, mode: u32, for_session: bool) {
        // SAFETY: the tag is complete, and the server only warns if the lock is not held.
        unsafe { pg_sys::LockRelease(&self.tag(), mode as i32, for_session) };
    }

    /// Takes it until the transaction ends.
    pub fn take(self) {
        self.acquire(pg_sys::ExclusiveLock, false, true);
    }

    pub fn try_take(self) -> bool {
        self.acquire(pg_sys::ExclusiveLock, false, false)
    }

    pub fn share_for_session(self) {
        // The server counts each request, and `stop_sharing` takes back one.
        if !self.is_shared_by_us() {
            self.acquire(pg_sys::ShareLock, true, true);
        }
    }

    /// Shares it until the transaction ends.
    pub fn share(self) {
        self.acquire(pg_sys::ShareLock, false, true);
    }

    pub fn is_shared(self) -> bool {
        self.is_shared_by_us() || self.is_shared_by_others()
    }

    fn is_shared_by_others(self) -> bool {
        // This mode conflicts with share mode but not with itself, so two processes can test at the same time.
        let free = self.acquire(pg_sys::RowExclusiveLock, false, false);
        if free {
            self.release(pg_sys::RowExclusiveLock, false);
        }
        !free
    }

    pub fn is_shared_by_us(self) -> bool {
        super::compat::holds_lock(&self.tag(), pg_sys::ShareLock as i32)
    }

    pub fn stop_sharing(self) {
        if self.is_shared_by_us() {
            self.release(pg_sys::ShareLock, true);
        }
    }
}
