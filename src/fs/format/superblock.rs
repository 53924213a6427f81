//! The superblock: what the disk is. It fills the smallest sector, so it is written whole or not at all.

use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::crc32c;
use super::{BlockSize, Feature, Features, Layout};
use crate::disk::Geometry;

pub const SUPERBLOCK_BYTES: usize = 256;
const MAGIC: [u8; 8] = *b"PLATTRFS";

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Raw {
    pub(super) magic: [u8; 8],
    /// CRC32C of the bytes after it.
    pub(super) checksum: U32,
    pub(super) version: U32,
    pub(super) compatible_features: U32,
    pub(super) read_only_features: U32,
    pub(super) incompatible_features: U32,
    pub(super) cylinders: U32,
    pub(super) sectors_per_cylinder: U32,
    pub(super) sector_bytes: U32,
    pub(super) block_bytes: U32,
    pub(super) journal_blocks: U32,
    pub(super) uuid: [u8; 16],
    pub(super) nonce: U64,
    /// Zero unless the group table is split.
    pub(super) table_blocks: U32,
    pub(super) reserved: [u8; 180],
}
const _: () = assert!(size_of::<Raw>() == SUPERBLOCK_BYTES);

impl Raw {
    fn computed_checksum(&self) -> u32 {
        crc32c(0, &self.as_bytes()[std::mem::offset_of!(Self, version)..])
    }
}

/// Why a disk cannot be opened, or formatted.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum SuperblockError {
    #[error("not formatted")]
    Blank,
    #[error("not a platterfs disk")]
    Foreign,
    #[error("format version {0} is unknown to this program, which reads version 1; use a newer platterfs")]
    UnknownVersion(u32),
    #[error("it uses incompatible features {0:#x}, unknown to this program; use a newer platterfs")]
    UnknownFeatures(u32),
    #[error("it uses features {0:#x} that this program can only read; use -o ro or a newer platterfs")]
    ReadOnlyFeatures(u32),
    #[error("the superblock is damaged; `platterfs fsck -y` restores it from a backup")]
    Damaged,
    #[error("{0} bytes is too small: a file system needs at least 256 KiB")]
    TooSmall(u64),
}

/// A superblock that has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Superblock {
    pub layout: Layout,
    pub uuid: Uuid,
    /// Changes at each writable mount, in the primary copy only.
    pub nonce: u64,
    /// The flags that stay set. Those of the journal come and go, so they are never among them.
    pub features: Features,
}

impl Superblock {
    pub const VERSION: u32 = 1;

    /// The superblock of a new file system.
    pub fn new(geometry: Geometry, uuid: Uuid) -> Result<Self, SuperblockError> {
        let layout = Layout::choose(geometry).ok_or(SuperblockError::TooSmall(geometry.total_bytes()))?;
        Ok(Self { layout, uuid, nonce: 0, features: Features::default() })
    }

    /// This superblock with more flags set.
    pub fn with(self, features: impl Into<Features>) -> Self {
        Self { features: self.features.with(features), ..self }
    }

    pub fn has_sums(&self) -> bool {
        self.features.contains(Feature::DataSums)
    }

    /// The superblock of this file system once it fills a larger disk, which has the same sector size.
    pub fn grown(self, geometry: Geometry) -> Option<Self> {
        let grown = Self { layout: self.layout.grown(geometry)?, ..self };
        Some(if grown.layout.is_table_split() { grown.with(Feature::SplitGroupTable) } else { grown })
    }

    /// Whether `backup` could stand in for this superblock. A new flag or a new size reaches the backups first,
    /// so after a power cut a backup may be ahead. What it describes is then true as well.
    pub fn is_backed_up_by(&self, backup: &Self) -> bool {
        self.grown(backup.layout.geometry())
            .is_some_and(|grown| Self { nonce: backup.nonce, ..grown.with(backup.features) } == *backup)
    }

