//! Reads a whole B+tree that may be damaged. No node is visited twice, so a cycle cannot hang the walk, and a
//! bad node loses at most its own subtree.

use rustc_hash::FxHashSet;

use super::RawVolume;
use super::volume::has_header;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, Corruption, HEADER_BYTES, Inode, Node, NodeMut};

/// One item of a leaf.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    pub key: u64,
    pub value: &'a [u8],
    /// Its leaf parses but fails its checksum, so the value may be wrong.
    pub suspect: bool,
}

/// A child pointer that does not lead to a valid node.
pub struct BadNode {
    pub block: BlockNo,
    pub cause: Corruption,
    /// The level that it should have.
    pub level: u8,
}

#[derive(Default)]
pub struct RawTree {
    /// The nodes that have a block, and whose checksums hold.
    pub nodes: Vec<BlockNo>,
    pub bad_nodes: Vec<BadNode>,
    /// The bytes of each leaf, and whether it is suspect.
    leaves: Vec<(Vec<u8>, bool)>,
    visited: FxHashSet<BlockNo>,
}

/// The keys that a node may hold: an inclusive lower bound, and an exclusive upper bound if there is one.
type Bounds = (u64, Option<u64>);

impl RawTree {
    /// The tree of an inode's extents, entries or link target.
    pub fn of_contents(volume: &RawVolume, inode: &Inode) -> Result<Self> {
        Self::read(volume, &inode.content_root, inode.kind().content_nodes())
    }

    pub fn of_xattrs(volume: &RawVolume, inode: &Inode) -> Result<Self> {
        Self::read(volume, &inode.xattr_root, BlockKind::BlobNode)
    }

    fn read(volume: &RawVolume, root: &[u8], kind: BlockKind) -> Result<Self> {
        let mut tree = Self::default();
        tree.descend(volume, kind, root, (0, None), false)?;
        Ok(tree)
    }

    /// Each child is one level lower than its parent, which bounds the recursion.
    fn descend(
        &mut self,
        volume: &RawVolume,
        kind: BlockKind,
        bytes: &[u8],
        bounds: Bounds,
        suspect: bool,
    ) -> Result<()> {
        let node = Node::checked_before(bytes);
        if node.is_leaf() {
            self.leaves.extend((!node.is_empty()).then(|| (bytes.to_vec(), suspect)));
            return Ok(());
        }
        for index in 0..node.len() {
            let low = if index == 0 { bounds.0 } else { node.key(index) };
            let high = if index + 1 == node.len() { bounds.1 } else { Some(node.key(index + 1)) };
            let (address, level) = (node.child(index), node.level() - 1);
            let Some((block, suspect)) = self.read_child(volume, kind, address, level)? else { continue };
            if !keeps_within(Node::checked_before(&block[HEADER_BYTES..]), (low, high)) {
                self.bad_nodes.push(BadNode { block: address, cause: Corruption::NodeLayout, level });
            }
            self.descend(volume, kind, &block[HEADER_BYTES..], (low, high), suspect)?;
        }
        Ok(())
    }

    /// Returns a child's block and whether it is suspect, or `None` if the child is unusable.
    fn read_child(
        &mut self,
        volume: &RawVolume,
        kind: BlockKind,
        address: BlockNo,
        level: u8,
    ) -> Result<Option<(Vec<u8>, bool)>> {
        let mut complain = |cause| self.bad_nodes.push(BadNode { block: address, cause, level });
        if !volume.layout.in_file_area(address, 1) || self.visited.contains(&address) {
            complain(Corruption::OutOfBounds);
            return Ok(None);
        }
        let (mut block, damage) = volume.read_metadata(address, kind)?;
        let node = Node::parse(&block[HEADER_BYTES..]).ok().filter(|_| has_header(&block, kind, address));
        if !node.is_some_and(|node| node.level() == level && !node.is_empty()) {
            complain(damage.unwrap_or(Corruption::NodeLevel));
            return Ok(None);
        }
        match damage {
            Some(cause) => complain(cause),
            None => self.nodes.push(address),
        }
        self.visited.insert(address);
        let suspect = damage.is_some() && {
            clear_free_room(&mut block[HEADER_BYTES..]);
            !volume.checksum_seed.matches(&block)
        };
        Ok(Some((block, suspect)))
    }

    /// The items in order of key. Only a tree with bad_nodes can repeat a key.
    pub fn items(&self) -> Vec<Item<'_>> {
        let mut items = Vec::new();
        for (leaf, suspect) in &self.leaves {
            let found = Node::checked_before(leaf).items();
            items.extend(found.map(|(key, value)| Item { key, value, suspect: *suspect }));
        }
        if !self.bad_nodes.is_empty() {
            items.sort_by_key(|item| item.key);
        }
        items
    }
}

/// Whether a node's keys lie within its bounds. Lookups ignore a branch's first key, so this does too.
fn keeps_within(node: Node, (low, high): Bounds) -> bool {
    let first = usize::from(!node.is_leaf());
    first == node.len() || (node.key(first) >= low && high.is_none_or(|high| node.key(node.len() - 1) < high))
}

/// Zeroes the free space between slots and values. If the damage was confined to it, the checksum matches
/// again.
fn clear_free_room(node: &mut [u8]) {
    let original = node.to_vec();
    let original = Node::checked_before(&original);
    let mut node = NodeMut(node);
    node.reset(original.level());
    original.items().for_each(|(key, value)| node.push(key, value));
}
