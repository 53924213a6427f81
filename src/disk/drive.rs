//! The simulated drive: a moving head, counters and a trace, in front of any disk.
//!
//! A request first takes its time on the head and then goes to the medium. The head is free again
//! by then, so copies and network round trips overlap, and a stalled request holds up no other.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::arm::{Arm, ArmPosition};
use super::mechanics::Movement;
use super::trace::{Event, TraceRecord};
use super::{
    Clock, Counters, Disk, Geometry, Hints, Logging, Mechanics, Operation, Sector, Tag, Timing, Trace,
};
use crate::probe::Probe;

/// A request that has been answered.
pub struct Served<'a> {
    pub operation: Operation,
    pub first: Sector,
    pub length_bytes: usize,
    pub tag: Tag,
    /// Empty, unless it is a write.
    pub written: &'a [u8],
    pub movement: Movement,
    pub failed: bool,
}

/// Hears of each request, on the thread that made it.
pub trait DriveListener: Send + Sync {
    fn served(&self, request: &Served);
}

/// A disk whose requests are priced, counted and traced.
pub struct Drive {
    medium: Arc<dyn Disk>,
    geometry: Geometry,
    mechanics: Mechanics,
    arm: Arm,
    counters: Arc<Counters>,
    trace: Option<Arc<Trace>>,
    pub probe: Probe<dyn DriveListener>,
}

impl Drive {
    /// A drive that keeps its sectors on `medium`.
    pub fn new(medium: Arc<dyn Disk>, mechanics: Mechanics, trace: Option<Arc<Trace>>) -> Self {
        let geometry = medium.geometry();
        let arm = Arm::new(geometry, mechanics);
        Self { medium, geometry, mechanics, arm, counters: Arc::default(), trace, probe: Probe::default() }
    }

    pub fn counters(&self) -> Arc<Counters> {
        Arc::clone(&self.counters)
    }

    pub fn mechanics(&self) -> Mechanics {
        self.mechanics
    }

    /// It can be asked while the drive is stalled.
    pub fn position(&self) -> ArmPosition {
        self.arm.position()
    }

    /// Moves the head, counts the request, runs `transfer` on the medium, and traces the outcome.
    fn serve(
        &self,
        operation: Operation,
        (first, length_bytes, tag): (Sector, usize, Tag),
        written: &[u8],
        transfer: impl FnOnce() -> io::Result<()>,
    ) -> io::Result<()> {
        self.geometry.byte_range(first, length_bytes)?;
        let sectors = (length_bytes / self.geometry.sector_bytes()) as u64;
        let traced = self.trace.as_ref().map(|trace| (trace, Instant::now()));
        let stamp = |skipped| traced.map_or(Duration::ZERO, |(trace, _)| trace.age().saturating_add(skipped));
        let (movement, time) = match sectors {
            _ if operation == Operation::Flush => (Movement::default(), stamp(self.arm.flush())),
            0 => (Movement::default(), stamp(self.arm.skipped())),
            _ => self.arm.serve(operation, first.0..first.0 + sectors, stamp),
        };
        self.counters.count(operation, length_bytes, movement);
        let result = transfer();
        let served =
            Served { operation, first, length_bytes, tag, written, movement, failed: result.is_err() };
        self.probe.tell(|listener| listener.served(&served));
        if let Some((trace, arrived)) = traced {
            let skipped = if self.mechanics.clock == Clock::Virtual { movement.cost } else { Duration::ZERO };
            trace.record(&TraceRecord {
                seek_cylinders: movement.seek_cylinders,
                // The arm shortens a sleep after one that ran over. The trace still shows the full cost.
                wait: arrived.elapsed().saturating_add(skipped).max(movement.cost),
                disk_time: movement.cost,
                failed: result.is_err(),
                is_buffered: movement.is_buffered,
                ..TraceRecord::new(time, Event::Request(operation), first, sectors, tag)
            });
        }
        result
    }
}

impl Disk for Drive {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.serve(Operation::Read, (first, buffer.len(), tag), &[], || self.medium.read(first, buffer, tag))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.serve(Operation::Write, (first, bytes.len(), tag), bytes, || {
            self.medium.write(first, bytes, tag)
        })
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.medium.confirm(first, length_bytes)
    }

    fn forges_writes(&self) -> bool {
        self.medium.forges_writes()
    }

    fn has_forged_read(&self, first: Sector, length_bytes: usize) -> bool {
        self.medium.has_forged_read(first, length_bytes)
    }

    fn before_logging(&self, blocks: &mut [(Sector, &mut [u8])], tag: Tag) -> io::Result<Logging> {
        self.medium.before_logging(blocks, tag)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        // No sector is transferred, so the head stays where it is.
        self.medium.discard(first, length_bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.serve(Operation::Flush, (Sector(0), 0, Tag::default()), &[], || self.medium.flush())
    }

    fn hints(&self) -> Hints {
        let hints = self.medium.hints().waiting_if(self.mechanics.sleeps());
        let is_timed = self.mechanics.timing != Timing::Instant;
        Hints { rewards_batching: hints.rewards_batching || is_timed, ..hints }
    }

    fn note_cache_hit(&self, first: Sector, length_bytes: usize, tag: Tag) {
        if let Some(trace) = &self.trace {
            let time = trace.age().saturating_add(self.arm.skipped());
            let sectors = length_bytes.div_ceil(self.geometry.sector_bytes()) as u64;
            trace.record(&TraceRecord::new(time, Event::CacheHit, first, sectors, tag));
        }
    }
}
