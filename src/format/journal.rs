//! The journal: a header, then records laid end to end from the journal's first block.
//!
//! A record is its header, the home address (8 bytes) of each block that it carries, zeros up to a block
//! boundary, and those blocks. One checksum covers it all, so recovery can tell whether all of it arrived.
//! An empty record is a commit mark: it says that the record before it was flushed.
//! Once every block is home, the journal starts again under the next epoch, which voids the old records.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BlockNo, BlockSize, ChecksumSeed, Corruption};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct RawJournalHeader {
    pub(super) checksum: U32,
    pub(super) magic: [u8; 4],
    pub(super) epoch: U64,
    pub(super) in_use: u8,
    pub(super) first_record: U32,
    pub(super) reserved: [u8; 11],
}
const _: () = assert!(size_of::<RawJournalHeader>() == 32);

/// Says which records count. It lies within one sector, so it is written whole or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalHeader {
    /// Starts at half of the UUID, which users are not told, so that file data cannot pass for a record.
    pub epoch: u64,
    /// False after a clean unmount, when there are no records to look for.
    pub in_use: bool,
    /// How many blocks into the journal the records start: 0, except while a checkpoint moves them.
    pub first_record: u32,
}

impl JournalHeader {
    const MAGIC: [u8; 4] = *b"JRNL";

    pub fn parse(bytes: &[u8], checksum_seed: ChecksumSeed) -> Result<Self, Corruption> {
        match RawJournalHeader::ref_from_prefix(bytes) {
            Ok((raw, _)) if raw.magic == Self::MAGIC && checksum_seed.matches(raw.as_bytes()) => Ok(Self {
                epoch: raw.epoch.get(),
                in_use: raw.in_use != 0,
                first_record: raw.first_record.get(),
            }),
            _ => Err(Corruption::JournalHeader),
        }
    }

    /// The header, padded to one block.
    pub fn to_block(self, size: BlockSize, checksum_seed: ChecksumSeed) -> Vec<u8> {
        let (epoch, in_use, first_record) = (self.epoch.into(), self.in_use.into(), self.first_record.into());
        let (checksum, magic) = (0.into(), Self::MAGIC);
        let raw = RawJournalHeader { checksum, magic, epoch, in_use, first_record, reserved: [0; _] };
        let mut block = raw.as_bytes().to_vec();
        checksum_seed.apply(&mut block);
        block.resize(size.bytes(), 0);
        block
    }
}

/// The start of a record.
#[derive(Clone, Copy, Debug, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct RecordHeader {
    pub(super) checksum: U32,
    pub(super) magic: [u8; 4],
    pub epoch: U64,
    /// Counts the epoch's records from 0.
    pub sequence: U32,
    /// How many blocks the record carries.
    pub count: U32,
}
const _: () = assert!(size_of::<RecordHeader>() == 24);

impl RecordHeader {
    const MAGIC: [u8; 4] = *b"RCRD";

    /// The header that a block starts with, if any. Only [`ChecksumSeed::matches`] on the whole record vouches for it.
    pub fn claimed_by(block: &[u8]) -> Option<Self> {
        let (header, _) = Self::read_from_prefix(block).ok()?;
        (header.magic == Self::MAGIC).then_some(header)
    }

    /// The length in blocks of a record that carries `count` of them.
    pub fn record_blocks(count: u64, size: BlockSize) -> u64 {
        (size_of::<Self>() as u64 + 8 * count).div_ceil(size as u64) + count
    }

    /// Lays out a record, with its checksum.
    pub fn encode<'a>(
        epoch: u64,
        sequence: u32,
        blocks: impl ExactSizeIterator<Item = (BlockNo, &'a [u8])> + Clone,
        size: BlockSize,
        checksum_seed: ChecksumSeed,
    ) -> Vec<u8> {
        let (epoch, sequence, count) = (epoch.into(), sequence.into(), (blocks.len() as u32).into());
        let mut record =
            Vec::with_capacity(Self::record_blocks(blocks.len() as u64, size) as usize * size.bytes());
        record.extend(Self { checksum: 0.into(), magic: Self::MAGIC, epoch, sequence, count }.as_bytes());
        record.extend(blocks.clone().flat_map(|(address, _)| address.0.to_le_bytes()));
        record.resize(record.len().next_multiple_of(size.bytes()), 0);
        blocks.for_each(|(_, block)| record.extend_from_slice(block));
        checksum_seed.apply(&mut record);
        record
    }

    /// The home address and the bytes of each block in the whole `record` that this header starts.
    pub fn decode<'a>(
        &self,
        record: &'a [u8],
        size: BlockSize,
    ) -> impl Iterator<Item = (BlockNo, &'a [u8])> + use<'a> {
        let (head, blocks) = record.split_at(record.len() - self.count.get() as usize * size.bytes());
        let (addresses, _) = head[size_of::<Self>()..].as_chunks();
        addresses.iter().map(|&bytes| BlockNo(u64::from_le_bytes(bytes))).zip(blocks.chunks(size.bytes()))
    }
}
