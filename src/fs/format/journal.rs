//! The journal: a header, then records one after another from the journal's first block.
//!
//! A record is its header, the home address (8 bytes) of each block that it carries, zeros up to a block
//! boundary, and those blocks. One checksum covers it all, so recovery can tell whether all of it arrived.
//! An empty record is a commit mark: it says that the record before it was flushed. [`MarkGap`] says where it lies.
//! Once every block is home, the journal starts again under the next epoch, which voids the old records.

use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BlockNo, BlockSize, ChecksumSeed, Corruption, Feature, Features};

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct RawJournalHeader {
    pub(super) checksum: U32,
    pub(super) magic: [u8; 4],
    pub(super) epoch: U64,
    pub(super) in_use: u8,
    pub(super) first_record: U32,
    pub(super) mark_gap: u8,
    pub(super) is_wiped: u8,
    pub(super) reserved: [u8; 9],
}
const _: () = assert!(size_of::<RawJournalHeader>() == 32);

/// How many unused blocks lie between a record and its commit mark.
///
/// With none the journal is *packed*, and the next record overwrites the mark. Otherwise it is *spaced*, and the
/// next record follows the mark. The gap passes under the head while the record's flush is answered, so the mark
/// and the next record need not wait for the platter to come round again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct MarkGap(pub u8);

impl MarkGap {
    pub const NONE: Self = Self(0);

    pub fn is_spaced(self) -> bool {
        self != Self::NONE
    }

    pub fn blocks(self) -> u64 {
        self.0.into()
    }

    /// How far from a record's end the next one starts.
    pub fn blocks_between_records(self) -> u64 {
        self.blocks() + u64::from(self.is_spaced())
    }

    /// The gap that a commit mark names. Each does, so that a journal can be salvaged without its header.
    pub fn named_by(mark: &[u8]) -> Self {
        Self(mark[size_of::<RecordHeader>()])
    }
}

/// Says which records count. It lies within one sector, so it is written whole or not at all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct JournalHeader {
    /// Starts at half of the UUID, which users are not told, so that file data cannot pass for a record.
    pub epoch: u64,
    /// False after a clean unmount, when there are no records to look for.
    pub in_use: bool,
    /// How many blocks into the journal the records start: 0, except while a checkpoint moves them.
    pub first_record: u32,
    pub mark_gap: MarkGap,
    /// No old record holds any file data. Never true while the journal is in use.
    pub is_wiped: bool,
}

impl JournalHeader {
    const MAGIC: [u8; 4] = *b"JRNL";

    /// The header of a packed journal whose records start at its first block.
    pub fn plain(epoch: u64, in_use: bool) -> Self {
        Self { epoch, in_use, first_record: 0, mark_gap: MarkGap::NONE, is_wiped: false }
    }

    /// The flags that the superblock must have while this header is on the disk.
    pub fn features(self) -> Features {
        let used = [
            (self.first_record != 0, Feature::MovedJournal),
            (self.mark_gap.is_spaced(), Feature::SpacedJournal),
        ];
        used.into_iter()
            .filter(|&(is_used, _)| is_used)
            .map(|(_, feature)| feature)
            .fold(Features::default(), Features::with)
    }

    pub fn parse(bytes: &[u8], checksum_seed: ChecksumSeed) -> Result<Self, Corruption> {
        match RawJournalHeader::ref_from_prefix(bytes) {
            Ok((raw, _)) if raw.magic == Self::MAGIC && checksum_seed.matches(raw.as_bytes()) => Ok(Self {
                epoch: raw.epoch.get(),
                in_use: raw.in_use != 0,
                first_record: raw.first_record.get(),
                mark_gap: MarkGap(raw.mark_gap),
                is_wiped: raw.is_wiped != 0,
            }),
            _ => Err(Corruption::JournalHeader),
        }
    }

    /// The header, padded to one block.
    pub fn to_block(self, size: BlockSize, checksum_seed: ChecksumSeed) -> Vec<u8> {
        let (epoch, in_use, first_record) = (self.epoch.into(), self.in_use.into(), self.first_record.into());
        let (checksum, magic, mark_gap) = (0.into(), Self::MAGIC, self.mark_gap.0);
        let raw = RawJournalHeader {
            checksum,
            magic,
            epoch,
            in_use,
            first_record,
            mark_gap,
            is_wiped: self.is_wiped.into(),
            reserved: [0; _],
        };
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

    /// Lays out the commit mark that comes before record `sequence`.
    pub fn encode_mark(
        epoch: u64,
        sequence: u32,
        gap: MarkGap,
        size: BlockSize,
        checksum_seed: ChecksumSeed,
    ) -> Vec<u8> {
        let mut mark = Self::encode(epoch, sequence, std::iter::empty(), size, checksum_seed);
        mark[size_of::<Self>()] = gap.0;
        checksum_seed.apply(&mut mark);
        mark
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
