//! Where the head is, and what it costs to bring it to a request.
//!
//! This is arithmetic only: nothing here waits or locks, so the same requests always cost the same.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::{Geometry, Scheduler, Sector};

const HDD_SETTLE_SECONDS: f64 = 0.001;
const HDD_FULL_STROKE_SECONDS: f64 = 0.014;
const HDD_HALF_TURN_SECONDS: f64 = 60.0 / 7200.0 / 2.0;
const HDD_BYTES_PER_SECOND: f64 = 150e6;

/// How a drive prices a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    /// Nothing takes time.
    #[default]
    Instant,
    /// This long for each cylinder that the head crosses.
    SeekDelay(Duration),
    /// A 7,200 rpm drive: a seek curve, rotation and transfer.
    Hdd,
}

/// What a drive does with the price of a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clock {
    /// Waits it out.
    #[default]
    Real,
    /// Only adds it up.
    Virtual,
}

/// Everything that can be chosen about a drive but its shape.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mechanics {
    pub timing: Timing,
    pub clock: Clock,
    pub scheduler: Scheduler,
}

impl Mechanics {
    /// Whether requests really take time, and so queue for the head.
    pub(super) fn sleeps(self) -> bool {
        self.timing != Timing::Instant && self.clock == Clock::Real
    }
}

/// Shows the mechanics as the options that choose them.
impl fmt::Display for Mechanics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.timing {
            Timing::Instant => write!(f, "seek-delay=0")?,
            Timing::SeekDelay(delay) if delay.subsec_nanos() % 1000 != 0 => {
                write!(f, "seek-delay={}ns", delay.as_nanos())?
            }
            Timing::SeekDelay(delay) => write!(f, "seek-delay={}us", delay.as_micros())?,
            Timing::Hdd => write!(f, "profile=hdd")?,
        }
        let clock = if self.clock == Clock::Real { "real" } else { "virtual" };
        write!(f, ",clock={clock},scheduler={}", self.scheduler.name())
    }
}

/// What the head did for one request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Movement {
    /// Cylinders crossed to reach the request: none if it begins where the last one ended.
    pub seek_cylinders: u64,
    /// All the cylinders crossed, during the transfer too.
    pub travelled_cylinders: u64,
    pub cost: Duration,
}

/// The position of the head. It starts at sector 0.
pub(super) struct Head {
    geometry: Geometry,
    timing: Timing,
    cylinder: u32,
    next_sector: u64,
}

impl Head {
    pub fn new(geometry: Geometry, timing: Timing) -> Self {
        Self { geometry, timing, cylinder: 0, next_sector: 0 }
    }

    pub fn cylinder(&self) -> u32 {
        self.cylinder
    }

    /// Passes over `sectors` (at least one), going first to the cylinder `via` if there is one.
    pub fn serve(&mut self, sectors: Range<u64>, via: Option<u32>) -> Movement {
        debug_assert!(!sectors.is_empty());
        let (first, _) = self.geometry.locate(Sector(sectors.start));
        let (last, _) = self.geometry.locate(Sector(sectors.end - 1));
        let continues = sectors.start == self.next_sector && via.is_none();
        let turn = via.unwrap_or(self.cylinder);
        let legs = [self.cylinder.abs_diff(turn), turn.abs_diff(first)];
        let approach = u64::from(legs[0]) + u64::from(legs[1]);
        let travelled_cylinders = approach + u64::from(last - first);
        let cost = match self.timing {
            Timing::Instant => Duration::ZERO,
            Timing::SeekDelay(delay) => {
                delay.saturating_mul(travelled_cylinders.try_into().unwrap_or(u32::MAX))
            }
            Timing::Hdd => {
                let bytes = (sectors.end - sectors.start) as f64 * self.geometry.sector_bytes() as f64;
                let seeks = self.seek_seconds(legs[0]) + self.seek_seconds(legs[1]);
                // After a seek the sector is half a turn away, on average.
                let positioning = if continues { 0.0 } else { seeks + HDD_HALF_TURN_SECONDS };
                Duration::from_secs_f64(bytes / HDD_BYTES_PER_SECOND + positioning)
            }
        };
        (self.cylinder, self.next_sector) = (last, sectors.end);
        Movement { seek_cylinders: if continues { 0 } else { approach }, travelled_cylinders, cost }
    }

    /// An arm speeds up for half of the way and brakes for the rest, hence the square root.
    fn seek_seconds(&self, cylinders: u32) -> f64 {
        if cylinders == 0 {
            return 0.0;
        }
        let stroke = f64::from(cylinders) / f64::from(self.geometry.cylinders());
        HDD_SETTLE_SECONDS + HDD_FULL_STROKE_SECONDS * stroke.sqrt()
    }
}
