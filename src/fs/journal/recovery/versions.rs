//! The disk as it stood after some of the journal's records. Comparing two such moments shows what a damaged
//! record did.

use std::collections::BTreeMap;

use rangemap::RangeSet;
use rustc_hash::FxHashSet;

use super::{read_around_bad_sectors, to_block};
use crate::disk::{Content, Disk};
use crate::fs::cache::Block;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, ChecksumSeed, Extent, FileKind, Inode, InodeNo, Layout, Node};

#[derive(Clone)]
pub struct Versions<'a> {
    pub disk: &'a dyn Disk,
    pub layout: Layout,
    pub checksum_seed: ChecksumSeed,
    /// The blocks that those records carry. Any other is read from its home.
    pub logged: BTreeMap<BlockNo, Block>,
}

impl Versions<'_> {
    pub fn at_home(&self, address: BlockNo) -> Result<Block> {
        let mut bytes = vec![0; self.layout.block_size().bytes()];
        read_around_bad_sectors(self.disk, self.layout.sector_of(address), &mut bytes, Content::Journal)?;
        Ok(to_block(address, &bytes, self.checksum_seed))
    }

    pub fn block(&self, address: BlockNo) -> Result<Block> {
        self.logged.get(&address).cloned().map_or_else(|| self.at_home(address), Ok)
    }

    pub fn inode(&self, number: InodeNo) -> Result<Option<Inode>> {
        let (address, slot) = self.layout.block_size().locate_inode(number);
        if slot == 0 || !self.layout.in_file_area(address, 1) {
            return Ok(None);
        }
        let block = self.block(address)?;
        Ok(Inode::parse(&block, slot).ok().filter(|_| block.kind() == Some(BlockKind::Inodes)))
    }

    /// The blocks in a leaf's written extents, or in its unwritten ones.
    pub fn mapped_by(&self, leaf: Node, written: bool) -> RangeSet<BlockNo> {
        let extents = leaf.items().filter_map(|(key, value)| Extent::parse(key, value, &self.layout).ok());
        extents.filter(|extent| extent.written == written).map(|extent| extent.addresses()).collect()
    }

    /// The blocks that hold a file's data, as far as its tree can be followed.
    pub fn data_of(&self, inode: &Inode) -> Result<RangeSet<BlockNo>> {
        let (mut data, mut visited) = (RangeSet::new(), FxHashSet::default());
        let mut pending =
            Vec::from_iter((inode.kind() == FileKind::File).then(|| inode.content_root.to_vec()));
        while let Some(bytes) = pending.pop() {
            let node = Node::checked_before(&bytes);
            if node.is_leaf() {
                data.extend(self.mapped_by(node, true));
                continue;
            }
            for child in (0..node.len()).map(|index| node.child(index)) {
                if self.layout.in_file_area(child, 1) && visited.insert(child) {
                    let block = self.block(child)?;
                    pending
                        .extend((block.kind() == Some(BlockKind::ExtentNode)).then(|| block.body().to_vec()));
                }
            }
        }
        Ok(data)
    }
}
