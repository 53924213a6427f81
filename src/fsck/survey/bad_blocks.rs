//! Bad blocks, and the files that live in them.

use std::collections::BTreeSet;

use super::Survey;
use crate::error::Result;
use crate::format::{BlockNo, FileKind, Inode};
use crate::fsck::problem::{Flaw, Subject};
use crate::fsck::read::{Health, Tree, read_extents};

impl Survey<'_> {
    /// Reads every file's data, so that the medium learns which of it is bad.
    pub(super) fn scan_data(&self) -> Result<()> {
        let (volume, mut buffer) = (self.volume, Vec::new());
        self.for_each_inode("reading file data", |_, inode| {
            if inode.kind() == FileKind::File {
                let (extents, _) = read_extents(volume, &Tree::of_contents(volume, inode)?);
                for extent in extents.iter().filter(|extent| extent.written) {
                    volume.medium.scan(extent.addresses(), &mut buffer)?;
                }
            }
            Ok(())
        })
    }

    pub(super) fn check_bad_blocks(&mut self) -> Result<()> {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let mut found = Vec::new();
        for (block, health) in medium.bad_blocks() {
            let flaw = match health {
                // The replay will overwrite it, and no mount reads it before.
                Health::Unreadable if volume.journal.blocks.contains_key(&block) => continue,
                Health::Unreadable => Flaw::Unreadable(block),
                Health::Unusable if !medium.is_movable(block) => Flaw::Immovable(block),
                Health::Unusable if self.inode_blocks.contains(block) => Flaw::InodesInBadBlock(block),
                Health::Unusable if !self.used.contains(block) => Flaw::FreeBadBlock(block),
                Health::Unusable => continue,
            };
            found.push((Subject::Disk, flaw));
        }
        if medium.bad_blocks().iter().any(|&(block, _)| self.used.contains(block)) {
            self.for_each_inode("finding owners", |number, inode| {
                found.extend(self.bad_parts_of(inode)?.into_iter().map(|flaw| (Subject::File(number), flaw)));
                Ok(())
            })?;
        }
        // These come first, since they explain the wrong checksums that were found in their place.
        let others = std::mem::take(&mut self.problems);
        found.into_iter().for_each(|(subject, flaw)| self.note(subject, flaw));
        self.problems.extend(others);
        Ok(())
    }

    fn bad_parts_of(&self, inode: &Inode) -> Result<Vec<Flaw>> {
        let (volume, medium) = (self.volume, &self.volume.medium);
        let (contents, xattrs) = (Tree::of_contents(volume, inode)?, Tree::of_attributes(volume, inode)?);
        let bad_nodes =
            |tree: &Tree| Vec::from_iter(tree.nodes.iter().flat_map(|&at| medium.bad_within(at..at + 1)));
        let extents =
            if inode.kind() == FileKind::File { read_extents(volume, &contents).0 } else { Vec::new() };
        // An unwritten extent is never read. The file that keeps bad blocks out of use has only those.
        let written = extents.iter().filter(|extent| extent.written);
        let data: Vec<_> = written.flat_map(|extent| medium.bad_within(extent.addresses())).collect();

        let first = |blocks: &[(BlockNo, Health)], wanted| {
            blocks.iter().find(|&&(_, health)| health == wanted).map(|&(block, _)| block)
        };
        let unreadable: BTreeSet<_> = (data.iter())
            .filter(|(block, health)| {
                *health == Health::Unreadable && !volume.journal.blocks.contains_key(block)
            })
            .map(|&(block, _)| block)
            .collect();
        let flaws = [
            unreadable.first().map(|&first| Flaw::UnreadableData { first, blocks: unreadable.len() }),
            first(&[bad_nodes(&contents), data].concat(), Health::Unusable).map(Flaw::ContentsInBadBlock),
            first(&bad_nodes(&xattrs), Health::Unusable).map(Flaw::AttributesInBadBlock),
        ];
        Ok(flaws.into_iter().flatten().collect())
    }
}
