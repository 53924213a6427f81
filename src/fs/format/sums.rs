//! The checksums of file data. They are items of a regular file's tree, after its extents.
//!
//! A sum lies apart from its block, in its own file's tree and under its place in that file. So it fails for any other
//! bytes that turn up there: those that a lost write left, or a misdirected one brought.

use std::fmt;
use std::ops::Range;

use super::{BlockSize, Corruption, FileBlock, HEADER_BYTES, MAX_FILE_BYTES, Node};

/// With four bytes, one lost write in 130,000 would pass for a flipped bit, and be "corrected" into wrong bytes.
/// With six it is one in eight billion, and an inode still has room for the sums of 12 blocks.
const SUM_BYTES: usize = 6;
const SUM_MASK: u64 = (1 << (8 * SUM_BYTES)) - 1;
const SUMS_PER_ITEM: u64 = 32;
/// Extents have lower keys.
pub const FIRST_SUMS_KEY: u64 = 1 << 63;
/// That of CRC-64/NVME, with its bits reversed.
const POLYNOMIAL: u64 = 0x9a6c_9329_ac4b_c9b5;

/// What a file knows of one block's bytes: the low 48 bits of their CRC-64, or one of two marks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Sum(u64);

impl Sum {
    /// Any bytes pass: the block is being overwritten, or is older than the disk's sums.
    pub const NONE: Self = Self(0);
    /// No bytes pass: the block was found damaged, and that has been reported.
    pub const LOST: Self = Self(1);

    pub fn of(block: &[u8]) -> Self {
        Self((crc_fast::crc64_nvme(block) & SUM_MASK).max(Self::LOST.0 + 1))
    }

    pub fn accepts(self, block: &[u8]) -> bool {
        self == Self::NONE || self == Self::of(block)
    }

    /// If one flipped bit is all that is wrong with `block`, flips it back and returns the offset of its byte.
    pub fn correct(self, block: &mut [u8]) -> Option<usize> {
        // A CRC is linear, so a flip changes it by an amount that depends only on the bit's distance from the end.
        let difference = self.0 ^ Self::of(block).0;
        let changes = std::iter::successors(Some(POLYNOMIAL), |change| {
            Some((change >> 1) ^ ((change & 1) * POLYNOMIAL))
        });
        let (bit, _) =
            (0..8 * block.len()).rev().zip(changes).find(|(_, change)| change & SUM_MASK == difference)?;
        block[bit / 8] ^= 1 << (bit % 8);
        Some(bit / 8)
    }
}

impl fmt::Display for Sum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::NONE => f.write_str("none"),
            Self::LOST => f.write_str("lost"),
            Self(sum) => write!(f, "{sum:012x}"),
        }
    }
}

/// One item: the sums of up to 32 consecutive blocks, from a multiple of 32 on. Blocks past its end have none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sums {
    first: FileBlock,
    value: Vec<u8>,
}

impl Sums {
    /// How many fit an inode, beside one extent.
    pub const IN_INODE: u64 = 12;

    /// An empty item that can hold the sum of `block`.
    pub fn around(block: FileBlock) -> Self {
        Self { first: FileBlock(block.0 - block.0 % SUMS_PER_ITEM), value: Vec::new() }
    }

    /// The key of the item that can hold the sum of `block`.
    pub fn key_of(block: FileBlock) -> u64 {
        FIRST_SUMS_KEY + block.0 / SUMS_PER_ITEM
    }

    pub fn is_sound(key: u64, value: &[u8]) -> bool {
        (FIRST_SUMS_KEY..Self::key_of(FileBlock(MAX_FILE_BYTES))).contains(&key)
            && value.len().is_multiple_of(SUM_BYTES)
            && (1..=SUMS_PER_ITEM as usize).contains(&(value.len() / SUM_BYTES))
    }

    pub fn parse(key: u64, value: &[u8]) -> Result<Self, Corruption> {
        let item =
            || Self { first: FileBlock((key - FIRST_SUMS_KEY) * SUMS_PER_ITEM), value: value.to_vec() };
        Self::is_sound(key, value).then(item).ok_or(Corruption::Sums)
    }

    pub fn key(&self) -> u64 {
        Self::key_of(self.first)
    }

    pub fn value(&self) -> &[u8] {
        &self.value
    }

    /// The blocks that it has a place for now.
    pub fn blocks(&self) -> Range<FileBlock> {
        self.first..self.first + (self.value.len() / SUM_BYTES) as u64
    }

