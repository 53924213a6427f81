//! The data that a damaged journal record leaves in a file, though it may be another file's.

use rangemap::RangeSet;

use super::Survey;
use crate::disk::Content;
use crate::error::Result;
use crate::format::{BlockNo, Extent, FileKind, HEADER_BYTES, Inode, InodeNo, Node, NodeMut};
use crate::fsck::problem::{Flaw, Subject};
use crate::fsck::read::{Tree, read_extents};

impl Survey<'_> {
    /// Names each file that a damaged record had a part in, and cuts out of its leaves what is not surely
    /// its own. The edited blocks are left in [`Survey::pruned`].
    pub(super) fn check_untrusted_data(&mut self) -> Result<()> {
        let (volume, journal) = (self.volume, &self.volume.journal);
        if journal.untrusted_data().is_empty() {
            return Ok(());
        }
        let (mut victims, mut pruned) = (Vec::new(), std::mem::take(&mut self.pruned));
        self.for_each_inode("finding owners", |number, inode| {
            let (home, slot) = volume.layout.block_size().locate_inode(number);
            let tree = Tree::of_contents(volume, inode)?;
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
        victims.into_iter().for_each(|number| self.note(Subject::File(number), Flaw::InDamagedRecord));
        Ok(())
    }

    fn was_in_damaged_record(&self, number: InodeNo, inode: &Inode, tree: &Tree) -> Result<bool> {
        let (volume, journal) = (self.volume, &self.volume.journal);
        let (home, _) = volume.layout.block_size().locate_inode(number);
        let xattrs = Tree::of_attributes(volume, inode)?;
        let extents = if inode.kind() == FileKind::File { read_extents(volume, tree).0 } else { Vec::new() };
        Ok(tree.nodes.iter().chain(&xattrs.nodes).chain([&home]).any(|block| journal.lost.contains(block))
            || extents.iter().any(|extent| journal.doubtful.overlaps(&extent.addresses())))
    }

    /// Makes holes of the untrusted data in a node that lies in block `holder`. Says whether there was any.
    fn prune(&self, holder: BlockNo, node: &mut [u8]) -> bool {
        let (journal, old) = (&self.volume.journal, Node::checked_before(node));
        if !old.is_leaf() {
            return false;
        }
        let is_old = !journal.current.contains(&holder);
        let extents: Vec<_> = old
            .items()
            .filter_map(|(key, value)| Extent::parse(key, value, &self.volume.layout).ok())
            .collect();
        let mut kept = Vec::new();
        for extent in &extents {
            let blocks = extent.addresses();
            let lost = journal.lost.overlapping(&blocks).filter(|_| extent.written);
            let void: RangeSet<_> =
                lost.chain(journal.freed.overlapping(&blocks).filter(|_| is_old)).cloned().collect();
            let in_file = |address: BlockNo| extent.first + (address - extent.address);
            kept.extend(
                void.gaps(&blocks).filter_map(|gap| extent.clipped(&(in_file(gap.start)..in_file(gap.end)))),
            );
        }
        if kept == extents {
            return false;
        }
        // A hole in the midst of an extent makes two of it. A full leaf gives up its shortest for them.
        let mut node = NodeMut(node);
        node.reset(0);
        kept.sort_by_key(|extent| std::cmp::Reverse(extent.length));
        for extent in kept {
            if let (true, Err(index)) =
                (node.view().has_room_for(&extent.value()), node.view().search(extent.key()))
            {
                node.insert(index, extent.key(), &extent.value());
            }
        }
        true
    }
}
