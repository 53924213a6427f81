//! Zeroing part of a block, at the edge of a truncation or a hole.
//!
//! The block goes through the journal with the change itself. So the two are atomic, and no later write
//! to the block can reach the disk before the change does.

use std::collections::BTreeMap;
use std::ops::Range;

use crate::fs::cache::{Block, Reading};
use crate::fs::error::Result;
use crate::fs::format::{FileBlock, InodeNo};
use crate::fs::journal::LoggedData;
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::read::data_tag;
use crate::fs::ops::contents::verify::{Look, StoredBlock};
use crate::fs::ops::write_back::in_place::log_block;
use crate::fs::store::{File, Store};
use crate::fs::wait::Wait;

/// Stored blocks of a file, with parts of them zeroed.
#[derive(Default)]
pub struct Edges(Vec<LoggedData>);

impl Edges {
    /// The caller saves the file.
    pub fn log(&self, store: &mut Store, file: &mut File) -> Result<()> {
        self.0.iter().try_for_each(|edge| log_block(store, file, edge))
    }
}

impl FileSystem {
    /// Each of `parts` lies within one block. Blocks that read as zeros anyway are left out. The file is at rest.
    pub(in crate::fs::ops) fn zeroed_edges(
        &self,
        inode: InodeNo,
        parts: impl IntoIterator<Item = Range<u64>>,
    ) -> Result<Edges> {
        let (size, mut edges) = (self.block_size(), BTreeMap::new());
        for part in parts.into_iter().filter(|part| !part.is_empty()) {
            let index = size.block_at(part.start);
            let Some(stored) = edges
                .remove(&index)
                .map_or_else(|| self.fetch_stored(inode, index), |edge| Ok(Some(edge)))?
            else {
                continue;
            };
            let edge = edges.entry(index).or_insert(stored);
            edge.block.bytes_mut()[size.within_block(part.start)..][..(part.end - part.start) as usize]
                .fill(0);
        }
        let mut edges: Vec<_> = edges.into_values().collect();
        if !edges.is_empty() {
            self.journal().before_logging(&mut edges, data_tag(inode))?;
        }
        Ok(Edges(edges))
    }

    /// A written block, to be changed and logged. The file is at rest.
    pub(in crate::fs::ops) fn fetch_stored(
        &self,
        inode: InodeNo,
        index: FileBlock,
    ) -> Result<Option<LoggedData>> {
        let (extents, sums) = self.volume.transact(|store| {
            let file = store.file(inode)?;
            Ok((store.extents(&file, index..index + 1)?, store.sums(&file, index..index + 1)?))
        })?;
        let Some(extent) = extents.first().filter(|extent| extent.written) else { return Ok(None) };
        let (address, mut block) = (extent.address, Block::zeros(self.block_size()));
        let file_bytes = self.block_size().offset_of(index + 1);
        let reading =
            Reading { tag: data_tag(inode), file_bytes, extent: extent.addresses(), wait: Wait::Allowed };
        self.journal().read_data(address, block.bytes_mut(), &reading)?;
        // A new sum over a damaged block would vouch for wrong bytes.
        self.verify(Look::AtRest, StoredBlock { inode, index, address, sum: sums[0] }, block.bytes_mut())?;
        Ok(Some(LoggedData { index, address, block }))
    }
}
