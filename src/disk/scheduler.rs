//! Which waiting request the head serves next.
//!
//! Under every scheduler, a request goes next once [`MAX_OVERTAKES`] later ones have gone before it.
//!
//! A sweep lasts only while requests wait. A head at rest goes straight to the next request, so a lone client
//! sees the same moves under every scheduler, and under either clock.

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
    /// Sweeps back and forth, turning at the last request.
    Look,
    /// Sweeps one way to the edge of the disk, then starts again from the other edge.
    Cscan,
    /// Sweeps one way to the last request, then starts again from the furthest.
    #[default]
    Clook,
}

impl Scheduler {
    pub const ALL: [Self; 6] = [Self::Fcfs, Self::Sstf, Self::Scan, Self::Look, Self::Cscan, Self::Clook];

    pub fn named(name: &str) -> std::io::Result<Self> {
        // Books write C-LOOK.
        let name = name.trim().to_ascii_lowercase().replace(['-', '_', ' '], "");
        crate::units::choose(&name, &Self::ALL.map(|scheduler| (scheduler.name(), scheduler)), "unknown")
    }

    /// The value of `scheduler=` that chooses it.
    pub fn name(self) -> &'static str {
        ["fcfs", "sstf", "scan", "look", "cscan", "clook"][self as usize]
    }
}

struct Waiting {
    ticket: u64,
    first: Sector,
    cylinder: u32,
    overtakes: u32,
}

/// The request to serve now.
pub struct Turn {
    pub ticket: u64,
    /// The edges of the disk that the head visits on its way: one as SCAN turns, and both as C-SCAN returns.
    pub via: Vec<u32>,
}

/// The waiting requests, oldest first. Each has a thread blocked on it, which bounds their number.
pub struct Queue {
    scheduler: Scheduler,
    geometry: Geometry,
    waiting: Vec<Waiting>,
    tickets_issued: u64,
    max_overtakes: u32,
    heading_up: bool,
    /// The head last found the queue empty, so no sweep is under way.
    is_at_rest: bool,
}

impl Queue {
    pub fn new(scheduler: Scheduler, geometry: Geometry) -> Self {
        Self { max_overtakes: MAX_OVERTAKES, is_at_rest: true, ..Self::for_batch(scheduler, geometry, true) }
    }

    /// A queue that a head finds in mid-sweep, and that no request joins later. So none can starve.
    pub fn for_batch(scheduler: Scheduler, geometry: Geometry, heading_up: bool) -> Self {
        let (waiting, max_overtakes) = (Vec::new(), u32::MAX);
        Self { scheduler, geometry, waiting, tickets_issued: 0, max_overtakes, heading_up, is_at_rest: false }
    }

    /// Adds a request, and returns the ticket by which it will be called. Tickets count from 0.
    pub fn join(&mut self, first: Sector) -> u64 {
        let (ticket, (cylinder, _)) = (self.tickets_issued, self.geometry.locate(first));
        self.tickets_issued += 1;
        self.waiting.push(Waiting { ticket, first, cylinder, overtakes: 0 });
        ticket
    }

    /// The cylinders of the waiting requests, oldest first.
    pub fn cylinders(&self) -> Vec<u32> {
        self.waiting.iter().map(|request| request.cylinder).collect()
    }

    /// Takes out the request that a head at cylinder `head` should serve.
    pub fn next(&mut self, head: u32) -> Option<Turn> {
        let was_at_rest = std::mem::replace(&mut self.is_at_rest, self.waiting.is_empty());
        let is_starved = self.waiting.first()?.overtakes >= self.max_overtakes;
        let (index, via) = match self.scheduler {
            _ if is_starved => (0, Vec::new()),
            Scheduler::Fcfs => (0, Vec::new()),
            Scheduler::Sstf => (self.nearest(head, |_| true)?, Vec::new()),
            _ => self.sweep(head)?,
        };
        self.waiting[..index].iter_mut().for_each(|older| older.overtakes += 1);
        Some(Turn {
            ticket: self.waiting.remove(index).ticket,
            via: if was_at_rest { Vec::new() } else { via },
        })
    }

    /// The four sweeping schedulers differ only in what they do once no request lies ahead.
    fn sweep(&mut self, head: u32) -> Option<(usize, Vec<u32>)> {
        let lies_ahead = |cylinder| if self.heading_up { cylinder >= head } else { cylinder <= head };
        if let Some(index) = self.nearest(head, lies_ahead) {
            return Some((index, Vec::new()));
        }
        let last = self.geometry.cylinders() - 1;
        let (edge_ahead, edge_behind) = if self.heading_up { (last, 0) } else { (0, last) };
        let (turns_round, via) = match self.scheduler {
            Scheduler::Scan => (true, vec![edge_ahead]),
            Scheduler::Look => (true, Vec::new()),
            Scheduler::Cscan => (false, vec![edge_ahead, edge_behind]),
            _ => (false, Vec::new()),
        };
        self.heading_up ^= turns_round;
        Some((self.nearest(if turns_round { head } else { edge_behind }, |_| true)?, via))
    }

    /// Of the requests whose cylinder is `eligible`, the nearest to `cylinder`. A tie goes to the lower sector.
    fn nearest(&self, cylinder: u32, eligible: impl Fn(u32) -> bool) -> Option<usize> {
        let candidates = self.waiting.iter().enumerate().filter(|(_, request)| eligible(request.cylinder));
        let nearest = candidates.min_by_key(|(_, it)| (it.cylinder.abs_diff(cylinder), it.first));
        nearest.map(|(index, _)| index)
    }
}
