//! The times of `profile=hdd`: a seek curve, a platter that turns with the clock, and a track buffer.
//!
//! The sectors form one spiral, which passes under the head at [`BYTES_PER_SECOND`] whatever the geometry. So
//! a sector's angle follows from its byte offset, and a transfer loses no turn from one cylinder to the next,
//! as on a real drive, whose tracks are skewed to that end.
//!
//! An angle is kept as the time since the start of a turn, in whole nanoseconds, so that nothing drifts.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use super::{Geometry, Operation};

/// 7,200 turns a minute.
const TURN_NANOS: u64 = 60_000_000_000 / 7200;
const BYTES_PER_SECOND: u64 = 150_000_000;
const SETTLE_TIME: Duration = Duration::from_millis(1);
const FULL_STROKE_TIME: Duration = Duration::from_millis(14);
/// How long a drive that had run out of work takes to start on a request. A seek hides this time.
const COMMAND_TIME: Duration = Duration::from_micros(200);
/// The track buffer keeps this many stretches, each within one cylinder.
const BUFFER_SEGMENTS: usize = 16;

pub(super) struct Spindle {
    geometry: Geometry,
    angle_nanos: u64,
    /// What the drive did last, unless a flush has come since.
    stream: Option<Operation>,
    /// The sectors in the track buffer, oldest first.
    segments: VecDeque<Range<u64>>,
}

impl Spindle {
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, angle_nanos: 0, stream: None, segments: VecDeque::new() }
    }

    pub fn turn(&mut self, time: Duration) {
        self.angle_nanos = ((u128::from(self.angle_nanos) + time.as_nanos()) % u128::from(TURN_NANOS)) as u64;
    }

    /// A flush empties the drive's write buffer, so the next write cannot join the last. Reading ahead goes on.
    pub fn end_stream(&mut self) {
        self.stream.take_if(|operation| *operation == Operation::Write);
    }

    /// An arm speeds up for half of the way and brakes for the rest, hence the square root.
    pub fn seek_time(&self, cylinders: u32) -> Duration {
        let stroke = f64::from(cylinders) / f64::from(self.geometry.cylinders());
        if cylinders == 0 { Duration::ZERO } else { SETTLE_TIME + FULL_STROKE_TIME.mul_f64(stroke.sqrt()) }
    }

    /// The cost of a read, if the track buffer has all of it.
    pub fn read_buffer(&mut self, sectors: &Range<u64>) -> Option<Duration> {
        self.segments.iter().find(|held| held.start <= sectors.start && sectors.end <= held.end)?;
        let cost = Duration::from_nanos(self.passing_nanos(sectors.end - sectors.start));
        self.turn(cost);
        Some(cost)
    }

    /// The cost of a request that goes to the platter. `seek` is `None` if it begins where the last one ended.
    pub fn transfer(
        &mut self,
        operation: Operation,
        sectors: &Range<u64>,
        seek: Option<Duration>,
    ) -> Duration {
        let is_streaming = self.stream.replace(operation) == Some(operation);
        let positioning = match seek {
            // The drive has read ahead, or has joined this write to the last in its buffer.
            None if is_streaming => Duration::ZERO,
            // A buffered write is at hand when the one before it ends.
            Some(seek) if is_streaming && operation == Operation::Write => self.reach(sectors.start, seek),
            // Any other request comes too late for the sectors just ahead, and waits a whole turn for them.
            _ => self.reach(sectors.start, seek.unwrap_or_default().max(COMMAND_TIME)),
        };
        self.angle_nanos = self.angle_of(sectors.end);
        if operation == Operation::Read {
            self.read_ahead(sectors);
        }
        positioning + Duration::from_nanos(self.passing_nanos(sectors.end - sectors.start))
    }

    /// The time until `sector` comes under a head that is ready after `ready`.
    fn reach(&mut self, sector: u64, ready: Duration) -> Duration {
        self.turn(ready);
        ready + Duration::from_nanos((self.angle_of(sector) + TURN_NANOS - self.angle_nanos) % TURN_NANOS)
    }

    /// After a read the drive goes on to the end of the cylinder, but for one turn at most.
    fn read_ahead(&mut self, sectors: &Range<u64>) {
        let per_cylinder = u64::from(self.geometry.sectors_per_cylinder());
        let per_turn = TURN_NANOS / self.passing_nanos(1);
        let end = sectors.end.next_multiple_of(per_cylinder);
        let earliest = (end - per_cylinder).max(sectors.end.saturating_sub(per_turn));
        let extended = self.segments.pop_back_if(|last| (last.start..=last.end).contains(&sectors.start));
        let start = extended.map_or(sectors.start, |last| last.start);
        if self.segments.len() == BUFFER_SEGMENTS {
            self.segments.pop_front();
        }
        self.segments.push_back(start.max(earliest)..end.min(sectors.end + per_turn));
    }

    fn angle_of(&self, sector: u64) -> u64 {
        self.passing_nanos(sector) % TURN_NANOS
    }

    /// How long `sectors` sectors take to pass under the head.
    fn passing_nanos(&self, sectors: u64) -> u64 {
        let bytes = u128::from(sectors) * self.geometry.sector_bytes() as u128;
        (bytes * 1_000_000_000 / u128::from(BYTES_PER_SECOND)) as u64
    }
}

#[cfg(test)]
mod tests;
