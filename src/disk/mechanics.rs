//! Where the head is, and what it costs to bring it to a request.
//!
//! This is arithmetic only: nothing here waits or locks, so the same requests, with the same pauses
//! between them, always cost the same.

use std::fmt;
use std::ops::Range;
use std::time::Duration;

use super::platter::Spindle;
use super::{Geometry, Operation, Scheduler, Sector};

/// How a drive prices a request.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Timing {
    /// Nothing takes time.
    #[default]
    Instant,
    /// This long for each cylinder that the head crosses.
    SeekDelay(Duration),
    /// A 7,200 rpm drive: a seek curve, a turning platter and a track buffer.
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
    pub fn sleeps(self) -> bool {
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
pub struct Movement {
    /// The head's cylinder before the request, and after it.
    pub from: u32,
    pub to: u32,
    /// Cylinders crossed to reach the request: none if it begins where the last one ended.
    pub seek_cylinders: u64,
    /// All the cylinders crossed, during the transfer too.
    pub travelled_cylinders: u64,
    pub cost: Duration,
    /// The track buffer answered, and the head stayed where it was.
    pub is_buffered: bool,
}

/// The position of the head. It starts at sector 0.
pub(super) struct Head {
    geometry: Geometry,
    timing: Timing,
    cylinder: u32,
    next_sector: u64,
    /// Only [`Timing::Hdd`] uses it.
    platter: Spindle,
}

impl Head {
    pub fn new(geometry: Geometry, timing: Timing) -> Self {
        Self { geometry, timing, cylinder: 0, next_sector: 0, platter: Spindle::new(geometry) }
    }

    pub fn cylinder(&self) -> u32 {
        self.cylinder
    }

    /// Lets time pass with no request to serve.
    pub fn rest(&mut self, time: Duration) {
        self.platter.turn(time);
    }

    pub fn note_flush(&mut self) {
        self.platter.end_stream();
    }

    /// Reads or writes `sectors` (at least one), going first to each cylinder of `via`.
    pub fn serve(&mut self, operation: Operation, sectors: Range<u64>, via: &[u32]) -> Movement {
        debug_assert!(!sectors.is_empty() && operation != Operation::Flush);
        let from = self.cylinder;
        let continues = sectors.start == self.next_sector && via.is_empty();
        if self.timing == Timing::Hdd
            && operation == Operation::Read
            && !continues
            && let Some(cost) = self.platter.read_buffer(&sectors)
        {
            return Movement { from, to: from, cost, is_buffered: true, ..Movement::default() };
        }
        let (first, _) = self.geometry.locate(Sector(sectors.start));
        let (last, _) = self.geometry.locate(Sector(sectors.end - 1));
        let stops = via.iter().copied().chain([first]);
        let legs = stops.scan(from, |at, stop| Some(std::mem::replace(at, stop).abs_diff(stop)));
        let approach: u64 = legs.clone().map(u64::from).sum();
        let travelled_cylinders = approach + u64::from(last - first);
        let cost = match self.timing {
            Timing::Instant => Duration::ZERO,
            Timing::SeekDelay(delay) => {
                delay.saturating_mul(travelled_cylinders.try_into().unwrap_or(u32::MAX))
            }
            Timing::Hdd => {
                let seek = (!continues).then(|| legs.map(|leg| self.platter.seek_time(leg)).sum());
                self.platter.transfer(operation, &sectors, seek)
            }
        };
        (self.cylinder, self.next_sector) = (last, sectors.end);
        let seek_cylinders = if continues { 0 } else { approach };
        Movement { from, to: last, seek_cylinders, travelled_cylinders, cost, is_buffered: false }
    }
}
