//! Nowait mode: trying an operation on condition that it does not block, as `RWF_NOWAIT` does in Linux.
//!
//! The thread that reads FUSE requests must never wait for the disk, or one slow file would hold up every
//! program. So it runs each request inside [`attempt`]. Code that is about to wait calls [`may_wait`] first,
//! which then fails with [`Error::WouldBlock`], and `fuse/dispatch.rs` starts the request again on a worker.
//!
//! Invariant: [`may_wait`] is called only where the operation has had no effect yet, or has had only effects
//! that a second run would repeat harmlessly. What follows the point of no return runs in [`allow_waiting`].

use std::cell::Cell;

use parking_lot::{Mutex, MutexGuard};

use crate::fs::error::{Error, Result};

thread_local! {
    static MAY_WAIT: Cell<bool> = const { Cell::new(true) };
}

/// Runs `operation` in nowait mode.
pub fn attempt<T>(operation: impl FnOnce() -> T) -> T {
    with_mode(false, operation)
}

/// Runs a part of an operation that must not be left half done, even in nowait mode.
pub fn allow_waiting<T>(part: impl FnOnce() -> T) -> T {
    with_mode(true, part)
}

fn with_mode<T>(may_wait: bool, operation: impl FnOnce() -> T) -> T {
    // A guard, so that a panic restores the mode too.
    struct Restore(bool);
    impl Drop for Restore {
        fn drop(&mut self) {
            MAY_WAIT.set(self.0);
        }
    }
    let _restore = Restore(MAY_WAIT.replace(may_wait));
    operation()
}

/// Fails with [`Error::WouldBlock`] in nowait mode.
pub fn may_wait() -> Result<()> {
    if MAY_WAIT.get() { Ok(()) } else { Err(Error::WouldBlock) }
}

/// Takes a lock whose owner may be waiting for the disk. In nowait mode it is only tried.
pub fn lock<T>(mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
    if let Some(guard) = mutex.try_lock() {
        return Ok(guard);
    }
    may_wait()?;
    Ok(mutex.lock())
}
