//! Reads a whole B+tree that may be damaged. No node is visited twice, so a cycle cannot hang the walk, and a
//! bad node loses at most its own subtree.

use rustc_hash::FxHashSet;

use super::RawVolume;
use super::volume::has_header;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, Corruption, HEADER_BYTES, Inode, Node, NodeMut};

const MAX_ROOT_BYTES: usize = 112;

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
    /// The root, if it is a leaf with items. Most trees have no other node, and so need no allocation.
    root_leaf: Option<([u8; MAX_ROOT_BYTES], usize)>,
    /// Each other leaf's block, and whether it is suspect.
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
        let node = Node::checked_before(root);
        if !node.is_leaf() {
            tree.descend(volume, kind, node, (0, None))?;
        } else if !node.is_empty() {
            tree.root_leaf.insert(([0; MAX_ROOT_BYTES], root.len())).0[..root.len()].copy_from_slice(root);
        }
        Ok(tree)
    }

    /// Each child is one level lower than its parent, which bounds the recursion.
    fn descend(&mut self, volume: &RawVolume, kind: BlockKind, node: Node, bounds: Bounds) -> Result<()> {
        for index in 0..node.len() {
            let low = if index == 0 { bounds.0 } else { node.key(index) };
            let high = if index + 1 == node.len() { bounds.1 } else { Some(node.key(index + 1)) };
            let (address, level) = (node.child(index), node.level() - 1);
            let Some((block, suspect)) = self.read_child(volume, kind, address, level)? else { continue };
            let child = Node::checked_before(&block[HEADER_BYTES..]);
            if !keeps_within(child, (low, high)) {
                self.bad_nodes.push(BadNode { block: address, cause: Corruption::NodeLayout, level });
            }
            if child.is_leaf() {
                self.leaves.push((block, suspect));
            } else {
                self.descend(volume, kind, child, (low, high))?;
            }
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

    /// Shows `visit` the items in order of key. Only a tree with bad nodes can repeat a key.
    pub fn each_item<'a>(&'a self, visit: impl FnMut(Item<'a>)) {
        if self.bad_nodes.is_empty() {
            return self.each_as_stored(visit);
        }
        let mut items = Vec::new();
        self.each_as_stored(|item| items.push(item));
        items.sort_by_key(|item| item.key);
        items.into_iter().for_each(visit)
    }

    fn each_as_stored<'a>(&'a self, mut visit: impl FnMut(Item<'a>)) {
        let mut visit_leaf = |leaf: &'a [u8], suspect: bool| {
            Node::checked_before(leaf).items().for_each(|(key, value)| visit(Item { key, value, suspect }))
        };
        self.root_leaf.iter().for_each(|(bytes, length)| visit_leaf(&bytes[..*length], false));
        self.leaves.iter().for_each(|(block, suspect)| visit_leaf(&block[HEADER_BYTES..], *suspect));
    }

    pub fn items(&self) -> Vec<Item<'_>> {
        let mut items = Vec::new();
        self.each_item(|item| items.push(item));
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
