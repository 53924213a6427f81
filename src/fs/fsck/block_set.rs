//! A set of blocks. It costs one bitmap for each group that it touches, and nothing for the others.

use std::ops::Range;

use rustc_hash::FxHashMap;

use crate::fs::format::{BlockNo, Group, Layout};

/// Every range passed to a method must lie within one group.
#[derive(Clone)]
pub struct BlockSet {
    group_blocks: u64,
    groups: FxHashMap<Group, Vec<u64>>,
}

/// The index of each bitmap word that overlaps `bits`, with the mask of the overlap.
fn masks(bits: Range<u64>) -> impl Iterator<Item = (usize, u64)> {
    (bits.start / 64..bits.end.div_ceil(64)).map(move |word| {
        let (low, high) = (bits.start.saturating_sub(word * 64), (bits.end - word * 64).min(64));
        (word as usize, u64::MAX >> (64 - high) & u64::MAX << low)
    })
}

/// The blocks whose bits are set, where bit 0 stands for `first`.
pub fn blocks_in(words: impl IntoIterator<Item = u64>, first: BlockNo) -> impl Iterator<Item = BlockNo> {
    (0u64..).zip(words).filter(|&(_, word)| word != 0).flat_map(move |(index, word)| {
        (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| first + index * 64 + bit)
    })
}

impl BlockSet {
    pub fn new(layout: &Layout) -> Self {
        Self { group_blocks: layout.group_start(Group(1)).0, groups: FxHashMap::default() }
    }

    fn locate(&self, blocks: &Range<BlockNo>) -> (Group, Range<u64>) {
        let first = blocks.start.0 % self.group_blocks;
        (Group(blocks.start.0 / self.group_blocks), first..first + (blocks.end - blocks.start))
    }

    fn words_mut(&mut self, group: Group) -> &mut [u64] {
        self.groups.entry(group).or_insert_with(|| vec![0; self.group_blocks as usize / 64])
    }

    /// A group's bitmap. It is empty if the set has never held a block of the group.
    pub fn words(&self, group: Group) -> &[u64] {
        self.groups.get(&group).map_or(&[], Vec::as_slice)
    }

    pub fn count_in(&self, group: Group) -> u32 {
        self.words(group).iter().map(|word| word.count_ones()).sum()
    }

    pub fn count(&self) -> u64 {
        self.groups.keys().map(|&group| u64::from(self.count_in(group))).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.groups.is_empty()
    }

    pub fn contains(&self, block: BlockNo) -> bool {
        let (group, bit) = (Group(block.0 / self.group_blocks), block.0 % self.group_blocks);
        self.words(group).get(bit as usize / 64).is_some_and(|word| word >> (bit % 64) & 1 == 1)
    }

    pub fn overlaps(&self, blocks: Range<BlockNo>) -> bool {
        let (group, bits) = self.locate(&blocks);
        self.groups.get(&group).is_some_and(|words| masks(bits).any(|(word, mask)| words[word] & mask != 0))
    }

    /// Adds a block, and says whether it is new.
    pub fn insert(&mut self, block: BlockNo) -> bool {
        let (group, bits) = self.locate(&(block..block + 1));
        let (word, mask) = (&mut self.words_mut(group)[bits.start as usize / 64], 1 << (bits.start % 64));
        std::mem::replace(word, *word | mask) & mask == 0
    }

    /// Adds `blocks`. Any that were already in the set are also added to `repeated`.
    pub fn claim(&mut self, blocks: Range<BlockNo>, repeated: &mut Self) {
        let (group, bits) = self.locate(&blocks);
        let words = self.words_mut(group);
        for (word, mask) in masks(bits) {
            if words[word] & mask != 0 {
                repeated.words_mut(group)[word] |= words[word] & mask;
            }
            words[word] |= mask;
        }
    }
}
