//! Holding a file system's callers still, so that a snapshot shows one moment.
//!
//! A front end passes the gate for each request. Nothing beneath it does, so the gate's closer can still sync.

use std::io;
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::fs::error::{Error, Result};
use crate::fs::wait::Wait;

/// How long the first attempt to close waits for the running requests. Each further one waits twice as long.
const FIRST_PATIENCE: Duration = Duration::from_millis(50);
const ATTEMPTS: u32 = 9;

#[derive(Default)]
pub struct Gate(RwLock<()>);

impl Gate {
    /// The gate cannot close while the result lives.
    pub fn pass(&self, wait: Wait) -> Result<RwLockReadGuard<'_, ()>> {
        match wait {
            Wait::Allowed => Ok(self.0.read()),
            Wait::Refused => self.0.try_read().ok_or(Error::WouldBlock),
        }
    }

    /// Waits for the running requests, and holds up all others while the result lives.
    ///
    /// A running request may itself wait for a later one, as a stat does for the writes of mapped pages. So those
    /// that are held up are let through between attempts.
    pub fn close(&self) -> io::Result<RwLockWriteGuard<'_, ()>> {
        let attempt = |number: u32| {
            std::thread::sleep(FIRST_PATIENCE * number.min(1));
            self.0.try_write_for(FIRST_PATIENCE * (1 << number))
        };
        (0..ATTEMPTS).find_map(attempt).ok_or_else(|| io::Error::other("its requests take too long to pause"))
    }
}
