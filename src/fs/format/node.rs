//! One node of a B+tree: items sorted by a 64-bit key. The same bytes serve in a block and in an inode.
//!
//! ```text
//! level | count | slot 0 | slot 1 | ...  free  ... | value 1 | value 0
//! ```
//!
//! Level 0 is a leaf. Above it each value is a child's block number, and its key is the least that the
//! child may hold; the first child also takes every key below its own. All zeros is an empty leaf.

use zerocopy::little_endian::{U16, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::{BlockNo, Corruption};

/// Far more levels than the largest disk can fill.
const MAX_LEVEL: u8 = 15;
/// Any three items fit the smallest block, so a full node always splits in two.
const MAX_VALUE_BYTES: usize = 320;
const HEAD_BYTES: usize = 4;
const SLOT_BYTES: usize = 10;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct NodeHeader {
    level: u8,
    reserved: u8,
    count: U16,
}
const _: () = assert!(size_of::<NodeHeader>() == HEAD_BYTES);

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct Slot {
    key: U64,
    /// The bytes of this value and of those before it, which is how far from the node's end it starts.
    depth: U16,
}
const _: () = assert!(size_of::<Slot>() == SLOT_BYTES);

/// A node to read.
#[derive(Clone, Copy)]
pub struct Node<'a> {
    level: u8,
    slots: &'a [Slot],
    bytes: &'a [u8],
}

impl<'a> Node<'a> {
    fn split(bytes: &'a [u8]) -> Option<Self> {
        let (head, rest) = NodeHeader::ref_from_prefix(bytes).ok()?;
        let (slots, _) = <[Slot]>::ref_from_prefix_with_elems(rest, head.count.get().into()).ok()?;
        Some(Self { level: head.level, slots, bytes })
    }

    /// Checks every slot, so that no method can go out of bounds.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Corruption> {
        let node = Self::split(bytes).ok_or(Corruption::NodeLayout)?;
        if node.level > MAX_LEVEL || (!node.is_leaf() && node.is_empty()) {
            return Err(Corruption::NodeLevel);
        }
        let allowed = if node.is_leaf() { 0..=MAX_VALUE_BYTES } else { 8..=8 };
        let fits = |index| {
            node.depth(index + 1).checked_sub(node.depth(index)).is_some_and(|n| allowed.contains(&n))
        };
        let sound = node.used_bytes() <= bytes.len()
            && node.slots.is_sorted_by(|a, b| a.key < b.key)
            && (0..node.len()).all(fits);
        if sound { Ok(node) } else { Err(Corruption::NodeLayout) }
    }

    /// A node that [`Node::parse`] has accepted before.
    pub fn checked_before(bytes: &'a [u8]) -> Self {
        Self::split(bytes).expect("the node was checked")
    }

    /// The room that an item takes in a node.
    pub fn item_bytes(value: &[u8]) -> usize {
        SLOT_BYTES + value.len()
    }

    pub fn level(self) -> u8 {
        self.level
    }

    pub fn is_leaf(self) -> bool {
        self.level == 0
    }

    pub fn len(self) -> usize {
        self.slots.len()
    }

    pub fn is_empty(self) -> bool {
        self.slots.is_empty()
    }

    /// The bytes of the first `count` values.
    fn depth(self, count: usize) -> usize {
        count.checked_sub(1).map_or(0, |last| self.slots[last].depth.get().into())
    }

    pub fn used_bytes(self) -> usize {
        HEAD_BYTES + self.len() * SLOT_BYTES + self.depth(self.len())
    }

    pub fn has_room_for(self, value: &[u8]) -> bool {
        self.used_bytes() + Self::item_bytes(value) <= self.bytes.len()
    }

    pub fn key(self, index: usize) -> u64 {
        self.slots[index].key.get()
    }

    pub fn value(self, index: usize) -> &'a [u8] {
        &self.bytes[self.bytes.len() - self.depth(index + 1)..self.bytes.len() - self.depth(index)]
    }

    pub fn items(self) -> impl Iterator<Item = (u64, &'a [u8])> {
        (0..self.len()).map(move |index| (self.key(index), self.value(index)))
    }

    /// The index of `key`, or else where it would go.
    pub fn search(self, key: u64) -> Result<usize, usize> {
        self.slots.binary_search_by_key(&key, |slot| slot.key.get())
    }

    /// In a node above the leaves, the index of the child that covers `key`.
    pub fn child_index(self, key: u64) -> usize {
        self.search(key).unwrap_or_else(|after| after.saturating_sub(1))
    }

    /// In a node above the leaves, a child's address.
    pub fn child(self, index: usize) -> BlockNo {
        BlockNo(u64::from_le_bytes(self.value(index).try_into().expect("the node was checked")))
    }
}

/// A node to change. It must be one that [`Node::parse`] accepts, or be [`NodeMut::reset`] first.
pub struct NodeMut<'a>(pub &'a mut [u8]);

impl NodeMut<'_> {
    pub fn view(&self) -> Node<'_> {
        Node::checked_before(self.0)
    }

    /// Empties the node.
    pub fn reset(&mut self, level: u8) {
        self.0.fill(0);
        self.0[0] = level;
    }

    /// Replaces all that the node holds with `items`, which are in order and fit.
    pub fn fill<'v>(&mut self, level: u8, items: impl IntoIterator<Item = (u64, &'v [u8])>) {
        self.reset(level);
        items.into_iter().for_each(|(key, value)| self.push(key, value));
    }

    /// Sets the number of items, and returns their slots.
    fn resize(&mut self, count: usize) -> &mut [Slot] {
        let (head, rest) = NodeHeader::mut_from_prefix(self.0).expect("a node has a head");
        head.count = (count as u16).into();
        <[Slot]>::mut_from_prefix_with_elems(rest, count).expect("the slots fit").0
    }

    /// Adds an item after all the others.
    pub fn push(&mut self, key: u64, value: &[u8]) {
        self.insert(self.view().len(), key, value);
    }

    /// Adds an item, for which there must be room.
    pub fn insert(&mut self, index: usize, key: u64, value: &[u8]) {
        let node = self.view();
        assert!(node.has_room_for(value) && value.len() <= MAX_VALUE_BYTES);
        let (count, depth) = (node.len(), node.depth(index));
        let later_values = self.0.len() - node.depth(count)..self.0.len() - depth;
        self.0.copy_within(later_values.clone(), later_values.start - value.len());
        self.0[later_values.end - value.len()..later_values.end].copy_from_slice(value);
        self.0.copy_within(slot_offset(index)..slot_offset(count), slot_offset(index + 1));
        let slots = self.resize(count + 1);
        slots[index] = Slot { key: key.into(), depth: (depth as u16).into() };
        for slot in &mut slots[index..] {
            slot.depth += value.len() as u16;
        }
    }

    /// Removes an item, and leaves zeros in the room that it took.
    pub fn remove(&mut self, index: usize) {
        let node = self.view();
        let (count, length) = (node.len(), node.value(index).len());
        let later_values = self.0.len() - node.depth(count)..self.0.len() - node.depth(index + 1);
        self.0.copy_within(later_values.clone(), later_values.start + length);
        self.0[later_values.start..][..length].fill(0);
        self.0.copy_within(slot_offset(index + 1)..slot_offset(count), slot_offset(index));
        self.0[slot_offset(count - 1)..slot_offset(count)].fill(0);
        for slot in &mut self.resize(count - 1)[index..] {
            slot.depth -= length as u16;
        }
    }
}

fn slot_offset(index: usize) -> usize {
    HEAD_BYTES + index * SLOT_BYTES
}
