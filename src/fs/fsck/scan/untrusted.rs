//! Handles file data that a damaged journal record makes untrustworthy. If the newest copy of a block is
//! lost, an old extent may point to data that now belongs to another file. Such extents become holes.

use rangemap::RangeSet;

use super::Scan;
use crate::disk::Content;
use crate::fs::error::Result;
use crate::fs::format::{
    BlockNo, Extent, FIRST_SUMS_KEY, FileKind, HEADER_BYTES, Inode, InodeNo, Node, NodeMut,
};
use crate::fs::fsck::problem::{ProblemKind, Subject};
use crate::fs::fsck::read::{RawTree, file_extents};

impl Scan<'_> {
    /// Reports each file that a damaged record touched, and removes untrusted extents from its leaves. The
    /// edited blocks are left in [`Scan::pruned`] for repair to write.
    pub(super) fn check_untrusted_data(&mut self) -> Result<()> {
        let (volume, journal) = (self.volume, &self.volume.journal);
        if journal.untrusted_data().is_empty() {
            return Ok(());
        }
        let (mut victims, mut pruned) = (Vec::new(), std::mem::take(&mut self.pruned));
        self.for_each_inode("finding owners", |number, inode| {
            let (home, slot) = volume.layout.block_size().locate_inode(number);
            let tree = RawTree::of_contents(volume, inode)?;
            let mut is_victim = self.was_in_damaged_record(number, inode, &tree)?;
            if inode.kind() == FileKind::File {
                let mut edited = *inode;
                if self.prune(home, &mut edited.content_root) {
                    let block = pruned.remove(&home).map_or_else(|| volume.read(home, Content::Inode), Ok)?;
                    edited.store(pruned.entry(home).or_insert(block), slot);
                    is_victim = true;
                }
                for &node in &tree.nodes {
                    let mut block = volume.read(node, Content::Inode)?;
                    if self.prune(node, &mut block[HEADER_BYTES..]) {
                        pruned.insert(node, block);
                        is_victim = true;
                    }
                }
            }
            victims.extend(is_victim.then_some(number));
            Ok(())
        })?;
        pruned.values_mut().for_each(|block| volume.checksum_seed.apply(block));
        self.pruned = pruned;
        victims.into_iter().for_each(|number| self.note(Subject::File(number), ProblemKind::InDamagedRecord));
        Ok(())
    }

    fn was_in_damaged_record(&self, number: InodeNo, inode: &Inode, tree: &RawTree) -> Result<bool> {
        let (volume, journal) = (self.volume, &self.volume.journal);
        let home = volume.block_of(number);
        let xattrs = RawTree::of_xattrs(volume, inode)?;
        let extents = file_extents(volume, inode, tree);
        Ok(tree.nodes.iter().chain(&xattrs.nodes).chain([&home]).any(|block| journal.lost.contains(block))
            || extents.iter().any(|extent| journal.doubtful.overlaps(&extent.addresses())))
    }

    /// Makes holes of the untrusted data in a node that lies in block `home`. Says whether there was any.
    fn prune(&self, home: BlockNo, node: &mut [u8]) -> bool {
        let (journal, old) = (&self.volume.journal, Node::checked_before(node));
        if !old.is_leaf() {
            return false;
        }
        // Only a leaf older than the damaged records can point to a block that they freed.
        let is_old = !journal.current.contains(&home);
        let parse = |(key, value)| Extent::parse(key, value, &self.volume.layout).ok();
        let extents: Vec<_> = old.items().filter_map(parse).collect();
        let mut kept = Vec::new();
        for extent in &extents {
            let blocks = extent.addresses();
            let lost = journal.lost.overlapping(&blocks).filter(|_| extent.written);
            let void: RangeSet<_> =
                lost.chain(journal.freed.overlapping(&blocks).filter(|_| is_old)).cloned().collect();
            let in_file = |address: BlockNo| extent.first + (address - extent.address);
            let trusted = void.gaps(&blocks).map(|gap| in_file(gap.start)..in_file(gap.end));
            kept.extend(trusted.filter_map(|range| extent.clipped(&range)));
        }
        if kept == extents {
            return false;
        }
        // A hole in the middle of an extent splits it in two. If the leaf overflows, its sums are dropped, and
        // then its shortest extents.
        let sums = old.items().filter(|&(key, _)| key >= FIRST_SUMS_KEY);
        let sums = Vec::from_iter(sums.map(|(key, value)| (key, value.to_vec())));
        let mut node = NodeMut(node);
        node.reset(0);
        kept.sort_by_key(|extent| std::cmp::Reverse(extent.length));
        for (key, value) in kept.iter().map(|extent| (extent.key(), extent.value().to_vec())).chain(sums) {
            if node.view().has_room_for(&value)
                && let Err(index) = node.view().search(key)
            {
                node.insert(index, key, &value);
            }
        }
        true
    }
}
