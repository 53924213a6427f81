//! Bulk-loads a B+tree from sorted items, leaves first. Every node is packed full, so a tree that is rebuilt
//! from a subset of its items fits in the blocks that it had. That is why repair works on a full disk.

use super::editor::Editor;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, HEADER_BYTES, NodeMut};
use crate::fs::fsck::read::RawTree;

/// Keys and their values, in order of key.
pub type Items = Vec<(u64, Vec<u8>)>;

impl Editor<'_> {
    /// Puts a tree of `items` in place of `old`, and returns its number of blocks.
    /// Without room for it, returns `None` and changes nothing.
    pub fn replace_tree(
        &mut self,
        old: &RawTree,
        root: &mut [u8],
        kind: BlockKind,
        items: &Items,
    ) -> Result<Option<u64>> {
        let body_bytes = self.volume.layout.block_size().bytes() - HEADER_BYTES;
        // A dry run counts the nodes, so that nothing changes unless there is room for all of them.
        let mut needed = 0;
        pack(items, &mut root.to_vec(), body_bytes, |_| {
            needed += 1;
            Ok(BlockNo(0))
        })?;
        let mut own: Vec<_> =
            old.nodes.iter().copied().filter(|&node| !self.scan.contested.contains(node)).collect();
        own.extend(old.bad_nodes.iter().map(|bad| bad.block).filter(|&block| self.space.take_over(block)));
        own.retain(|&node| !self.volume.medium.is_bad(node));
        // A tree too large to overwrite in one record is built in free blocks, so that storing the inode
        // switches to it atomically.
        let wanted = if needed < self.atomic_blocks() { needed.saturating_sub(own.len()) } else { needed };
        let mut fresh = self.space.available(wanted)?;
        if fresh + own.len() < needed {
            return Ok(None);
        }
        pack(items, root, body_bytes, |body| {
            if fresh > 0
                && let Some(address) = self.space.take()?
            {
                fresh -= 1;
                self.write_unreferenced(address, kind, body)?;
                return Ok(address);
            }
            let address = own.pop().expect("the blocks were counted");
            self.replace(address, kind)[HEADER_BYTES..].copy_from_slice(body);
            Ok(address)
        })?;
        Ok(Some(needed as u64))
    }
}

/// Hands each node to `store`, level by level, until what is left fits the root.
fn pack(
    items: &Items,
    root: &mut [u8],
    body_bytes: usize,
    mut store: impl FnMut(&[u8]) -> Result<BlockNo>,
) -> Result<()> {
    let (mut body, mut children, mut level) = (vec![0; body_bytes], Items::new(), 0);
    loop {
        let mut rest = if level == 0 { items.as_slice() } else { children.as_slice() };
        if fill(root, level, rest) == rest.len() {
            return Ok(());
        }
        let mut pointers = Items::new();
        while let Some(&(least, _)) = rest.first() {
            rest = &rest[fill(&mut body, level, rest)..];
            // Lookups ignore the first key. Zero keeps it below any key that a later split may add.
            let key = if pointers.is_empty() { 0 } else { least };
            pointers.push((key, store(&body)?.0.to_le_bytes().to_vec()));
        }
        (children, level) = (pointers, level + 1);
    }
}

/// Makes `bytes` a node of as many of the first items as fit, and says how many that is.
pub fn fill(bytes: &mut [u8], level: u8, items: &[(u64, Vec<u8>)]) -> usize {
    let mut node = NodeMut(bytes);
    node.reset(level);
    for (key, value) in items {
        if !node.view().has_room_for(value) {
            break;
        }
        node.push(*key, value);
    }
    node.view().len()
}