    /// Reads the superblock at the start of `bytes`.
    pub fn parse(bytes: &[u8]) -> Result<Self, SuperblockError> {
        let raw = match Raw::ref_from_prefix(bytes) {
            Ok((raw, _)) if raw.magic == MAGIC => raw,
            _ if bytes.iter().all(|&byte| byte == 0) => return Err(SuperblockError::Blank),
            _ => return Err(SuperblockError::Foreign),
        };
        // Every version keeps the checksum's place and reach, so a newer disk is not taken for a damaged one.
        if raw.checksum.get() != raw.computed_checksum() {
            return Err(SuperblockError::Damaged);
        }
        if raw.version.get() != Self::VERSION {
            return Err(SuperblockError::UnknownVersion(raw.version.get()));
        }
        let features = Features {
            compatible: raw.compatible_features.get(),
            read_only: raw.read_only_features.get(),
            incompatible: raw.incompatible_features.get(),
        };
        if let unknown @ 1.. = features.unknown().incompatible {
            return Err(SuperblockError::UnknownFeatures(unknown));
        }
        Ok(Self {
            layout: parse_layout(raw, features).ok_or(SuperblockError::Damaged)?,
            uuid: Uuid::from_bytes(raw.uuid),
            nonce: raw.nonce.get(),
            features: features.without(Feature::MovedJournal).without(Feature::SpacedJournal),
        })
    }

    /// Refuses a disk that this program may read but not change.
    pub fn check_writable(&self) -> Result<(), SuperblockError> {
        match self.features.unknown().read_only {
            0 => Ok(()),
            unknown => Err(SuperblockError::ReadOnlyFeatures(unknown)),
        }
    }

    /// The superblock, padded to one block.
    pub fn to_block(self) -> Vec<u8> {
        let mut block = self.to_sector();
        block.resize(self.layout.block_size().bytes(), 0);
        block
    }

    /// The superblock, padded to one sector.
    pub fn to_sector(self) -> Vec<u8> {
        let geometry = self.layout.geometry();
        let table_blocks = if self.layout.is_table_split() { self.layout.table_blocks() } else { 0 };
        let mut raw = Raw {
            magic: MAGIC,
            checksum: 0.into(),
            version: Self::VERSION.into(),
            compatible_features: self.features.compatible.into(),
            read_only_features: self.features.read_only.into(),
            incompatible_features: self.features.incompatible.into(),
            cylinders: geometry.cylinders().into(),
            sectors_per_cylinder: geometry.sectors_per_cylinder().into(),
            sector_bytes: (geometry.sector_bytes() as u32).into(),
            block_bytes: (self.layout.block_size() as u32).into(),
            journal_blocks: (self.layout.journal_blocks() as u32).into(),
            uuid: self.uuid.into_bytes(),
            nonce: self.nonce.into(),
            table_blocks: (table_blocks as u32).into(),
            reserved: [0; _],
        };
        raw.checksum = raw.computed_checksum().into();
        let mut sector = raw.as_bytes().to_vec();
        sector.resize(geometry.sector_bytes(), 0);
        sector
    }

    /// The byte offsets at which a disk of this size may hold a backup, whatever its block size.
    pub fn backup_offsets(disk_bytes: u64) -> Vec<u64> {
        let offsets = |size: BlockSize| {
            Layout::backups_of(size, disk_bytes / size as u64).map(move |block| block.0 * size as u64)
        };
        BlockSize::ALL.into_iter().flat_map(offsets).collect()
    }
}

fn parse_layout(raw: &Raw, features: Features) -> Option<Layout> {
    let geometry = Geometry::new(raw.cylinders.get(), raw.sectors_per_cylinder.get(), raw.sector_bytes.get());
    let block_size = BlockSize::ALL.into_iter().find(|&size| size as u32 == raw.block_bytes.get())?;
    let table_blocks = features.contains(Feature::SplitGroupTable).then(|| raw.table_blocks.get().into());
    let layout = Layout::new(geometry.ok()?, block_size, raw.journal_blocks.get().into(), table_blocks)?;
    (layout.is_table_split() == table_blocks.is_some()).then_some(layout)
}
