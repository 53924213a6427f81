//! The faults that are armed, and what they do to one request.

use std::ops::Range;
use std::time::Duration;

use rangemap::RangeSet;

use super::{Fault, FaultKind, FaultStatus, Place};
use crate::disk::{Content, Operation, Tag};

pub(super) struct Request<'a> {
    pub operation: Operation,
    pub sectors: &'a [Range<u64>],
    pub tag: Tag,
    /// File data on its way into the journal. `sectors` are its final sectors, which are not written yet.
    pub is_logged: bool,
}

/// What is to happen to a request.
#[derive(Default)]
pub(super) struct FaultEffect {
    pub delay: Duration,
    pub stalls: bool,
    pub fails: bool,
    /// The sectors that are corrupted.
    pub corrupts: RangeSet<u64>,
    /// For a flush, that it lies. For a write, that a flush may later lie about it.
    pub stays_volatile: bool,
}

pub(super) struct Armed {
    pub status: FaultStatus,
    /// The sectors of the fault's place. For a file, [`Armed::follow_file`] keeps them up to date.
    sectors: RangeSet<u64>,
    requests_seen: u64,
    written_since_flush: bool,
    dice: fastrand::Rng,
}

impl Armed {
    pub fn new(fault: Fault) -> Self {
        let sectors = match &fault.place {
            Place::Disk => RangeSet::from_iter(std::iter::once(0..u64::MAX)),
            Place::Sectors(range) => RangeSet::from_iter([range.clone()]),
            Place::File { sectors, .. } => non_empty(sectors).collect(),
        };
        let dice = fastrand::Rng::with_seed(fault.when.seed);
        let status = FaultStatus { fault, fired: 0 };
        Self { status, sectors, requests_seen: 0, written_since_flush: false, dice }
    }

    fn is_spent(&self) -> bool {
        self.status.fault.when.once && self.status.fired > 0
    }

    pub fn may_delay(&self) -> bool {
        matches!(self.status.fault.kind, FaultKind::Slow(_) | FaultKind::Stall) && !self.is_spent()
    }

    /// Whether this is a lying flush that is aimed at the tagged file.
    pub fn will_lie_about(&self, tag: Tag) -> bool {
        self.status.fault.kind == FaultKind::LyingFlush && self.is_aimed_at(tag) && !self.is_spent()
    }

    fn is_aimed_at(&self, tag: Tag) -> bool {
        matches!(self.status.fault.place, Place::File { inode, .. } if tag.file == Some(inode))
            && matches!(tag.content, Content::Data | Content::Directory)
    }

    /// Adds this fault's part to the effect on a request.
    pub fn judge(&mut self, request: &Request, effect: &mut FaultEffect) {
        if self.is_spent() || !self.is_in_place(request) {
            return;
        }
        let kind = self.status.fault.kind;
        effect.stays_volatile |= kind == FaultKind::LyingFlush && request.operation == Operation::Write;
        if !kind.affects(request.operation) || !self.fires() {
            return;
        }
        match kind {
            FaultKind::ReadError | FaultKind::WriteError | FaultKind::FlushError => effect.fails = true,
            // A directory's sectors are not known beforehand.
            FaultKind::CorruptRead | FaultKind::CorruptWrite if self.sectors.is_empty() => {
                effect.corrupts.extend(non_empty(request.sectors))
            }
            FaultKind::CorruptRead | FaultKind::CorruptWrite => {
                let struck = request.sectors.iter().flat_map(|range| self.sectors.overlapping(range));
                effect.corrupts.extend(struck.cloned())
            }
            FaultKind::LyingFlush => effect.stays_volatile = true,
            FaultKind::Slow(delay) => effect.delay = effect.delay.saturating_add(delay),
            FaultKind::Stall => effect.stalls = true,
        }
        // The writes that this flush did not make durable are still pending at the next flush.
        self.written_since_flush |= matches!(kind, FaultKind::FlushError | FaultKind::LyingFlush);
    }

    /// Whether the request touches the sectors or the file that the fault is limited to.
    fn is_in_place(&mut self, request: &Request) -> bool {
        let place = &self.status.fault.place;
        let overlaps = request.sectors.iter().any(|range| self.sectors.overlaps(range));
        match (request.operation, place) {
            (_, Place::Disk) => !request.is_logged,
            // A flush serves every file, so to delay it would delay them all.
            (Operation::Flush, _) => std::mem::take(&mut self.written_since_flush) && !self.may_delay(),
            (Operation::Read, _) => overlaps || self.is_aimed_at(request.tag),
            (Operation::Write, Place::Sectors(_)) => self.note_write(overlaps && !request.is_logged),
            (Operation::Write, Place::File { .. }) => {
                self.follow_file(request);
                // A checkpoint's write names no file. Its blocks met the fault when they were logged.
                self.note_write(self.is_aimed_at(request.tag))
            }
        }
    }

    fn note_write(&mut self, is_in_place: bool) -> bool {
        self.written_since_flush |= is_in_place;
        is_in_place
    }

    /// Keeps `sectors` to those that the file has: it gains what it writes, and loses what is reused.
    fn follow_file(&mut self, write: &Request) {
        for range in non_empty(write.sectors) {
            if self.is_aimed_at(write.tag) {
                self.sectors.insert(range);
            } else if write.tag != Tag::of(Content::Data) {
                self.sectors.remove(range);
            }
        }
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

/// `RangeSet` panics on an empty range.
fn non_empty(ranges: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    ranges.iter().filter(|range| !range.is_empty()).cloned()
}
