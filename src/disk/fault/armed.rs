//! The faults that are armed, and what they do to one request.

use std::ops::Range;
use std::time::Duration;

use rangemap::{RangeMap, RangeSet};
use rustc_hash::FxHashSet;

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
    /// The inodes of the files that the fault is aimed at.
    files: FxHashSet<u64>,
    /// The sectors of the fault's place, each with its file if the place is files. [`Armed::follow_files`] keeps
    /// those up to date. They count only while their file is in `files`.
    sectors: RangeMap<u64, Option<u64>>,
    /// The sectors whose reads it has forged.
    pub forged: RangeSet<u64>,
    requests_seen: u64,
    written_since_flush: bool,
    dice: fastrand::Rng,
}

impl Armed {
    pub fn new(fault: Fault) -> Self {
        let (place, dice) = (fault.place.clone(), fastrand::Rng::with_seed(fault.when.seed));
        let (status, (files, sectors)) = (FaultStatus { fault, fired: 0 }, Default::default());
        let mut armed = Self {
            status,
            files,
            sectors,
            forged: RangeSet::new(),
            requests_seen: 0,
            written_since_flush: false,
            dice,
        };
        match place {
            Place::Disk => armed.sectors.insert(0..u64::MAX, None),
            Place::Sectors(range) => armed.sectors.insert(range, None),
            Place::File { inode, sectors, .. } => armed.aim(inode, Some(&sectors)),
            Place::Pattern(_) => {}
        }
        armed
    }

    /// Adds a file with these sectors to the fault's place, or with `None` takes it out.
    pub fn aim(&mut self, inode: u64, sectors: Option<&[Range<u64>]>) {
        if let Some(sectors) = sectors {
            self.files.insert(inode);
            self.sectors.extend(non_empty(sectors).map(|range| (range, Some(inode))));
        } else {
            self.files.remove(&inode);
        }
    }

    /// The runs of the place's sectors that a request touches.
    fn touched(&self, request: &Request) -> impl Iterator<Item = Range<u64>> {
        let runs = request.sectors.iter().flat_map(|range| self.sectors.overlapping(range));
        runs.filter(|(_, file)| file.is_none_or(|inode| self.files.contains(&inode)))
            .map(|(run, _)| run.clone())
    }

    fn is_spent(&self) -> bool {
        self.status.fault.when.once && self.status.fired > 0
    }

    pub fn forges_writes(&self) -> bool {
        self.status.fault.forges() && self.status.fault.kind == FaultKind::CorruptWrite && !self.is_spent()
    }

    pub fn may_delay(&self) -> bool {
        matches!(self.status.fault.kind, FaultKind::Slow(_) | FaultKind::Stall) && !self.is_spent()
    }

    /// Whether this is a lying flush that is aimed at the tagged file.
    pub fn will_lie_about(&self, tag: Tag) -> bool {
        self.status.fault.kind == FaultKind::LyingFlush && self.is_aimed_at(tag) && !self.is_spent()
    }

    fn is_aimed_at(&self, tag: Tag) -> bool {
        tag.file.is_some_and(|inode| self.files.contains(&inode))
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
            FaultKind::CorruptRead | FaultKind::CorruptWrite => {
                let mut struck = Vec::from_iter(self.touched(request));
                // A directory's sectors are not known beforehand, nor always those of a file that was renamed.
                if struck.is_empty() {
                    struck.extend(non_empty(request.sectors));
                }
                if kind == FaultKind::CorruptRead && self.status.fault.forges() {
                    let asked = &request.sectors[0];
                    self.forged
                        .extend(struck.iter().map(|run| run.start.max(asked.start)..run.end.min(asked.end)));
                }
                effect.corrupts.extend(struck);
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
        let overlaps = self.touched(request).next().is_some();
        match (request.operation, place) {
            (Operation::Write, Place::Disk | Place::Sectors(_))
                if self.forges_writes() && request.tag.content == Content::Data =>
            {
                overlaps && request.is_logged
            }
            // The file system reads such data only to check or to sum it, and no program sees it.
            (Operation::Read, _) if request.tag == Tag::of(Content::Data) => {
                overlaps && matches!(place, Place::Disk | Place::Sectors(_)) && !self.status.fault.forges()
            }
            (_, Place::Disk) => !request.is_logged,
            // A flush serves every file, so to delay it would delay them all.
            (Operation::Flush, _) => std::mem::take(&mut self.written_since_flush) && !self.may_delay(),
            (Operation::Read, _) => overlaps || self.is_aimed_at(request.tag),
            (Operation::Write, Place::Sectors(_)) => self.note_write(overlaps && !request.is_logged),
            (Operation::Write, Place::File { .. } | Place::Pattern(_)) => {
                self.follow_files(request);
                // A checkpoint's write names no file. Its blocks met the fault when they were logged.
                self.note_write(self.is_aimed_at(request.tag))
            }
        }
    }

    fn note_write(&mut self, is_in_place: bool) -> bool {
        self.written_since_flush |= is_in_place;
        is_in_place
    }

    /// Keeps `sectors` to those that the files have: a file gains what it writes, and loses what is reused.
    fn follow_files(&mut self, write: &Request) {
        for range in non_empty(write.sectors) {
            if self.is_aimed_at(write.tag) {
                self.sectors.insert(range, write.tag.file);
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

/// `RangeMap` panics on an empty range.
fn non_empty(ranges: &[Range<u64>]) -> impl Iterator<Item = Range<u64>> {
    ranges.iter().filter(|range| !range.is_empty()).cloned()
}
