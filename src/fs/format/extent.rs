//! The items of a regular file's tree. Each maps consecutive blocks of the file to consecutive blocks of
//! the disk. The key is the extent's *last* file block, so the first item at or after a block's number
//! either holds that block or ends the hole that does.

use std::ops::Range;

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BlockNo, Corruption, FileBlock, Layout, MAX_FILE_BYTES};

const VALUE_BYTES: usize = 13;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Value {
    pub(super) address: U64,
    pub(super) length: U32,
    pub(super) written: u8,
}

/// A run of a file's blocks. It lies within one group.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent {
    pub first: FileBlock,
    pub length: u64,
    pub address: BlockNo,
    /// An extent that is allocated but not written reads as zeros.
    pub written: bool,
}

impl Extent {
    pub fn parse(key: u64, value: &[u8], layout: &Layout) -> Result<Self, Corruption> {
        let value = Value::ref_from_bytes(value).map_err(|_| Corruption::Extent)?;
        let (address, length) = (BlockNo(value.address.get()), u64::from(value.length.get()));
        let sound = key < layout.block_size().end_block(MAX_FILE_BYTES).0
            && (1..=key + 1).contains(&length)
            && value.written <= 1
            && layout.in_file_area(address, length);
        if !sound {
            return Err(Corruption::Extent);
        }
        Ok(Self { first: FileBlock(key + 1 - length), length, address, written: value.written == 1 })
    }

    pub fn key(&self) -> u64 {
        self.end().0 - 1
    }

    pub fn value(&self) -> [u8; VALUE_BYTES] {
        let (address, length) = (self.address.0.into(), (self.length as u32).into());
        zerocopy::transmute!(Value { address, length, written: self.written.into() })
    }

    /// The file block after the last.
    pub fn end(&self) -> FileBlock {
        self.first + self.length
    }

    /// The blocks of the disk.
    pub fn addresses(&self) -> Range<BlockNo> {
        self.address..self.address + self.length
    }

    /// The part that lies within `blocks`.
    pub fn clipped(&self, blocks: &Range<FileBlock>) -> Option<Self> {
        let (first, end) = (self.first.max(blocks.start), self.end().min(blocks.end));
        let address = self.address + (first - self.first);
        (first < end).then(|| Self { first, length: end - first, address, written: self.written })
    }

    /// Whether `next` goes on where this ends, in the file and on the disk, so that one extent can be both.
    pub fn is_continued_by(&self, next: &Self) -> bool {
        self.end() == next.first && self.addresses().end == next.address && self.written == next.written
    }
}
