//! The faults that are armed, and what they do to one request.

use std::ops::Range;
use std::time::Duration;

use super::{Fault, FaultKind, FaultStatus, Place};
use crate::disk::{Operation, Tag};

/// What is to happen to a request.
#[derive(Default)]
pub(super) struct Verdict {
    pub delay: Duration,
    pub stalls: bool,
    pub fails: bool,
    /// The places whose sectors are corrupted.
    pub corrupts: Vec<Place>,
    /// For a flush, that it lies. For a write, that a flush may later lie about it.
    pub withholds: bool,
}

pub(super) struct Armed {
    pub status: FaultStatus,
    requests_seen: u64,
    written_since_flush: bool,
    dice: fastrand::Rng,
}

impl Armed {
    pub fn new(fault: Fault) -> Self {
        let dice = fastrand::Rng::with_seed(fault.when.seed);
        Self { status: FaultStatus { fault, fired: 0 }, requests_seen: 0, written_since_flush: false, dice }
    }

    fn is_spent(&self) -> bool {
        self.status.fault.when.once && self.status.fired > 0
    }

    pub fn may_delay(&self) -> bool {
        matches!(self.status.fault.kind, FaultKind::Slow(_) | FaultKind::Stall) && !self.is_spent()
    }

    /// Adds this fault's part to the verdict on a request.
    pub fn judge(&mut self, operation: Operation, sectors: &Range<u64>, tag: Tag, verdict: &mut Verdict) {
        if self.is_spent() || !self.is_in_place(operation, sectors, tag) {
            return;
        }
        let kind = self.status.fault.kind;
        verdict.withholds |= kind == FaultKind::LyingFlush && operation == Operation::Write;
        if !kind.affects(operation) || !self.fires() {
            return;
        }
        match kind {
            FaultKind::ReadError | FaultKind::WriteError | FaultKind::FlushError => verdict.fails = true,
            FaultKind::CorruptRead | FaultKind::CorruptWrite => {
                verdict.corrupts.push(self.status.fault.place.clone())
            }
            FaultKind::LyingFlush => verdict.withholds = true,
            FaultKind::Slow(delay) => verdict.delay = verdict.delay.saturating_add(delay),
            FaultKind::Stall => verdict.stalls = true,
        }
        // What a flush failed to make durable is still the business of the next one.
        self.written_since_flush |= matches!(kind, FaultKind::FlushError | FaultKind::LyingFlush);
    }

    fn is_in_place(&mut self, operation: Operation, sectors: &Range<u64>, tag: Tag) -> bool {
        let place = &self.status.fault.place;
        if operation == Operation::Flush {
            return std::mem::take(&mut self.written_since_flush) || *place == Place::Disk;
        }
        let meets = place.meets(sectors, tag);
        self.written_since_flush |= meets && operation == Operation::Write;
        meets
    }

    fn fires(&mut self) -> bool {
        let when = self.status.fault.when;
        self.requests_seen += 1;
        let fires =
            self.requests_seen > when.after && when.probability.is_none_or(|chance| self.dice.f64() < chance);
        self.status.fired += u64::from(fires);
        fires
    }
}
