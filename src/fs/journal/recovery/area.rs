//! The journal's blocks as they were read, and what they prove about the records in them.
//!
//! A place is counted in blocks from the journal's first.

use std::collections::BTreeSet;
use std::ops::Range;

use super::read_around_bad_sectors;
use crate::disk::{Content, Disk};
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, ChecksumSeed, Layout, MarkGap, RecordHeader, Superblock};

pub struct Area {
    layout: Layout,
    checksum_seed: ChecksumSeed,
    /// A bad sector is zeros here.
    bytes: Vec<u8>,
    /// The places of the blocks that contain a bad sector.
    unreadable: BTreeSet<usize>,
}

impl Area {
    pub fn read(disk: &dyn Disk, superblock: &Superblock) -> Result<Self> {
        let (layout, checksum_seed) = (superblock.layout, ChecksumSeed::new(superblock.uuid));
        let (first, block_sectors) =
            (layout.sector_of(layout.journal().start), layout.sector_of(BlockNo(1)).0);
        let mut bytes = vec![0; layout.journal_blocks() as usize * layout.block_size().bytes()];
        let bad = read_around_bad_sectors(disk, first, &mut bytes, Content::Journal)?;
        let unreadable = bad.iter().map(|sector| ((sector.0 - first.0) / block_sectors) as usize).collect();
        Ok(Self { layout, checksum_seed, bytes, unreadable })
    }

    pub fn len(&self) -> usize {
        self.layout.journal_blocks() as usize
    }

    pub fn address_of(&self, place: usize) -> BlockNo {
        self.layout.journal().start + place as u64
    }

    pub fn bytes(&self, place: Range<usize>) -> &[u8] {
        let block_bytes = self.layout.block_size().bytes();
        &self.bytes[place.start * block_bytes..place.end * block_bytes]
    }

    pub fn is_readable(&self, place: Range<usize>) -> bool {
        self.unreadable.range(place).next().is_none()
    }

    /// The header that a block starts with, whatever its epoch and checksum.
    pub fn header_at(&self, start: usize) -> Option<RecordHeader> {
        RecordHeader::claimed_by(self.bytes(start..self.len()))
    }

    /// The record of `epoch` that claims to start at `start` and fits the journal, whatever its checksum.
    pub fn claimed_at(&self, start: usize, epoch: u64) -> Option<(RecordHeader, Range<usize>)> {
        let head = self.header_at(start).filter(|head| head.epoch == epoch)?;
        let blocks = RecordHeader::record_blocks(head.count.get().into(), self.layout.block_size());
        (blocks <= (self.len() - start) as u64).then(|| (head, start..start + blocks as usize))
    }

    pub fn sound_at(&self, start: usize, epoch: u64) -> Option<(RecordHeader, Range<usize>)> {
        self.claimed_at(start, epoch)
            .filter(|(_, place)| self.checksum_seed.matches(self.bytes(place.clone())))
    }

    /// The gap that the epoch's marks name.
    pub fn mark_gap(&self, epoch: u64) -> MarkGap {
        let mark =
            (0..self.len()).filter_map(|start| self.sound_at(start, epoch)).find(|(head, _)| head.count == 0);
        mark.map_or(MarkGap::NONE, |(_, place)| MarkGap::named_by(self.bytes(place)))
    }

    /// Finds the last *witness* after `start`: a header with a later sequence number, which proves that record
    /// `sequence` was flushed.
    ///
    /// A witness needs no checksum. File data cannot forge it, because users do not know the epoch. And a record
    /// torn over a commit mark leaves either the mark's first sector or its own.
    pub fn last_witness(&self, start: usize, epoch: u64, sequence: u32) -> Option<usize> {
        let is_witness = |head: RecordHeader| head.epoch == epoch && head.sequence.get() > sequence;
        (start + 1..self.len()).rfind(|&place| self.header_at(place).is_some_and(is_witness))
    }

    /// Whether a record at `start` may have been committed, with its witness lost to bad sectors.
    pub fn may_hide_a_record(&self, start: usize, epoch: u64, gap: MarkGap) -> bool {
        match self.claimed_at(start, epoch) {
            // The bad sector is in the record, or where its mark would be.
            Some((head, place)) => {
                let mark = place.end + gap.blocks() as usize;
                head.count != 0 && !(self.is_readable(place) && self.is_readable(mark..mark + 1))
            }
            // One bad block here is the last mark, or unused. It takes another to hide a witness too.
            None => !self.is_readable(start..start + 1) && !self.is_readable(start + 2..usize::MAX),
        }
    }
}
