//! The one B+tree, rooted in an inode. It holds extents and their checksums, directory entries and blobs.
//!
//! A full node splits, and a full root moves down into a block. A node is freed when it empties, and a sparse
//! one merges with a sibling, so removing an item never allocates. Every step down must lower the level by one,
//! so even a damaged tree has no loop. The caller saves the file afterwards.

use std::ops::RangeInclusive;

use super::{File, Store, add};
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, Corruption, HEADER_BYTES, Node, NodeMut};

/// Which of a file's two trees.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tree {
    Content,
    Xattrs,
}

impl Tree {
    fn root(self, file: &File) -> &[u8] {
        if self == Self::Content { &file.content_root } else { &file.xattr_root }
    }

    fn root_mut(self, file: &mut File) -> NodeMut<'_> {
        NodeMut(if self == Self::Content { &mut file.content_root } else { &mut file.xattr_root })
    }

    fn kind(self, file: &File) -> BlockKind {
        if self == Self::Content { file.kind().content_nodes() } else { BlockKind::BlobNode }
    }

    /// Adds to the file's count of this tree's blocks.
    pub fn count_blocks(self, file: &mut File, change: i64) {
        match self {
            Self::Content => add(&mut file.content_blocks, change),
            Self::Xattrs => file.xattr_blocks = file.xattr_blocks.saturating_add_signed(change as i8),
        }
    }
}

/// The way from the root to the leaf that covers a key.
struct Descent {
    /// The nodes below the root, each with its index in its parent.
    steps: Vec<(BlockNo, usize)>,
    /// The leaf, unless that is the root.
    leaf: Option<Block>,
    /// The least key that belongs to a later leaf.
    next_key: Option<u64>,
}

impl Descent {
    /// Where the last node is: in a block, or else in the inode.
    fn place(&self) -> Option<BlockNo> {
        self.steps.last().map(|&(address, _)| address)
    }

    fn leaf<'a>(&'a self, file: &'a File, tree: Tree) -> Node<'a> {
        Node::checked_before(self.leaf.as_ref().map_or(tree.root(file), Block::body))
    }
}

impl Store<'_, '_> {
    fn child(&self, file: &File, tree: Tree, parent: Node, index: usize) -> Result<Block> {
        let address = parent.child(index);
        if !self.layout.in_file_area(address, 1) {
            return Err(Error::damaged(address, Corruption::OutOfBounds));
        }
        let block = self.transaction.read(address, tree.kind(file), Some(file.number))?;
        if Node::checked_before(block.body()).level() + 1 != parent.level() {
            return Err(Error::damaged(address, Corruption::NodeLevel));
        }
        Ok(block)
    }

    fn descend(&self, file: &File, tree: Tree, key: u64) -> Result<Descent> {
        let mut path = Descent { steps: Vec::new(), leaf: None, next_key: None };
        loop {
            let node = path.leaf(file, tree);
            if node.is_leaf() {
                return Ok(path);
            }
            let index = node.child_index(key);
            let (address, block) = (node.child(index), self.child(file, tree, node, index)?);
            let sibling_key = (index + 1 < node.len()).then(|| node.key(index + 1));
            path.next_key = path.next_key.into_iter().chain(sibling_key).min();
            path.steps.push((address, index));
            path.leaf = Some(block);
        }
    }

    /// Shows `visit` the items that have one of `keys`, in order, until it returns something.
    pub(super) fn scan<T>(
        &self,
        file: &File,
        tree: Tree,
        keys: RangeInclusive<u64>,
        mut visit: impl FnMut(u64, &[u8]) -> Result<Option<T>, Corruption>,
    ) -> Result<Option<T>> {
        let mut from = *keys.start();
        loop {
            let path = self.descend(file, tree, from)?;
            let leaf = path.leaf(file, tree);
            let damage = |cause| {
                path.place().map_or(self.damage_in(file.number, cause), |at| Error::damaged(at, cause))
            };
            for index in leaf.search(from).unwrap_or_else(|after| after)..leaf.len() {
                if path.next_key.is_some_and(|next_key| leaf.key(index) >= next_key) {
                    return Err(damage(Corruption::NodeLayout));
                }
                if leaf.key(index) > *keys.end() {
                    return Ok(None);
                }
                if let Some(found) = visit(leaf.key(index), leaf.value(index)).map_err(damage)? {
                    return Ok(Some(found));
                }
            }
            let Some(next_key) = path.next_key.filter(|key| keys.contains(key)) else { return Ok(None) };
            assert!(next_key > from, "a scan goes round in a circle");
            from = next_key;
        }
    }

