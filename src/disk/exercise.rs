//! The textbook's exercise: a head, and requests that all wait at once. The drive's own queue and head solve it.

use std::{fmt, io};

use super::mechanics::Head;
use super::scheduler::Queue;
use super::{Geometry, Operation, Scheduler, Sector, Timing};
use crate::text::counted;
use crate::units::invalid;

/// The queue is searched once for each request, so the work grows with the square of this.
const MAX_REQUESTS: usize = 5000;

pub struct Exercise {
    /// One sector to a cylinder.
    geometry: Geometry,
    pub head: u32,
    pub heading_up: bool,
    /// Cylinders, in order of arrival.
    pub requests: Vec<u32>,
}

/// What one scheduler does with an exercise.
pub struct Solution {
    pub scheduler: Scheduler,
    /// Each cylinder that the head goes to, and whether it serves a request there or only visits an edge.
    pub stops: Vec<(u32, bool)>,
    /// The cylinders travelled.
    pub total: u64,
}

/// Shows all but the requests.
impl fmt::Display for Exercise {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let direction = if self.heading_up { "up" } else { "down" };
        write!(f, "Cylinders 0 to {}; the head is on {}, moving {direction}", self.cylinders() - 1, self.head)
    }
}

impl Exercise {
    pub fn new(cylinders: u32, head: u32, heading_up: bool, requests: Vec<u32>) -> io::Result<Self> {
        let geometry = Geometry::new(cylinders, 1, 512)?;
        if requests.is_empty() {
            return Err(invalid("an exercise needs the cylinder of at least one request"));
        }
        if requests.len() > MAX_REQUESTS {
            return Err(invalid(format!("an exercise has {MAX_REQUESTS} requests at most")));
        }
        if let Some(beyond) = requests.iter().chain([&head]).find(|&&cylinder| cylinder >= cylinders) {
            let (disk, last) = (counted(cylinders as usize, "cylinder"), cylinders - 1);
            return Err(invalid(format!("there is no cylinder {beyond}: a disk of {disk} has 0 to {last}")));
        }
        Ok(Self { geometry, head, heading_up, requests })
    }

    pub fn cylinders(&self) -> u32 {
        self.geometry.cylinders()
    }

    pub fn solve(&self, scheduler: Scheduler) -> Solution {
        let sectors = |cylinder: u32| u64::from(cylinder)..u64::from(cylinder) + 1;
        let mut head = Head::new(self.geometry, Timing::Instant);
        head.serve(Operation::Read, sectors(self.head), &[]);
        let mut queue = Queue::for_batch(scheduler, self.geometry, self.heading_up);
        for &cylinder in &self.requests {
            queue.join(Sector(cylinder.into()));
        }
        let mut solution = Solution { scheduler, stops: Vec::new(), total: 0 };
        while let Some(turn) = queue.next(head.cylinder()) {
            let cylinder = self.requests[turn.ticket as usize];
            let edges = turn.via.iter().filter(|&&edge| edge != head.cylinder() && edge != cylinder);
            solution.stops.extend(edges.map(|&edge| (edge, false)).chain([(cylinder, true)]));
            solution.total += head.serve(Operation::Read, sectors(cylinder), &turn.via).travelled_cylinders;
        }
        solution
    }
}
