//! The inode: all that is known of a file except its names, and the roots of its two trees.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout};

use super::{BlockKind, Cookie, Corruption, InodeFlags, Node, Timestamp};

pub const INODE_BYTES: usize = 256;
/// As on ext4: one block short of 16 TiB.
pub const MAX_FILE_BYTES: u64 = (1 << 44) - 4096;
pub const MAX_LINKS: u32 = 65_000;
pub const MAX_SYMLINK_BYTES: usize = 4095;

/// The type of a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum FileKind {
    /// A named pipe.
    Fifo = 1,
    /// A character device.
    CharacterDevice = 2,
    /// A directory.
    Directory = 4,
    /// A block device.
    BlockDevice = 6,
    /// A regular file.
    File = 8,
    /// A symbolic link.
    Symlink = 10,
    /// A Unix socket.
    Socket = 12,
}

impl FileKind {
    /// Reads the top four bits of a mode, which is also how a directory entry stores the type.
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        use FileKind::*;
        [File, Directory, Symlink, Fifo, CharacterDevice, BlockDevice, Socket]
            .into_iter()
            .find(|&kind| kind as u8 == code)
    }

    pub(crate) fn is_device(self) -> bool {
        matches!(self, Self::CharacterDevice | Self::BlockDevice)
    }

    /// The kind of block that the content tree of such a file is made of.
    pub(crate) fn content_nodes(self) -> BlockKind {
        match self {
            Self::File => BlockKind::ExtentNode,
            Self::Directory => BlockKind::DirectoryNode,
            _ => BlockKind::BlobNode,
        }
    }
}

bitflags::bitflags! {
    /// What recovery has to do for a file on the orphan list.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Unfinished: u8 {
        /// Free the inode if it has no links, and otherwise the blocks past its size.
        const FREEING = 1;
        /// Sum the blocks that were being overwritten, which have no sums.
        const OVERWRITE = 2;
    }
}

/// One slot of an inode block. A free slot is all zeros.
#[derive(Clone, Copy, Debug, PartialEq, Eq, FromBytes, IntoBytes, Immutable, KnownLayout)]
#[repr(C)]
pub struct Inode {
    /// The type and the twelve permission bits, as in `st_mode`.
    pub mode: U16,
    /// The bits of [`Unfinished`]. An inode that has any is on the orphan list.
    pub orphan: u8,
    /// The blocks of the xattr tree.
    pub xattr_blocks: u8,
    /// A directory counts its name, its `.` and each subdirectory's `..`.
    pub links: U32,
    pub uid: U32,
    pub gid: U32,
    /// Tells this file from earlier ones in the same slot.
    pub generation: U32,
    /// A device's number, as the kernel encodes it in 32 bits. Any other file has its [`InodeFlags`] here.
    pub device: U32,
    /// The length of a file or of a link's target; 0 for the rest. Bytes past it in the last block mean nothing.
    pub size: U64,
    /// The blocks of the content tree, and those of its extents.
    pub content_blocks: U64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    pub born: Timestamp,
    /// A directory's parent. The root is its own, and so is the user table, which lets fsck find it again.
    pub parent: U64,
    /// The cookie that a directory's next entry will get. A regular file has [`Inode::hidden_nodes`] here.
    pub next_cookie: U64,
    pub previous_orphan: U64,
    pub next_orphan: U64,
    /// The root node of the tree that holds the extended attributes.
    pub xattr_root: [u8; 24],
    /// The root node of the tree that holds the extents, the entries or the link's target.
    pub content_root: [u8; 112],
}
const _: () = assert!(size_of::<Inode>() == INODE_BYTES);

impl Inode {
    /// An empty file with no links, owned by root.
    pub fn new(kind: FileKind, permissions: u16, now: Timestamp) -> Self {
        let mut inode = Self::new_zeroed();
        inode.mode = ((kind as u16) << 12 | permissions & 0o7777).into();
        (inode.accessed, inode.modified, inode.changed, inode.born) = (now, now, now, now);
        if kind == FileKind::Directory {
            inode.next_cookie = Cookie::FIRST.0.into();
        }
        inode
    }

