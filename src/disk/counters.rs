//! What a drive has done so far.

use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::Operation;
use super::mechanics::Movement;

/// A reading of the counters. Requests that failed are counted too.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Totals {
    pub reads: u64,
    pub writes: u64,
    pub flushes: u64,
    pub bytes_read: u64,
    pub bytes_written: u64,
    /// Requests that began on another cylinder than the head's, and not where the last one ended.
    pub seeks: u64,
    pub cylinders_travelled: u64,
    /// Simulated time, whether it was waited out or only added up.
    pub disk_seconds: f64,
}

#[derive(Default)]
struct Tally {
    totals: Totals,
    /// Kept apart from `totals`, so that adding many short times loses nothing to rounding.
    disk_time: Duration,
}

impl Tally {
    fn totals(&self) -> Totals {
        Totals { disk_seconds: self.disk_time.as_secs_f64(), ..self.totals }
    }
}

/// The counters of one drive. They can be read while it is stalled.
#[derive(Default)]
pub struct Counters(Mutex<Tally>);

impl Counters {
    /// Everything since the start or the last reset.
    pub fn totals(&self) -> Totals {
        self.0.lock().totals()
    }

    /// Starts again from zero, and returns the totals up to that moment.
    pub fn reset(&self) -> Totals {
        std::mem::take(&mut *self.0.lock()).totals()
    }

    pub fn count(&self, operation: Operation, length_bytes: usize, movement: Movement) {
        let Tally { totals, disk_time } = &mut *self.0.lock();
        match operation {
            Operation::Read => {
                totals.reads += 1;
                totals.bytes_read += length_bytes as u64;
            }
            Operation::Write => {
                totals.writes += 1;
                totals.bytes_written += length_bytes as u64;
            }
            Operation::Flush => totals.flushes += 1,
        }
        totals.seeks += u64::from(movement.seek_cylinders > 0);
        totals.cylinders_travelled += movement.travelled_cylinders;
        *disk_time = disk_time.saturating_add(movement.cost);
    }
}
