//! Keeping one file's bytes out of another when part of a record is gone.
//!
//! Where a block's newest version is gone, salvage uses the version before it. That could expose one file's
//! bytes in another in three ways, and each is prevented:
//! - its data was in the record, and its home still holds a former owner's: see `Salvaged::lost`;
//! - an old extent leads to blocks that the record freed: see `Salvaged::freed`;
//! - an old entry or branch leads to an inode or a node that is now another file's: it is removed.

use rangemap::RangeSet;

use super::salvage::Salvage;
use super::versions::Versions;
use crate::fs::cache::Block;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, Cookie, DirectoryEntry, HEADER_BYTES, Inode, Node, NodeMut};

impl Salvage<'_> {
    /// Learns what was freed and allocated from each version of a bitmap after the damage.
    pub(super) fn compare_bitmaps(&mut self, home: BlockNo, new: &Block) -> Result<()> {
        let (old, layout) = (self.now.block(home)?, self.now.layout);
        // An empty group's bitmap may hold anything.
        let bit = |bitmap: &Block, index: usize| {
            bitmap.kind().is_some() && bitmap.body()[index / 8] >> (index % 8) & 1 == 1
        };
        for index in (0..new.body().len() * 8).filter(|&index| bit(&old, index) != bit(new, index)) {
            let block = layout.group_start(layout.group_of(home)) + index as u64;
            if bit(new, index) {
                self.allocated.insert(block..block + 1);
            } else {
                self.saved.freed.insert(block..block + 1);
                // A freed block is not logged again, so it keeps the extents that it had.
                self.saved.current.remove(&block);
            }
        }
        Ok(())
    }

    /// Called when logged data is lost because its homes are unknown. Any file that changed since `before` may
    /// have owned that data.
    pub(super) fn distrust_data_since(&mut self, before: &Versions) -> Result<()> {
        let (now, size) = (&self.now, self.now.layout.block_size());
        let is_unchanged =
            |home, block: &Block| before.logged.get(home).is_some_and(|old| old.is_same_version(block));
        let changed: Vec<_> = now.logged.iter().filter(|(home, block)| !is_unchanged(*home, block)).collect();
        let (mut lost, mut doubtful) = (RangeSet::new(), RangeSet::new());
        for &(&home, block) in &changed {
            if block.kind() == Some(BlockKind::Inodes) {
                for number in size.inode_slots().map(|slot| size.inode_at(home, slot)) {
                    let (Some(new), old) = (now.inode(number)?, before.inode(number)?) else { continue };
                    let old = old.filter(|old| old.generation == new.generation);
                    if old.is_none_or(|old| {
                        old.changed != new.changed
                            || old.content_root != new.content_root
                            || old.size != new.size
                    }) {
                        let had = old.map(|old| before.data_of(&old)).transpose()?.unwrap_or_default();
                        for blocks in now.data_of(&new)? {
                            lost.extend(had.gaps(&blocks));
                            doubtful.insert(blocks);
                        }
                    }
                }
            } else if let (Some(new), Some(old)) = (extent_leaf(block), extent_leaf(&before.block(home)?)) {
                // Writing into space that was allocated before can leave the inode as it was.
                lost.extend(now.mapped_by(new, true).intersection(&now.mapped_by(old, false)));
            }
        }
        for (&home, _) in changed {
            lost.remove(home..home + 1);
            doubtful.remove(home..home + 1);
        }
        self.saved.lost.extend(lost);
        self.saved.doubtful.extend(doubtful);
        Ok(())
    }

    /// Makes it safe for old metadata to stand in for what is lost.
    pub(super) fn guard_old_versions(&mut self) -> Result<()> {
        let Some(before) = self.before.take() else { return Ok(()) };
        if self.is_blind {
            self.distrust_data_since(&before)?;
        }
        let mut has_old_metadata = self.is_blind;
        for home in self.saved.lost.clone().into_iter().flat_map(|run| run.start.0..run.end.0).map(BlockNo) {
            let mut old = self.now.block(home)?;
            let Some(kind) = old.kind() else { continue };
            if self.allocated.contains(&home) {
                // What is there is left over from an earlier use of the block.
                old = Block::zeros(self.now.layout.block_size());
            } else {
                has_old_metadata = true;
                self.remove_old_references(kind, old.bytes_mut(), &before)?;
                self.now.checksum_seed.apply(old.bytes_mut());
            }
            self.now.logged.insert(home, old);
        }
        if !has_old_metadata {
            self.saved.freed.clear();
        }
        Ok(())
    }

    /// Takes out of an old block the references to inodes and nodes that have passed to other files.
    fn remove_old_references(&self, kind: BlockKind, block: &mut [u8], before: &Versions) -> Result<()> {
        if kind.is_tree_node() {
            self.remove_from_node(kind, &mut block[HEADER_BYTES..], before)?;
        } else if kind == BlockKind::Inodes {
            for slot in self.now.layout.block_size().inode_slots() {
                if let Ok(mut inode) = Inode::parse(block, slot) {
                    self.remove_from_node(inode.kind().content_nodes(), &mut inode.content_root, before)?;
                    self.remove_from_node(BlockKind::BlobNode, &mut inode.xattr_root, before)?;
                    inode.store(block, slot);
                }
            }
        }
        Ok(())
    }

    fn remove_from_node(&self, kind: BlockKind, node: &mut [u8], before: &Versions) -> Result<()> {
        let mut node = NodeMut(node);
        for index in (0..node.view().len()).rev() {
            let view = node.view();
            let has_passed_on = if view.is_leaf() {
                kind == BlockKind::DirectoryNode
                    && self.names_another_file(view.key(index), view.value(index), before)?
            } else {
                self.saved.freed.contains(&view.child(index)) && self.allocated.contains(&view.child(index))
            };
            match (has_passed_on, view.len()) {
                // Only a leaf may be empty.
                (true, 1) => node.reset(0),
                (true, _) => node.remove(index),
                (false, _) => {}
            }
        }
        Ok(())
    }

    fn names_another_file(&self, key: u64, value: &[u8], before: &Versions) -> Result<bool> {
        let Some(entry) = Cookie::from_key(key).and(DirectoryEntry::parse(value).ok()) else {
            return Ok(false);
        };
        let (old, new) = (before.inode(entry.inode)?, self.now.inode(entry.inode)?);
        Ok(old.zip(new).is_some_and(|(old, new)| old.generation != new.generation))
    }
}

fn extent_leaf(block: &Block) -> Option<Node<'_>> {
    let node = (block.kind() == Some(BlockKind::ExtentNode)).then(|| Node::checked_before(block.body()));
    node.filter(|node| node.is_leaf())
}
