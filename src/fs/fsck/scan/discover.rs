//! Finds every inode. The format has no inode table, so there are three sources, each a fallback for the one
//! before: the groups' bitmaps of inode blocks, directory entries, and a search of unclaimed blocks.

use super::Scan;
use crate::fs::error::Result;
use crate::fs::format::{Bitmap, BlockNo, FileKind, Group, Inode, InodeNo};
use crate::fs::fsck::block_set::blocks_in;
use crate::fs::fsck::problem::{ProblemKind, Subject};
use crate::fs::fsck::read::{InodeBlock, InodeSlot, RawTree, read_extents};

/// Why a block is thought to hold inodes. The weaker the evidence, the more intact the block must be.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    /// The bitmap of inode blocks has it.
    Listed,
    Reference,
    /// The bitmap of used blocks has it, and nothing else claims it.
    Unclaimed,
    None,
}

impl Scan<'_> {
    pub(super) fn find_and_examine_files(&mut self) -> Result<()> {
        self.count_listed_blocks()?;
        self.check_root_and_user_table()?;
        self.examine_pending()?;
        let mut searched = Group(0);
        while let Some(&group) = self.unreliable_groups.range(searched..).next() {
            self.search(group)?;
            self.examine_pending()?;
            searched = Group(group.0 + 1);
        }
        Ok(())
    }

    fn count_listed_blocks(&mut self) -> Result<()> {
        let layout = self.volume.layout;
        let root_block = self.volume.root_block();
        self.count_block(root_block, Evidence::Listed)?;
        for group in layout.groups() {
            let counts = self.counts[group.0 as usize];
            let words = self.volume.bitmap(group, Bitmap::Inodes, counts)?;
            let listed =
                Vec::from_iter(blocks_in(words.iter().flatten().copied(), layout.group_start(group)));
            let adds_up =
                counts.is_none_or(|counts| counts.0[Bitmap::Inodes as usize] == listed.len() as u32);
            if words.is_none() || !adds_up || (group == Group(0) && listed.first() != Some(&root_block)) {
                self.unreliable_groups.insert(group);
            }
            for block in listed {
                self.count_block(block, Evidence::Listed)?;
                (self.progress)(
                    "finding inodes",
                    self.summaries.files.len() as u64,
                    self.ledger.inodes.get(),
                );
            }
        }
        Ok(())
    }

    fn check_root_and_user_table(&mut self) -> Result<()> {
        let root = self.volume.layout.root();
        if self.summaries.get(root).is_none() {
            self.note(Subject::File(root), ProblemKind::Root);
        }
        if let Some(table) = InodeNo::optional(self.ledger.user_table.get()) {
            self.follow(table)?;
            if self.summaries.get(table).is_none_or(|file| file.kind != FileKind::File) {
                self.note(Subject::Disk, ProblemKind::UserTable(table));
                self.ledger.user_table.set(0);
            }
        }
        Ok(())
    }

    /// Adds the block of a referenced inode to the summaries, if it is not there yet.
    pub(super) fn follow(&mut self, inode: InodeNo) -> Result<()> {
        self.count_block(self.volume.block_of(inode), Evidence::Reference)
    }

    fn search(&mut self, group: Group) -> Result<()> {
        let (layout, counts) = (self.volume.layout, self.counts[group.0 as usize]);
        let area = layout.file_area(group);
        let (candidates, evidence): (Vec<_>, _) = match self.volume.bitmap(group, Bitmap::Used, counts)? {
            Some(words) if !words.is_empty() => {
                (blocks_in(words, layout.group_start(group)).collect(), Evidence::Unclaimed)
            }
            // No count, no bitmap and no file: the group was never used.
            None if counts.is_none() && self.used.count_in(group) == 0 => return Ok(()),
            _ => ((area.start.0..area.end.0).map(BlockNo).collect(), Evidence::None),
        };
        for (done, &block) in candidates.iter().enumerate() {
            if !self.used.contains(block) {
                self.count_block(block, evidence)?;
                (self.progress)("searching for inodes", done as u64, candidates.len() as u64);
            }
        }
        Ok(())
    }

    fn count_block(&mut self, address: BlockNo, evidence: Evidence) -> Result<()> {
        let layout = self.volume.layout;
        if self.summaries.has_seen(address) || !layout.in_file_area(address, 1) {
            return Ok(());
        }
        let (block, group) = (InodeBlock::read(self.volume, address)?, layout.group_of(address));
        let is_believed = match evidence {
            Evidence::Listed => true,
            Evidence::Reference => block.has_header || self.unreliable_groups.contains(&group),
            Evidence::Unclaimed => block.has_header,
            // An inode block from an earlier mkfs has a valid header, but its checksum has another seed.
            Evidence::None => block.damage.is_none() && !self.is_stale(&block)?,
        };
        if !is_believed {
            return Ok(());
        }
        // If the root's slot holds anything but a directory, drop it so that repair can make a new root.
        let is_usurper = |number, inode: &Inode| number == layout.root() && !inode.is_directory();
        let count =
            self.summaries.add(address, block.inodes().filter(|&(number, inode)| !is_usurper(number, inode)));
        if count > 0 || evidence == Evidence::Listed {
            self.note_damage(address, &block);
        }
        if count == 0 {
            return Ok(());
        }
        self.claim_metadata(address);
        self.inode_blocks.insert(address);
        if count < layout.block_size().inode_slots().len() {
            self.spare_slots.insert(address);
        }
        // The bitmap missed this block, so it may miss others: the group must be searched.
        if evidence == Evidence::Reference {
            self.unreliable_groups.insert(group);
        }
        // Directories wait until every listed block is counted. So does all that a search finds, which may be stale.
        if evidence == Evidence::Listed && block.inodes().all(|(_, inode)| !inode.is_directory()) {
            return self.examine_block(&block);
        }
        self.pending.push_back(address);
        Ok(())
    }

    /// Whether this is a freed inode block. It keeps its old inodes, but their data may now belong to live
    /// files.
    fn is_stale(&self, block: &InodeBlock) -> Result<bool> {
        for (_, inode) in block.inodes().filter(|(_, inode)| inode.kind() == FileKind::File) {
            let (extents, _) = read_extents(self.volume, &RawTree::of_contents(self.volume, inode)?);
            if extents.iter().any(|extent| self.used.overlaps(extent.addresses())) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note_damage(&mut self, address: BlockNo, block: &InodeBlock) {
        if let Some(cause) = block.damage {
            self.note(Subject::Disk, ProblemKind::InodeBlock(address, cause));
        }
        for (number, slot) in &block.slots {
            let kind = match slot {
                InodeSlot::Sound(_) if block.damage.is_some() => ProblemKind::InDamagedBlock(address),
                InodeSlot::Mended(_, field) => ProblemKind::InodeField(field),
                InodeSlot::Ruined => ProblemKind::Inode,
                InodeSlot::Sound(_) | InodeSlot::Free => continue,
            };
            self.note(Subject::File(*number), kind);
        }
    }

    /// Examining a directory can add to the queue, but no block is in it twice.
    fn examine_pending(&mut self) -> Result<()> {
        let mut done = 0;
        while let Some(address) = self.pending.pop_front() {
            self.examine_block(&InodeBlock::read(self.volume, address)?)?;
            done += 1;
            (self.progress)("checking files", done, done + self.pending.len() as u64);
        }
        Ok(())
    }

    fn examine_block(&mut self, block: &InodeBlock) -> Result<()> {
        for (number, inode) in block.inodes() {
            if self.summaries.index_of(number).is_some() {
                self.examine(number, inode)?;
            }
        }
        Ok(())
    }
}
