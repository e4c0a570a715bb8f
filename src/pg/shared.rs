//! A struct in shared memory, and the latches by which processes wake each other.

use std::ptr::null_mut;
use std::sync::atomic::{AtomicPtr, Ordering::Relaxed, Ordering::SeqCst};

use super::{boundary, pg_sys};

/// A type that processes can share.
///
/// # Safety
/// All zero bytes must be a value of it, and it must change only through atomics.
pub unsafe trait Shareable: Sync + 'static {}

static PLACE: AtomicPtr<()> = AtomicPtr::new(null_mut());
static mut NEXT_REQUEST: pg_sys::shmem_request_hook_type = None;
static mut NEXT_STARTUP: pg_sys::shmem_startup_hook_type = None;

/// Asks for the library's one shared struct, while it is being preloaded. A crash sets it back to zero.
pub fn reserve<T: Shareable>() {
    unsafe extern "C-unwind" fn request<T>() {
        // SAFETY: the hook that was there before ours comes first.
        unsafe {
            if let Some(next) = NEXT_REQUEST {
                next();
            }
            boundary(|| pg_sys::RequestAddinShmemSpace(size_of::<T>()));
        }
    }
    unsafe extern "C-unwind" fn startup<T>() {
        // SAFETY: as above. Only the postmaster runs this, before it starts any process, so no lock is needed.
        unsafe {
            if let Some(next) = NEXT_STARTUP {
                next();
            }
            let mut found = false;
            let place = boundary(|| pg_sys::ShmemInitStruct(c"audit".as_ptr(), size_of::<T>(), &raw mut found));
            if !found {
                place.cast::<T>().write_bytes(0, 1);
            }
            PLACE.store(place.cast(), Relaxed);
        }
    }
    // SAFETY: hooks are chained while libraries load.
    unsafe {
        NEXT_REQUEST = (&raw mut pg_sys::shmem_request_hook).replace(Some(request::<T>));
        NEXT_STARTUP = (&raw mut pg_sys::shmem_startup_hook).replace(Some(startup::<T>));
    }
}

/// The struct, unless the library was not preloaded.
///
/// # Safety
/// `T` must be the type that was given to [`reserve`].
#[inline]
pub unsafe fn get<T: Shareable>() -> Option<&'static T> {
    // SAFETY: the caller's promise.
    unsafe { PLACE.load(Relaxed).cast::<T>().as_ref() }
}

/// Wakes a process. A latch outlives its process, so setting that of one that has gone is harmless.
pub struct Latch(AtomicPtr<pg_sys::Latch>);

impl Latch {
    /// Makes this process the one that [`Self::set`] wakes.
    pub fn attach(&self) {
        // SAFETY: reads process state.
        self.0.store(unsafe { pg_sys::MyLatch }, SeqCst);
    }

    /// It never raises or waits, so a commit callback may call it.
    pub fn set(&self) {
        let latch = self.0.load(SeqCst);
        if !latch.is_null() {
            // SAFETY: a server process's latch is in shared memory.
            unsafe { pg_sys::SetLatch(latch) }
        }
    }
}
