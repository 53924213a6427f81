//! The superblock: what the disk is. It fills the smallest sector, so it is written whole or not at all.

use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BlockSize, Layout};
use crate::disk::Geometry;

pub const SUPERBLOCK_BYTES: usize = 256;
const MAGIC: [u8; 8] = *b"PLATTRFS";
/// An incompatible feature: the journal's records may start at its header's `first_record`.
const MOVED_JOURNAL: u32 = 1;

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
    pub(super) reserved: [u8; 184],
}
const _: () = assert!(size_of::<Raw>() == SUPERBLOCK_BYTES);

impl Raw {
    fn computed_checksum(&self) -> u32 {
        crc32c::crc32c(&self.as_bytes()[std::mem::offset_of!(Self, version)..])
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
    /// Features that a program may ignore. Version 1 defines none.
    pub compatible_features: u32,
    /// Features that a program must know before it writes. Version 1 defines none.
    pub read_only_features: u32,
}

impl Superblock {
    pub const VERSION: u32 = 1;

    /// The superblock of a new file system.
    pub fn new(geometry: Geometry, uuid: Uuid) -> Result<Self, SuperblockError> {
        let layout = Layout::choose(geometry).ok_or(SuperblockError::TooSmall(geometry.total_bytes()))?;
        Ok(Self { layout, uuid, nonce: 0, compatible_features: 0, read_only_features: 0 })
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
        if let unknown @ 1.. = raw.incompatible_features.get() & !MOVED_JOURNAL {
            return Err(SuperblockError::UnknownFeatures(unknown));
        }
        Ok(Self {
            layout: parse_layout(raw).ok_or(SuperblockError::Damaged)?,
            uuid: Uuid::from_bytes(raw.uuid),
            nonce: raw.nonce.get(),
            compatible_features: raw.compatible_features.get(),
            read_only_features: raw.read_only_features.get(),
        })
    }

    /// Refuses a disk that this program may read but not change.
    pub fn check_writable(&self) -> Result<(), SuperblockError> {
        match self.read_only_features {
            0 => Ok(()),
            unknown => Err(SuperblockError::ReadOnlyFeatures(unknown)),
        }
    }

    /// The superblock, padded to one sector.
    pub fn to_sector(self) -> Vec<u8> {
        self.encode(0)
    }

    /// The same, flagged so that a program which would look for the journal's records at its start refuses it.
    pub fn to_sector_with_moved_journal(self) -> Vec<u8> {
        self.encode(MOVED_JOURNAL)
    }

    fn encode(self, incompatible_features: u32) -> Vec<u8> {
        let geometry = self.layout.geometry();
        let mut raw = Raw {
            magic: MAGIC,
            checksum: 0.into(),
            version: Self::VERSION.into(),
            compatible_features: self.compatible_features.into(),
            read_only_features: self.read_only_features.into(),
            incompatible_features: incompatible_features.into(),
            cylinders: geometry.cylinders().into(),
            sectors_per_cylinder: geometry.sectors_per_cylinder().into(),
            sector_bytes: (geometry.sector_bytes() as u32).into(),
            block_bytes: (self.layout.block_size() as u32).into(),
            journal_blocks: (self.layout.journal_blocks() as u32).into(),
            uuid: self.uuid.into_bytes(),
            nonce: self.nonce.into(),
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

fn parse_layout(raw: &Raw) -> Option<Layout> {
    let geometry = Geometry::new(raw.cylinders.get(), raw.sectors_per_cylinder.get(), raw.sector_bytes.get());
    let block_size = BlockSize::ALL.into_iter().find(|&size| size as u32 == raw.block_bytes.get())?;
    Layout::new(geometry.ok()?, block_size, raw.journal_blocks.get().into())
}
