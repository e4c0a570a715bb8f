//! State that belongs to one server process, and putting it back after an error.

use std::cell::{Cell, RefCell};
use std::ops::Deref;

/// A static that only the main thread uses. In a library, `thread_local!` costs a call into the loader at each use, and
/// its values are dropped before an exiting process has aborted its transaction.
pub struct Local<T>(pub T);

pub type LocalCell<T> = Local<Cell<T>>;
pub type LocalRefCell<T> = Local<RefCell<T>>;

// SAFETY: no other thread runs this crate's code.
unsafe impl<T> Sync for Local<T> {}

impl<T> Deref for Local<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> LocalCell<T> {
    pub const fn new(value: T) -> Self {
        Self(Cell::new(value))
    }
}

impl<T> LocalRefCell<T> {
    pub const fn new(value: T) -> Self {
        Self(RefCell::new(value))
    }
    #[inline]
    pub fn with_borrow<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.0.borrow())
    }

    #[inline]
    pub fn with_borrow_mut<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        change(&mut self.0.borrow_mut())
    }

    pub fn set(&self, value: T) {
        self.0.replace(value);
    }
}

/// Runs a closure when dropped, also while an error unwinds. The closure must not raise.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
