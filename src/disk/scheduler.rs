//! Which waiting request the head serves next.
//!
//! Under every scheduler, a request goes next once [`MAX_OVERTAKES`] later ones have gone before it.

use std::cmp::Reverse;

use super::{Geometry, Sector};

pub(super) const MAX_OVERTAKES: u32 = 128;

/// An order in which to serve waiting requests.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Scheduler {
    /// First come, first served.
    Fcfs,
    /// The shortest seek first.
    Sstf,
    /// Sweeps from one edge of the disk to the other and back.
    Scan,
    /// Sweeps upwards to the last request, then starts again from the lowest.
    #[default]
    Clook,
}

impl Scheduler {
    pub const ALL: [Self; 4] = [Self::Fcfs, Self::Sstf, Self::Scan, Self::Clook];

    /// The value of `scheduler=` that chooses it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Fcfs => "fcfs",
            Self::Sstf => "sstf",
            Self::Scan => "scan",
            Self::Clook => "clook",
        }
    }
}

struct Waiting {
    ticket: u64,
    first: Sector,
    cylinder: u32,
    overtakes: u32,
}

/// The request to serve now.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub ticket: u64,
    /// The edge of the disk that the head visits on its way, when SCAN turns round.
    pub via: Option<u32>,
}

/// The waiting requests, oldest first. Each has a thread blocked on it, which bounds their number.
pub(super) struct Queue {
    scheduler: Scheduler,
    geometry: Geometry,
    waiting: Vec<Waiting>,
    tickets_issued: u64,
    pub heading_up: bool,
}

impl Queue {
    pub fn new(scheduler: Scheduler, geometry: Geometry) -> Self {
        Self { scheduler, geometry, waiting: Vec::new(), tickets_issued: 0, heading_up: true }
    }

    /// Adds a request, and returns the ticket by which it will be called.
    pub fn join(&mut self, first: Sector) -> u64 {
        self.tickets_issued += 1;
        let (cylinder, _) = self.geometry.locate(first);
        self.waiting.push(Waiting { ticket: self.tickets_issued, first, cylinder, overtakes: 0 });
        self.tickets_issued
    }

    /// Takes out the request that a head at cylinder `head` should serve.
    pub fn next(&mut self, head: u32) -> Option<Turn> {
        let starved = self.waiting.first()?.overtakes >= MAX_OVERTAKES;
        let mut via = None;
        let index = match self.scheduler {
            _ if starved => 0,
            Scheduler::Fcfs => 0,
            Scheduler::Sstf => self.best(|request| (request.cylinder.abs_diff(head), request.first))?,
            // `false` sorts first, so requests at or above the head come before those below it.
            Scheduler::Clook => self.best(|request| (request.cylinder < head, request.first))?,
            Scheduler::Scan => {
                if !self.waiting.iter().any(|request| self.lies_ahead(request, head)) {
                    via = Some(if self.heading_up { self.geometry.cylinders() - 1 } else { 0 });
                    self.heading_up = !self.heading_up;
                }
                self.best(|it| (Reverse(self.lies_ahead(it, head)), it.cylinder.abs_diff(head), it.first))?
            }
        };
        self.waiting[..index].iter_mut().for_each(|older| older.overtakes += 1);
        Some(Turn { ticket: self.waiting.remove(index).ticket, via })
    }

    fn lies_ahead(&self, request: &Waiting, head: u32) -> bool {
        if self.heading_up { request.cylinder >= head } else { request.cylinder <= head }
    }

    fn best<Rank: Ord>(&self, rank: impl Fn(&Waiting) -> Rank) -> Option<usize> {
        (0..self.waiting.len()).min_by_key(|&index| rank(&self.waiting[index]))
    }
}
