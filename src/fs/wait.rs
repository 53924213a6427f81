//! Whether a call may wait for the disk, or is only being tried.
//!
//! Invariant: a call that fails with [`Error::WouldBlock`] has had no effect.

use parking_lot::{Mutex, MutexGuard};

use super::error::{Error, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    Allowed,
    /// As with Linux's `RWF_NOWAIT`.
    Refused,
}

impl Wait {
    /// Comes before a wait.
    pub fn check(self) -> Result<()> {
        if self == Self::Allowed { Ok(()) } else { Err(Error::WouldBlock) }
    }

    /// Takes a lock whose owner may be waiting for the disk.
    pub fn lock<T>(self, mutex: &Mutex<T>) -> Result<MutexGuard<'_, T>> {
        mutex.try_lock().map_or_else(|| self.check().map(|()| mutex.lock()), Ok)
    }
}
