//! Lets a thread try an operation on condition that it need not wait for the disk.
//!
//! The FUSE thread answers what it can at once, and hands only the rest to workers. For that, every
//! place that may wait asks [`may_wait`] first, at a point from which the operation can safely start again.

use std::cell::Cell;

use parking_lot::{Mutex, MutexGuard};

use crate::error::{Error, Result};

thread_local! {
    static PATIENT: Cell<bool> = const { Cell::new(true) };
}

/// Runs `operation`, which fails with [`Error::WouldWait`] where it would have waited.
pub fn without_waiting<T>(operation: impl FnOnce() -> T) -> T {
    with_patience(false, operation)
}

/// Runs a part that must not be left half done, whatever the caller asked for.
pub fn to_the_end<T>(part: impl FnOnce() -> T) -> T {
    with_patience(true, part)
}

fn with_patience<T>(patient: bool, operation: impl FnOnce() -> T) -> T {
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            PATIENT.set(self.0);
        }
    }
    let _restore = Restore(PATIENT.replace(patient));
    operation()
}

/// Fails if this thread must not wait.
pub fn may_wait() -> Result<()> {
    if PATIENT.get() { Ok(()) } else { Err(Error::WouldWait) }
}

/// Takes a lock whose holder may be waiting for the disk.
pub fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    mutex.try_lock().map_or_else(|| may_wait().map(|()| mutex.lock()), Ok)
}
