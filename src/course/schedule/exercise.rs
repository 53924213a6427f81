//! The textbook's exercise: a head, and requests that all wait at once. The drive's own queue solves it.

use std::{fmt, io};

use crate::disk::{Geometry, Queue, Scheduler, Sector};
use crate::text::counted;
use crate::units::invalid;

/// Each answer is one line, which lists them all.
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
        let mut head = self.head;
        let mut queue = Queue::for_batch(scheduler, self.geometry, self.heading_up);
        for &cylinder in &self.requests {
            queue.join(Sector(cylinder.into()));
        }
        let mut solution = Solution { scheduler, stops: Vec::new(), total: 0 };
        while let Some(turn) = queue.next(head) {
            let cylinder = self.requests[turn.ticket as usize];
            let edges = Vec::from_iter(turn.via.into_iter().filter(|&edge| edge != head && edge != cylinder));
            for stop in edges.into_iter().map(|edge| (edge, false)).chain([(cylinder, true)]) {
                solution.total += u64::from(std::mem::replace(&mut head, stop.0).abs_diff(stop.0));
                solution.stops.push(stop);
            }
        }
        solution
    }
}

#[test]
fn schedulers_travel_as_in_the_textbook() {
    let requests = vec![98, 183, 37, 122, 14, 124, 65, 67];
    for (heading_up, expected) in
        [(true, [640, 236, 331, 299, 382, 322]), (false, [640, 236, 236, 208, 386, 326])]
    {
        let exercise = Exercise::new(200, 53, heading_up, requests.clone()).unwrap();
        assert_eq!(Scheduler::ALL.map(|scheduler| exercise.solve(scheduler).total), expected);
    }
}
