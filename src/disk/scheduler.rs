//! Which waiting request the head serves next.
//!
//! Under every scheduler, a request goes next once [`MAX_OVERTAKES`] later ones have gone before it.
//!
//! A sweep lasts only while requests wait. A head at rest goes straight to the next request, so a lone client
//! sees the same moves under every scheduler, and under either clock.

use std::collections::{BTreeMap, BTreeSet};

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

/// The request to serve now.
pub struct Turn {
    pub ticket: u64,
    /// The edges of the disk that the head visits on its way: one as SCAN turns, and both as C-SCAN returns.
    pub via: Vec<u32>,
}

/// The waiting requests. Each has a thread blocked on it, which bounds their number.
pub struct Queue {
    scheduler: Scheduler,
    geometry: Geometry,
    /// Each request's first sector, by its ticket, and the same pairs in the order of the disk.
    by_age: BTreeMap<u64, Sector>,
    by_place: BTreeSet<(Sector, u64)>,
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
        let ((by_age, by_place), max_overtakes) = (Default::default(), u32::MAX);
        Self {
            scheduler,
            geometry,
            by_age,
            by_place,
            tickets_issued: 0,
            max_overtakes,
            heading_up,
            is_at_rest: false,
        }
    }

    /// Adds a request, and returns the ticket by which it will be called. Tickets count from 0.
    pub fn join(&mut self, first: Sector) -> u64 {
        let ticket = self.tickets_issued;
        self.tickets_issued += 1;
        self.by_age.insert(ticket, first);
        self.by_place.insert((first, ticket));
        ticket
    }

    /// The cylinders of the waiting requests, oldest first.
    pub fn cylinders(&self) -> Vec<u32> {
        self.by_age.values().map(|&first| self.geometry.locate(first).0).collect()
    }

    /// Takes out the request that a head at cylinder `head` should serve.
    pub fn next(&mut self, head: u32) -> Option<Turn> {
        let was_at_rest = std::mem::replace(&mut self.is_at_rest, self.by_age.is_empty());
        let oldest = *self.by_age.keys().next()?;
        // All requests before the oldest have been served, so the rest of the served ones overtook it.
        let overtakes = self.tickets_issued - self.by_age.len() as u64 - oldest;
        let (ticket, via) = match self.scheduler {
            _ if overtakes >= self.max_overtakes.into() => (oldest, Vec::new()),
            Scheduler::Fcfs => (oldest, Vec::new()),
            Scheduler::Sstf => (self.nearest(head, &[false, true])?, Vec::new()),
            _ => self.sweep(head)?,
        };
        self.by_place.remove(&(self.by_age.remove(&ticket)?, ticket));
        Some(Turn { ticket, via: if was_at_rest { Vec::new() } else { via } })
    }

    /// The four sweeping schedulers differ only in what they do once no request lies ahead.
    fn sweep(&mut self, head: u32) -> Option<(u64, Vec<u32>)> {
        if let Some(ticket) = self.nearest(head, &[self.heading_up]) {
            return Some((ticket, Vec::new()));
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
        Some((self.nearest(if turns_round { head } else { edge_behind }, &[self.heading_up])?, via))
    }

    /// The ticket of the request nearest to `cylinder`, looking up, down or both. A tie goes to the lower sector.
    fn nearest(&self, cylinder: u32, upwards: &[bool]) -> Option<u64> {
        let cylinder_of = |&(first, _): &(Sector, u64)| self.geometry.locate(first).0;
        let start = |cylinder: u32| {
            (Sector(u64::from(cylinder) * u64::from(self.geometry.sectors_per_cylinder())), 0)
        };
        let first_from = |cylinder| self.by_place.range(start(cylinder)..).next();
        let look = |&is_up: &bool| match is_up {
            true => first_from(cylinder),
            false => first_from(cylinder_of(self.by_place.range(..start(cylinder + 1)).next_back()?)),
        };
        let found = upwards.iter().filter_map(look);
        found
            .min_by_key(|&request| (cylinder_of(request).abs_diff(cylinder), request))
            .map(|&(_, ticket)| ticket)
    }
}
