//! Finding every inode. No table leads to them, so there are three ways, each for when the last falls short:
//! the groups' bitmaps of inode blocks, the references to inodes, and a search of what nothing else claims.

use super::Survey;
use crate::error::Result;
use crate::format::{Bitmap, BlockNo, FileKind, Group, Inode, InodeNo};
use crate::fsck::block_set::blocks_in;
use crate::fsck::problem::{Flaw, Subject};
use crate::fsck::read::{InodeBlock, Slot, Tree, read_extents};

/// Why a block is thought to hold inodes, which decides how much is believed if it is damaged.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Evidence {
    /// The bitmap of inode blocks has it.
    Listed,
    Reference,
    /// The bitmap of used blocks has it, and nothing else claims it.
    Unclaimed,
    None,
}

impl Survey<'_> {
    pub(super) fn find_and_examine_files(&mut self) -> Result<()> {
        self.count_listed_blocks()?;
        self.check_root_and_user_table()?;
        self.examine_pending()?;
        let mut searched = Group(0);
        while let Some(&group) = self.uncharted.range(searched..).next() {
            self.search(group)?;
            self.examine_pending()?;
            searched = Group(group.0 + 1);
        }
        Ok(())
    }

    fn count_listed_blocks(&mut self) -> Result<()> {
        let layout = self.volume.layout;
        let (root_block, _) = layout.block_size().locate_inode(layout.root());
        self.count_block(root_block, Evidence::Listed)?;
        for group in layout.groups() {
            let counts = self.counts[group.0 as usize];
            let words = self.volume.bitmap(group, Bitmap::Inodes, counts)?;
            let listed =
                Vec::from_iter(blocks_in(words.iter().flatten().copied(), layout.group_start(group)));
            let adds_up =
                counts.is_none_or(|counts| counts.0[Bitmap::Inodes as usize] == listed.len() as u32);
            if words.is_none() || !adds_up || (group == Group(0) && listed.first() != Some(&root_block)) {
                self.uncharted.insert(group);
            }
            for block in listed {
                self.count_block(block, Evidence::Listed)?;
                (self.progress)("finding inodes", self.census.files.len() as u64, self.ledger.inodes.get());
            }
        }
        Ok(())
    }

    fn check_root_and_user_table(&mut self) -> Result<()> {
        let root = self.volume.layout.root();
        if self.census.get(root).is_none() {
            self.note(Subject::File(root), Flaw::Root);
        }
        if let Some(table) = InodeNo::optional(self.ledger.user_table.get()) {
            self.follow(table)?;
            if self.census.get(table).is_none_or(|file| file.kind != FileKind::File) {
                self.note(Subject::Disk, Flaw::UserTable(table));
                self.ledger.user_table.set(0);
            }
        }
        Ok(())
    }

    /// Makes sure that the census has the inode that something refers to, if it exists.
    pub(super) fn follow(&mut self, inode: InodeNo) -> Result<()> {
        self.count_block(self.volume.layout.block_size().locate_inode(inode).0, Evidence::Reference)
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
        if self.census.has_seen(address) || !layout.in_file_area(address, 1) {
            return Ok(());
        }
        let (block, group) = (InodeBlock::read(self.volume, address)?, layout.group_of(address));
        let is_believed = match evidence {
            Evidence::Listed => true,
            Evidence::Reference => block.has_header || self.uncharted.contains(&group),
            Evidence::Unclaimed => block.has_header,
            // What an earlier mkfs left behind has a header too, but not the checksum.
            Evidence::None => block.fault.is_none() && !self.is_stale(&block)?,
        };
        if !is_believed {
            return Ok(());
        }
        // Whatever else is in the root's place makes way for a new root.
        let is_usurper = |number, inode: &Inode| number == layout.root() && !inode.is_directory();
        let count =
            self.census.add(address, block.inodes().filter(|&(number, inode)| !is_usurper(number, inode)));
        self.note_damage(address, &block, count > 0 || evidence == Evidence::Listed);
        if count == 0 {
            return Ok(());
        }
        self.claim_metadata(address);
        self.inode_blocks.insert(address);
        if count < layout.block_size().inode_slots().len() {
            self.spare_slots.insert(address);
        }
        if evidence == Evidence::Reference {
            self.uncharted.insert(group);
        }
        self.pending.push_back(address);
        Ok(())
    }

    /// A freed block keeps its old inodes. It gives itself away if another file has since been given their data.
    fn is_stale(&self, block: &InodeBlock) -> Result<bool> {
        for (_, inode) in block.inodes().filter(|(_, inode)| inode.kind() == FileKind::File) {
            let (extents, _) = read_extents(self.volume, &Tree::of_contents(self.volume, inode)?);
            if extents.iter().any(|extent| self.used.overlaps(extent.addresses())) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    fn note_damage(&mut self, address: BlockNo, block: &InodeBlock, matters: bool) {
        if !matters {
            return;
        }
        if let Some(cause) = block.fault {
            self.note(Subject::Disk, Flaw::InodeBlock(address, cause));
        }
        for (number, slot) in &block.slots {
            let flaw = match slot {
                Slot::Sound(_) if block.fault.is_some() => Flaw::InDamagedBlock(address),
                Slot::Mended(_, field) => Flaw::InodeField(field),
                Slot::Ruined => Flaw::Inode,
                Slot::Sound(_) | Slot::Free => continue,
            };
            self.note(Subject::File(*number), flaw);
        }
    }

    /// Examining a directory can add to the queue, but no block is in it twice.
    fn examine_pending(&mut self) -> Result<()> {
        while let Some(address) = self.pending.pop_front() {
            for (number, inode) in InodeBlock::read(self.volume, address)?.inodes() {
                if let Some(index) = self.census.index_of(number) {
                    self.examine(number, inode)?;
                    (self.progress)("checking files", index as u64, self.census.files.len() as u64);
                }
            }
        }
        Ok(())
    }
}