    /// Whether a slot of an inode block is free.
    pub fn is_free(block: &[u8], slot: usize) -> bool {
        block[slot * INODE_BYTES..][..2] == [0, 0]
    }

    /// Reads and checks a slot of an inode block.
    pub fn parse(block: &[u8], slot: usize) -> Result<Self, Corruption> {
        let (inode, _) =
            Self::read_from_prefix(&block[slot * INODE_BYTES..]).map_err(|_| Corruption::Inode)?;
        if inode.mode == 0 {
            return Err(Corruption::FreeInode);
        }
        let max_size = match FileKind::from_code((inode.mode.get() >> 12) as u8).ok_or(Corruption::Inode)? {
            FileKind::File => MAX_FILE_BYTES,
            FileKind::Symlink => MAX_SYMLINK_BYTES as u64,
            _ => 0,
        };
        let times = [inode.accessed, inode.modified, inode.changed, inode.born];
        let possible = inode.size <= max_size
            && inode.content_blocks <= MAX_FILE_BYTES
            && inode.next_cookie <= Cookie::MAX.0
            && inode.links < u32::MAX
            && times.into_iter().all(Timestamp::is_valid);
        if !possible {
            return Err(Corruption::Inode);
        }
        Node::parse(&inode.xattr_root)?;
        Node::parse(&inode.content_root)?;
        Ok(inode)
    }

    /// Stores this in a slot of an inode block.
    pub fn store(&self, block: &mut [u8], slot: usize) {
        block[slot * INODE_BYTES..][..INODE_BYTES].copy_from_slice(self.as_bytes());
    }

    /// The type of an inode that came from [`Inode::new`] or [`Inode::parse`].
    pub fn kind(&self) -> FileKind {
        FileKind::from_code((self.mode.get() >> 12) as u8).expect("the type was checked")
    }

    pub fn is_directory(&self) -> bool {
        self.kind() == FileKind::Directory
    }

    /// Bits that such a file cannot have are left out, for fsck to report.
    pub fn flags(&self) -> InodeFlags {
        InodeFlags::from_bits_truncate(self.device.get()) & InodeFlags::possible_for(self.kind())
    }

    pub fn set_flags(&mut self, flags: InodeFlags) {
        assert!(InodeFlags::possible_for(self.kind()).contains(flags));
        if !self.kind().is_device() {
            self.device = flags.bits().into();
        }
    }

    pub fn unfinished(&self) -> Unfinished {
        Unfinished::from_bits_truncate(self.orphan)
    }

    /// How many of a regular file's `content_blocks` stat leaves out. On a disk with sums those are its tree's nodes,
    /// since ext4 would need none for a file in one piece.
    pub fn hidden_nodes(&self) -> u64 {
        if self.kind() == FileKind::File { self.next_cookie.get() } else { 0 }
    }

    pub fn set_hidden_nodes(&mut self, nodes: u64) {
        if self.kind() == FileKind::File {
            self.next_cookie.set(nodes.min(Cookie::MAX.0));
        }
    }

    /// Exchanges two regular files' contents.
    pub fn swap_contents(&mut self, other: &mut Self) {
        std::mem::swap(&mut self.content_root, &mut other.content_root);
        std::mem::swap(&mut self.content_blocks, &mut other.content_blocks);
        std::mem::swap(&mut self.next_cookie, &mut other.next_cookie);
        std::mem::swap(&mut self.size, &mut other.size);
    }

    pub fn has_no_xattrs(&self) -> bool {
        Node::checked_before(&self.xattr_root).is_empty()
    }

    pub fn permissions(&self) -> u16 {
        self.mode.get() & 0o7777
    }

    pub fn set_permissions(&mut self, permissions: u16) {
        self.mode = (self.mode.get() & !0o7777 | permissions & 0o7777).into();
    }
}
