//! The header of every metadata block, and the checksum that ties a block to its address and its disk.

use crc_fast::{CrcAlgorithm, Digest};
use uuid::Uuid;
use zerocopy::little_endian::{U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout};

use super::{BlockNo, Corruption, Node};
use crate::disk::Content;

pub const HEADER_BYTES: usize = 16;

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub(super) struct Header {
    /// CRC32C of the disk's UUID and then the rest of the block.
    pub(super) checksum: U32,
    pub(super) magic: [u8; 4],
    pub(super) address: U64,
}
const _: () = assert!(size_of::<Header>() == HEADER_BYTES);

/// What a metadata block holds after its header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum BlockKind {
    Ledger,
    GroupTable,
    Bitmap,
    Inodes,
    ExtentNode,
    DirectoryNode,
    /// A node of a tree that holds a symbolic link's target or a list of xattrs.
    BlobNode,
}

impl BlockKind {
    const MAGICS: [(Self, &[u8; 4]); 7] = [
        (Self::Ledger, b"LEDG"),
        (Self::GroupTable, b"GRPS"),
        (Self::Bitmap, b"BITS"),
        (Self::Inodes, b"INOD"),
        (Self::ExtentNode, b"EXTS"),
        (Self::DirectoryNode, b"DIRS"),
        (Self::BlobNode, b"BLOB"),
    ];

    /// The kind that a block claims to be. Only [`ChecksumSeed::verify`] tells whether to believe it.
    pub fn claimed_by(block: &[u8]) -> Option<Self> {
        let (header, _) = Header::ref_from_prefix(block).ok()?;
        Self::MAGICS.into_iter().find(|&(_, magic)| header.magic == *magic).map(|(kind, _)| kind)
    }

    /// Makes `block` an empty block of this kind, as yet without a checksum.
    pub fn initialize(self, address: BlockNo, block: &mut [u8]) {
        let magic = *Self::MAGICS[self as usize].1;
        let header = Header { checksum: 0.into(), magic, address: address.0.into() };
        block[..HEADER_BYTES].copy_from_slice(header.as_bytes());
        block[HEADER_BYTES..].fill(0);
    }

    pub fn is_tree_node(self) -> bool {
        matches!(self, Self::ExtentNode | Self::DirectoryNode | Self::BlobNode)
    }

    /// What a trace calls blocks of this kind.
    pub fn content(self) -> Content {
        match self {
            Self::Ledger | Self::GroupTable | Self::Bitmap => Content::Bitmap,
            Self::Inodes | Self::ExtentNode | Self::BlobNode => Content::Inode,
            Self::DirectoryNode => Content::Directory,
        }
    }
}

/// The CRC32C of `bytes`, after bytes whose own was `before`. That of no bytes is 0.
pub fn crc32c(before: u32, bytes: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!before).into());
    digest.update(bytes);
    digest.finalize() as u32
}

/// Makes and checks one disk's checksums. Blocks left over from before the last mkfs fail them.
#[derive(Clone, Copy, Debug)]
pub struct ChecksumSeed(u32);

impl ChecksumSeed {
    pub fn new(uuid: Uuid) -> Self {
        Self(crc32c(0, uuid.as_bytes()))
    }

    fn checksum(self, bytes: &[u8]) -> [u8; 4] {
        crc32c(self.0, &bytes[4..]).to_le_bytes()
    }

    /// Stores in the first four bytes the checksum of the rest.
    pub fn apply(self, bytes: &mut [u8]) {
        let checksum = self.checksum(bytes);
        bytes[..4].copy_from_slice(&checksum);
    }

    /// Whether the first four bytes are the checksum of the rest.
    pub fn matches(self, bytes: &[u8]) -> bool {
        bytes[..4] == self.checksum(bytes)
    }

    /// Checks a metadata block that was read from `address`, and the node in it if it has one.
    pub fn verify(self, address: BlockNo, block: &[u8]) -> Result<BlockKind, Corruption> {
        if !self.matches(block) {
            return Err(Corruption::Checksum);
        }
        let kind = BlockKind::claimed_by(block).ok_or(Corruption::WrongKind)?;
        if !Header::ref_from_prefix(block).is_ok_and(|(header, _)| header.address == address.0) {
            return Err(Corruption::Misplaced);
        }
        if kind.is_tree_node() {
            Node::parse(&block[HEADER_BYTES..])?;
        }
        Ok(kind)
    }
}