    pub fn get(&self, block: FileBlock) -> Sum {
        let stored =
            block.0.checked_sub(self.first.0).and_then(|index| self.value.as_chunks().0.get(index as usize));
        stored.map_or(Sum::NONE, |&[a, b, c, d, e, f]| Sum(u64::from_le_bytes([a, b, c, d, e, f, 0, 0])))
    }

    pub fn iter(&self) -> impl Iterator<Item = (FileBlock, Sum)> {
        (self.first.0..self.blocks().end.0).map(FileBlock).map(|block| (block, self.get(block)))
    }

    /// It grows only for a block past its end, and never for [`Sum::NONE`]. So an overwrite needs no space.
    pub fn set(&mut self, block: FileBlock, sum: Sum) {
        assert_eq!(Self::key_of(block), self.key(), "block {block} has its sum in another item");
        let start = (block - self.first) as usize * SUM_BYTES;
        if sum != Sum::NONE || start < self.value.len() {
            self.value.resize(self.value.len().max(start + SUM_BYTES), 0);
            self.value[start..][..SUM_BYTES].copy_from_slice(&sum.0.to_le_bytes()[..SUM_BYTES]);
        }
    }

    /// Makes places for the blocks before `end`, as far as it can hold them.
    pub fn extend_towards(&mut self, end: FileBlock) {
        let bytes = (end - self.first).min(SUMS_PER_ITEM) as usize * SUM_BYTES;
        self.value.resize(self.value.len().max(bytes), 0);
    }

    /// Forgets the sums of `blocks`.
    pub fn clear(&mut self, blocks: &Range<FileBlock>) {
        let own = self.blocks();
        if blocks.end >= own.end {
            self.value.truncate(blocks.start.0.saturating_sub(own.start.0) as usize * SUM_BYTES);
        } else {
            (blocks.start.max(own.start).0..blocks.end.0)
                .for_each(|block| self.set(FileBlock(block), Sum::NONE));
        }
    }

    /// The room in a node that the sums of `runs` take, which are in order. An item has places for the holes before them.
    pub fn bytes_for_runs(runs: impl Iterator<Item = Range<FileBlock>>) -> usize {
        let mut reached = FileBlock(0);
        let bytes = |run: Range<FileBlock>| {
            let from = std::mem::replace(&mut reached, run.end).max(Self::around(run.start).first);
            Self::bytes_for(run.end.0).saturating_sub(Self::bytes_for(from.0))
        };
        runs.map(bytes).sum()
    }

    /// The same for a file's first `blocks`.
    fn bytes_for(blocks: u64) -> usize {
        blocks as usize * SUM_BYTES + blocks.div_ceil(SUMS_PER_ITEM) as usize * Node::item_bytes(&[])
    }

    /// How many blocks of a large file bring one more node with them: a full leaf's, less the nodes above the leaves.
    pub fn blocks_per_node(size: BlockSize) -> u64 {
        ((size.bytes() - HEADER_BYTES) / Self::bytes_for(SUMS_PER_ITEM)) as u64 * SUMS_PER_ITEM - 4
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn random_block(random: &mut fastrand::Rng, size: BlockSize) -> Vec<u8> {
        let mut block = vec![0; size.bytes()];
        random.fill(&mut block);
        block
    }

    #[test]
    fn the_sum_is_part_of_the_standard_crc() {
        assert_eq!(Sum::of(b"123456789"), Sum(0xae8b_1486_0a79_9888 & SUM_MASK));
    }

    #[test]
    fn each_bit_changes_the_sum_in_its_own_way() {
        let mut block = vec![0; BlockSize::Large.bytes()];
        let mut sums = std::collections::BTreeSet::from([Sum::of(&block).0]);
        for bit in 0..8 * block.len() {
            block[bit / 8] ^= 1 << (bit % 8);
            assert!(sums.insert(Sum::of(&block).0), "bit {bit}");
            block[bit / 8] = 0;
        }
    }

    #[test]
    fn one_flip_is_corrected_and_more_are_not() {
        let mut random = fastrand::Rng::with_seed(1);
        for size in BlockSize::ALL {
            let (sound, bits) = (random_block(&mut random, size), 8 * size.bytes());
            let sum = Sum::of(&sound);
            for bit in [0, 7, 8, bits / 2, bits - 8, bits - 1] {
                let mut block = sound.clone();
                block[bit / 8] ^= 1 << (bit % 8);
                assert!(!sum.accepts(&block));
                let mut worse = block.clone();
                assert_eq!((sum.correct(&mut block), &block), (Some(bit / 8), &sound));
                worse[3] ^= 1;
                assert_eq!(sum.correct(&mut worse), None);
            }
        }
    }
}
