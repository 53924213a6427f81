//! The inodes in a block. No inode crosses a sector, so one bad sector need not cost the others.

use std::time::SystemTime;

use zerocopy::FromBytes;

use super::RawVolume;
use super::volume::has_header;
use crate::fs::error::Result;
use crate::fs::format::{BlockKind, BlockNo, Corruption, INODE_BYTES, Inode, InodeNo, Timestamp};

pub enum InodeSlot {
    Free,
    Sound(Inode),
    /// An inode with one impossible field, which has been reset.
    Mended(Inode, &'static str),
    Ruined,
}

impl InodeSlot {
    pub fn inode(&self) -> Option<&Inode> {
        match self {
            Self::Sound(inode) | Self::Mended(inode, _) => Some(inode),
            Self::Free | Self::Ruined => None,
        }
    }
}

pub struct InodeBlock {
    pub damage: Option<Corruption>,
    /// Whether its header says that it is this inode block, whatever its checksum.
    pub has_header: bool,
    /// Empty if the block's header names another kind or address.
    pub slots: Vec<(InodeNo, InodeSlot)>,
}

impl InodeBlock {
    /// Reads a block of the file area as inodes.
    pub fn read(volume: &RawVolume, address: BlockNo) -> Result<Self> {
        let size = volume.layout.block_size();
        let (block, damage) = volume.read_metadata(address, BlockKind::Inodes)?;
        let has_header = has_header(&block, BlockKind::Inodes, address);
        let is_something_else = !has_header && BlockKind::claimed_by(&block).is_some();
        let slots = if is_something_else { 0..0 } else { size.inode_slots() };
        let slots =
            slots.map(|slot| (size.inode_at(address, slot), read_slot(&block, slot, damage.is_none())));
        Ok(Self { damage, has_header, slots: slots.collect() })
    }

    pub fn inodes(&self) -> impl Iterator<Item = (InodeNo, &Inode)> {
        self.slots.iter().filter_map(|(number, slot)| Some((*number, slot.inode()?)))
    }
}

impl RawVolume<'_> {
    /// Reads one inode. Returns `None` if its slot is free or damaged beyond use.
    pub fn inode(&self, number: InodeNo) -> Result<Option<Inode>> {
        let address = self.block_of(number);
        if !self.layout.in_file_area(address, 1) {
            return Ok(None);
        }
        let block = InodeBlock::read(self, address)?;
        Ok(block.inodes().find(|&(found, _)| found == number).map(|(_, inode)| *inode))
    }
}

/// If the block's checksum fails, a slot that does not parse is treated as free, since it may be noise.
fn read_slot(block: &[u8], slot: usize, checksum_ok: bool) -> InodeSlot {
    let bytes = &block[slot * INODE_BYTES..][..INODE_BYTES];
    match Inode::parse(block, slot) {
        Ok(inode) => InodeSlot::Sound(inode),
        Err(_) if !checksum_ok || bytes == [0; INODE_BYTES] => InodeSlot::Free,
        Err(_) => Inode::read_from_bytes(bytes).ok().and_then(mend).unwrap_or(InodeSlot::Ruined),
    }
}

/// Looks for a single field whose reset makes the inode valid. The scan recomputes sizes and counts
/// afterwards.
fn mend(damaged: Inode) -> Option<InodeSlot> {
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
        Inode::parse(zerocopy::IntoBytes::as_bytes(&inode), 0)
            .ok()
            .map(|inode| InodeSlot::Mended(inode, field))
    })
}