    fn node_mut<'a>(
        &'a mut self,
        file: &'a mut File,
        tree: Tree,
        place: Option<BlockNo>,
    ) -> Result<NodeMut<'a>> {
        Ok(match place {
            Some(address) => NodeMut(&mut self.transaction.modify(address, tree.kind(file))?[HEADER_BYTES..]),
            None => tree.root_mut(file),
        })
    }

    /// Adds an item, or replaces the one with its key.
    pub(super) fn put(&mut self, file: &mut File, tree: Tree, key: u64, value: &[u8]) -> Result<()> {
        let mut path = self.descend(file, tree, key)?;
        path.leaf = None;
        let mut split = self.put_in_node(file, tree, &path, key, value)?;
        // A split adds an item to the parent, which may split in turn. The root never does: it moves down.
        while let (Some((least_key, sibling)), Some((address, index))) = (split, path.steps.pop()) {
            if index == 0 {
                // A first child also holds keys below its own, and its new sibling's may be one of those.
                let mut parent = self.node_mut(file, tree, path.place())?;
                parent.remove(0);
                parent.insert(0, 0, &address.0.to_le_bytes());
            }
            split = self.put_in_node(file, tree, &path, least_key, &sibling.0.to_le_bytes())?;
        }
        assert!(split.is_none(), "a new node has no parent");
        Ok(())
    }

    /// Returns the least key and the address of the new right-hand sibling, if the node had to split.
    fn put_in_node(
        &mut self,
        file: &mut File,
        tree: Tree,
        path: &Descent,
        key: u64,
        value: &[u8],
    ) -> Result<Option<(u64, BlockNo)>> {
        let place = path.place();
        let mut node = self.node_mut(file, tree, place)?;
        let index =
            node.view().search(key).inspect(|&index| node.remove(index)).unwrap_or_else(|after| after);
        if node.view().has_room_for(value) {
            node.insert(index, key, value);
            debug_assert!(Node::parse(node.0).is_ok(), "an insertion has spoilt a node");
            return Ok(None);
        }
        let full = node.0.to_vec();
        let full = Node::checked_before(&full);
        let mut items: Vec<_> = full.items().collect();
        items.insert(index, (key, value));
        if place.is_none() {
            self.push_root_down(file, tree, full.level(), &items)?;
            return Ok(None);
        }
        // Items that arrive in order at the end of the tree leave full nodes behind them. Elsewhere the keys may
        // be falling, and each would then get a node of its own.
        let is_append = index == full.len() && path.next_key.is_none();
        let (left, right) = items.split_at(if is_append { index } else { middle(&items) });
        assert!(
            left.last().zip(right.first()).is_some_and(|(a, b)| a.0 < b.0),
            "a split leaves two nodes, in order"
        );
        node.fill(full.level(), left.iter().copied());
        Ok(Some((right[0].0, self.new_node(file, tree, full.level(), right)?)))
    }

    /// Makes the root the parent of one new node, which holds `items`.
    pub(super) fn push_root_down(
        &mut self,
        file: &mut File,
        tree: Tree,
        level: u8,
        items: &[(u64, &[u8])],
    ) -> Result<()> {
        let child = self.new_node(file, tree, level, items)?;
        tree.root_mut(file).fill(level + 1, [(0, &child.0.to_le_bytes()[..])]);
        Ok(())
    }

    fn new_node(
        &mut self,
        file: &mut File,
        tree: Tree,
        level: u8,
        items: &[(u64, &[u8])],
    ) -> Result<BlockNo> {
        assert!(!items.is_empty(), "only a root may be empty");
        let address = self.allocate_node(self.group_of_inode(file.number))?;
        let block = self.transaction.create(address, tree.kind(file))?;
        NodeMut(&mut block[HEADER_BYTES..]).fill(level, items.iter().copied());
        self.count_nodes(file, tree, 1);
        Ok(address)
    }

    fn count_nodes(&self, file: &mut File, tree: Tree, change: i64) {
        tree.count_blocks(file, change);
        if tree == Tree::Content && self.has_sums() {
            let nodes = file.hidden_nodes().saturating_add_signed(change);
            file.set_hidden_nodes(nodes);
        }
    }

    fn free_node(&mut self, file: &mut File, tree: Tree, address: BlockNo) -> Result<()> {
        self.count_nodes(file, tree, -1);
        self.free(address..address + 1)
    }

    /// Removes an item that is known to be there, and the nodes that are then not needed.
    pub(super) fn remove(&mut self, file: &mut File, tree: Tree, key: u64) -> Result<()> {
        let mut path = self.descend(file, tree, key)?;
        let found = path.leaf(file, tree).search(key);
        let mut index = found.map_err(|_| self.damage_in(file.number, Corruption::NodeLayout))?;
        path.leaf = None;
        loop {
            let mut node = self.node_mut(file, tree, path.place())?;
            node.remove(index);
            let (is_empty, is_sparse) = (node.view().is_empty(), node.view().used_bytes() < node.0.len() / 4);
            if is_empty {
                node.fill(0, []);
            }
            let Some((address, index_in_parent)) = path.steps.pop() else { return Ok(()) };
            if is_empty {
                self.free_node(file, tree, address)?;
                index = index_in_parent;
            } else if is_sparse && let Some(freed) = self.merge(file, tree, path.place(), index_in_parent)? {
                index = freed;
            } else {
                return Ok(());
            }
        }
    }

    /// Merges a child with a sibling, if that leaves room enough not to split again soon. Returns the index of the
    /// one that was freed, which the caller removes from the parent.
    fn merge(
        &mut self,
        file: &mut File,
        tree: Tree,
        place: Option<BlockNo>,
        index: usize,
    ) -> Result<Option<usize>> {
        let block =
            place.map(|at| self.transaction.read(at, tree.kind(file), Some(file.number))).transpose()?;
        let parent = Node::checked_before(block.as_ref().map_or(tree.root(file), Block::body));
        for right_index in [index, index + 1].into_iter().filter(|at| (1..parent.len()).contains(at)) {
            let child = |index| self.child(file, tree, parent, index);
            let blocks = match child(right_index - 1).and_then(|left| Ok([left, child(right_index)?])) {
                // The removal does not need the sibling.
                Err(Error::Damaged { .. } | Error::Disk(_)) => continue,
                blocks => blocks?,
            };
            let [left, right] = blocks.each_ref().map(|block| Node::checked_before(block.body()));
            if left.used_bytes() + right.used_bytes() > blocks[0].body().len() * 2 / 3 || right.is_empty() {
                continue;
            }
            assert_eq!(left.level(), right.level(), "siblings lie on one level");
            let mut items: Vec<_> = left.items().chain(right.items()).collect();
            if !right.is_leaf() {
                // A first child also holds keys below its own, back to its parent's.
                items[left.len()].0 = parent.key(right_index);
            }
            if items.is_sorted_by(|a, b| a.0 < b.0) {
                let (kept, freed) = (parent.child(right_index - 1), parent.child(right_index));
                self.node_mut(file, tree, Some(kept))?.fill(left.level(), items);
                self.free_node(file, tree, freed)?;
                return Ok(Some(right_index));
            }
        }
        Ok(None)
    }

    /// Takes an only child back into the inode when it fits there.
    pub(super) fn shorten(&mut self, file: &mut File, tree: Tree) -> Result<()> {
        loop {
            let root = Node::checked_before(tree.root(file));
            if root.is_leaf() || root.len() > 1 {
                return Ok(());
            }
            let (address, block) = (root.child(0), self.child(file, tree, root, 0)?);
            let child = Node::checked_before(block.body());
            let room_bytes = tree.root(file).len();
            if child.used_bytes() > room_bytes
                || (tree == Tree::Content
                    && child.used_bytes() + self.bytes_to_append(file, child) > room_bytes)
            {
                return Ok(());
            }
            tree.root_mut(file).fill(child.level(), child.items());
            self.free_node(file, tree, address)?;
        }
    }
}

/// The index that divides the items' bytes most evenly.
fn middle(items: &[(u64, &[u8])]) -> usize {
    let sizes = items.iter().map(|(_, value)| Node::item_bytes(value));
    let (total_bytes, mut left_bytes) = (sizes.clone().sum::<usize>(), 0);
    let in_left_half = |&size: &usize| {
        left_bytes += size;
        2 * left_bytes - size <= total_bytes
    };
    sizes.take_while(in_left_half).count().clamp(1, items.len() - 1)
}
