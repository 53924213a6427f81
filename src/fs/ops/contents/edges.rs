//! Zeroing part of a block, at the edge of a truncation or a hole.
//!
//! The block goes through the journal with the change itself. So the two are atomic, and no later write
//! to the block can reach the disk before the change does.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;

use crate::fs::cache::{Block, Reading};
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, InodeNo};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::read::data_tag;
use crate::fs::store::Store;
use crate::fs::wait::Wait;

/// Stored blocks of a file, with parts of them zeroed.
pub struct Edges(Vec<(BlockNo, Block)>);

impl Edges {
    pub fn log(&self, store: &mut Store) -> Result<()> {
        self.0.iter().try_for_each(|(address, block)| store.transaction.put_data(*address, block.clone()))
    }
}

impl FileSystem {
    /// Each of `parts` lies within one block. Blocks that read as zeros anyway are left out.
    pub(in crate::fs::ops) fn zeroed_edges(
        &self,
        inode: InodeNo,
        parts: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<Edges> {
        let (size, mut edges) = (self.block_size(), BTreeMap::new());
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            let blocks = size.blocks_touching(part.clone());
            let extents = self.volume.transact(|store| store.extents(&store.file(inode)?, blocks.clone()))?;
            let Some(extent) = extents.first().filter(|extent| extent.written) else { continue };
            let block = match edges.entry(extent.address) {
                Entry::Occupied(edge) => edge.into_mut(),
                Entry::Vacant(edge) => {
                    let block = edge.insert(Block::zeros(size));
                    let reading = Reading {
                        tag: data_tag(inode),
                        file_bytes: part.end,
                        extent: extent.addresses(),
                        wait: Wait::Allowed,
                    };
                    self.journal().read_data(extent.address, block.bytes_mut(), &reading)?;
                    block
                }
            };
            block.bytes_mut()[size.within_block(part.start)..][..(part.end - part.start) as usize].fill(0);
        }
        let mut edges: Vec<_> = edges.into_iter().collect();
        if !edges.is_empty() {
            self.journal().before_logging(&mut edges, data_tag(inode))?;
        }
        Ok(Edges(edges))
    }
}
