//! Reports the bad blocks that the medium has met, and the files that use them.

use std::collections::BTreeSet;

use super::Scan;
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, Inode};
use crate::fs::fsck::problem::{ProblemKind, Subject};
use crate::fs::fsck::read::{Health, RawTree, file_extents};

impl Scan<'_> {
    pub(super) fn check_bad_blocks(&mut self) -> Result<()> {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let mut found = Vec::new();
        for (block, health) in medium.bad_blocks() {
            let kind = match health {
                // Replay overwrites the block before any mount reads it.
                Health::Unreadable if volume.journal.blocks.contains_key(&block) => continue,
                Health::Unreadable => ProblemKind::Unreadable(block),
                Health::Unusable if !medium.is_movable(block) => ProblemKind::Immovable(block),
                Health::Unusable if self.inode_blocks.contains(block) => ProblemKind::InodesInBadBlock(block),
                Health::Unusable if !self.used.contains(block) => ProblemKind::FreeBadBlock(block),
                // A file uses the block, so it is reported with that file below.
                Health::Unusable => continue,
            };
            found.push((Subject::Disk, kind));
        }
        if medium.bad_blocks().iter().any(|&(block, _)| self.used.contains(block)) {
            self.for_each_inode("finding owners", |number, inode| {
                found.extend(self.bad_parts_of(inode)?.into_iter().map(|kind| (Subject::File(number), kind)));
                Ok(())
            })?;
        }
        // Bad blocks are listed first, because they explain the checksum errors that follow.
        let others = std::mem::take(&mut self.problems);
        found.into_iter().for_each(|(subject, kind)| self.note(subject, kind));
        self.problems.extend(others);
        Ok(())
    }

    fn bad_parts_of(&self, inode: &Inode) -> Result<Vec<ProblemKind>> {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let (contents, xattrs) = (RawTree::of_contents(volume, inode)?, RawTree::of_xattrs(volume, inode)?);
        let bad_nodes =
            |tree: &RawTree| Vec::from_iter(tree.nodes.iter().flat_map(|&at| medium.bad_within(at..at + 1)));
        let extents = file_extents(volume, inode, &contents);
        // An unwritten extent is never read. The file that keeps bad blocks out of use has only those.
        let written = extents.iter().filter(|extent| extent.written);
        let data: Vec<_> = written.flat_map(|extent| medium.bad_within(extent.addresses())).collect();

        let first = |blocks: &[(BlockNo, Health)], wanted| {
            blocks.iter().find(|&&(_, health)| health == wanted).map(|&(block, _)| block)
        };
        let is_lost =
            |block, health| health == Health::Unreadable && !volume.journal.blocks.contains_key(&block);
        let unreadable: BTreeSet<_> =
            data.iter().filter(|&&(block, health)| is_lost(block, health)).map(|&(block, _)| block).collect();
        let kinds = [
            unreadable.first().map(|&first| ProblemKind::UnreadableData { first, blocks: unreadable.len() }),
            first(&[bad_nodes(&contents), data].concat(), Health::Unusable)
                .map(ProblemKind::ContentsInBadBlock),
            first(&bad_nodes(&xattrs), Health::Unusable).map(ProblemKind::XattrsInBadBlock),
        ];
        Ok(kinds.into_iter().flatten().collect())
    }
}
