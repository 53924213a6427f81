//! The inodes in a block. No inode crosses a sector, so one bad sector need not cost the others.

use std::time::SystemTime;

use zerocopy::FromBytes;

use super::Volume;
use super::volume::has_header;
use crate::error::Result;
use crate::format::{BlockKind, BlockNo, Corruption, INODE_BYTES, Inode, InodeNo, Timestamp};

pub enum Slot {
    Free,
    Sound(Inode),
    /// An inode with one impossible field, which has been reset.
    Mended(Inode, &'static str),
    Ruined,
}

impl Slot {
    pub fn inode(&self) -> Option<&Inode> {
        match self {
            Self::Sound(inode) | Self::Mended(inode, _) => Some(inode),
            Self::Free | Self::Ruined => None,
        }
    }
}

pub struct InodeBlock {
    pub fault: Option<Corruption>,
    /// Whether its header says that it is this inode block, whatever its checksum.
    pub has_header: bool,
    /// There are none if the block is plainly something else.
    pub slots: Vec<(InodeNo, Slot)>,
}

impl InodeBlock {
    /// Reads a block of the file area as inodes.
    pub fn read(volume: &Volume, address: BlockNo) -> Result<Self> {
        let size = volume.layout.block_size();
        let (block, fault) = volume.read_metadata(address, BlockKind::Inodes)?;
        let has_header = has_header(&block, BlockKind::Inodes, address);
        let is_something_else = !has_header && BlockKind::claimed_by(&block).is_some();
        let slots = size.inode_slots().filter(|_| !is_something_else);
        let slots =
            slots.map(|slot| (size.inode_at(address, slot), read_slot(&block, slot, fault.is_none())));
        Ok(Self { fault, has_header, slots: slots.collect() })
    }

    pub fn inodes(&self) -> impl Iterator<Item = (InodeNo, &Inode)> {
        self.slots.iter().filter_map(|(number, slot)| Some((*number, slot.inode()?)))
    }
}

impl Volume<'_> {
    /// One inode, if anything can be made of it.
    pub fn inode(&self, number: InodeNo) -> Result<Option<Inode>> {
        let (address, _) = self.layout.block_size().locate_inode(number);
        if !self.layout.in_file_area(address, 1) {
            return Ok(None);
        }
        let block = InodeBlock::read(self, address)?;
        Ok(block.inodes().find(|&(found, _)| found == number).map(|(_, inode)| *inode))
    }
}

/// Without a checksum to vouch for it, what is not a whole inode is taken for noise.
fn read_slot(block: &[u8], slot: usize, is_sealed: bool) -> Slot {
    let bytes = &block[slot * INODE_BYTES..][..INODE_BYTES];
    match Inode::parse(block, slot) {
        Ok(inode) => Slot::Sound(inode),
        Err(_) if !is_sealed || bytes == [0; INODE_BYTES] => Slot::Free,
        Err(_) => Inode::read_from_bytes(bytes).ok().and_then(mend).unwrap_or(Slot::Ruined),
    }
}

/// The survey works out again the sizes and counts that are reset here.
fn mend(damaged: Inode) -> Option<Slot> {
    type Reset = fn(&mut Inode);
    fn now() -> Timestamp {
        SystemTime::now().into()
    }
    const RESETS: [(&str, Reset); 10] = [
        ("access time", |inode| inode.accessed = now()),
        ("modification time", |inode| inode.modified = now()),
        ("change time", |inode| inode.changed = now()),
        ("birth time", |inode| inode.born = now()),
        ("size", |inode| inode.size.set(0)),
        ("block count", |inode| inode.content_blocks.set(0)),
        ("link count", |inode| inode.links.set(1)),
        ("next cookie", |inode| inode.next_cookie.set(0)),
        ("attribute tree", |inode| inode.xattr_root.fill(0)),
        ("content tree", |inode| inode.content_root.fill(0)),
    ];
    RESETS.into_iter().find_map(|(field, reset)| {
        let mut inode = damaged;
        reset(&mut inode);
        Inode::parse(zerocopy::IntoBytes::as_bytes(&inode), 0).ok().map(|inode| Slot::Mended(inode, field))
    })
}
