//! Lets a thread try an operation on condition that it need not wait for the disk.
//!
//! The FUSE thread answers what it can at once, and hands only the rest to workers. For that, every
//! place that may wait asks [`may_wait`] first, at a point from which the operation can safely start again.

use std::cell::Cell;

use parking_lot::{Mutex, MutexGuard};

use crate::error::{Error, Result};

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

/// Runs `operation`, which fails with [`Error::WouldBlock`] where it would have waited.
pub fn attempt<T>(operation: impl FnOnce() -> T) -> T {
    with_mode(false, operation)
}

/// Runs a part that must not be left half done, whatever the caller asked for.
pub fn allow_waiting<T>(part: impl FnOnce() -> T) -> T {
    with_mode(true, part)
}

fn with_mode<T>(may_wait: bool, operation: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            MAY_WAIT.set(self.0);
        }
    }
    let _restore = Restore(MAY_WAIT.replace(may_wait));
    operation()
}

/// Fails if this thread must not wait.
pub fn may_wait() -> Result<()> {
    if MAY_WAIT.get() { Ok(()) } else { Err(Error::WouldBlock) }
}

/// Takes a lock whose holder may be waiting for the disk.
pub fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    mutex.try_lock().map_or_else(|| may_wait().map(|()| mutex.lock()), Ok)
}
