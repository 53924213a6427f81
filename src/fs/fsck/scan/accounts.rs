//! Checks that the bitmaps, the group counts and the ledger match the blocks and inodes that the scan found.

use super::Scan;
use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockNo, Group, GroupCounts, HEADER_BYTES, Ledger};
use crate::fs::fsck::block_set::{BlockSet, blocks_in};
use crate::fs::fsck::problem::{ProblemKind, Subject};

impl Scan<'_> {
    /// The blocks whose bits should be set.
    pub fn true_bitmap(&self, bitmap: Bitmap) -> &BlockSet {
        match bitmap {
            Bitmap::Used => &self.used,
            Bitmap::Inodes => &self.inode_blocks,
            Bitmap::SpareSlots => &self.spare_slots,
        }
    }

    pub fn true_counts(&self, group: Group) -> GroupCounts {
        GroupCounts(Bitmap::ALL.map(|bitmap| self.true_bitmap(bitmap).count_in(group).into()))
    }

    pub fn true_ledger(&self) -> Ledger {
        let inodes = self.summaries.files.len() as u64;
        Ledger { used_blocks: self.used.count().into(), inodes: inodes.into(), ..self.ledger }
    }

    pub(super) fn check_accounts(&mut self) -> Result<()> {
        let layout = self.volume.layout;
        for group in layout.groups() {
            match (self.counts[group.0 as usize], layout.counts_of(group)) {
                (Some(counts), _) => self.check_group(group, counts)?,
                // A damaged block of the group table is reported once, for its first group.
                (None, (block, HEADER_BYTES)) => self.note(Subject::Disk, ProblemKind::GroupTable(block)),
                (None, _) => {}
            }
        }
        let is_damaged = self.problems.iter().any(|problem| matches!(problem.kind, ProblemKind::Ledger(_)));
        if !is_damaged && self.ledger != self.true_ledger() {
            self.note(Subject::Disk, ProblemKind::LedgerCounts);
        }
        Ok(())
    }

    fn check_group(&mut self, group: Group, counts: GroupCounts) -> Result<()> {
        let (layout, problems_before) = (self.volume.layout, self.problems.len());
        for bitmap in Bitmap::ALL {
            let Some(stored) = self.volume.bitmap(group, bitmap, Some(counts))? else {
                let block = layout.bitmap(group, bitmap);
                self.note(Subject::Disk, ProblemKind::BitmapBlock { group, bitmap, block });
                continue;
            };
            if let Some(first) = self.first_difference(group, bitmap, &stored) {
                self.note(Subject::Disk, ProblemKind::BitmapBits { group, bitmap, first });
            }
        }
        if self.problems.len() == problems_before && counts != self.true_counts(group) {
            self.note(Subject::Disk, ProblemKind::GroupCounts(group));
        }
        Ok(())
    }

    fn first_difference(&self, group: Group, bitmap: Bitmap, stored: &[u64]) -> Option<BlockNo> {
        let found = self.true_bitmap(bitmap).words(group);
        let word = |words: &[u64], index| words.get(index).copied().unwrap_or(0);
        let differences = (0..stored.len().max(found.len())).map(|at| word(stored, at) ^ word(found, at));
        blocks_in(differences, self.volume.layout.group_start(group)).next()
    }
}
