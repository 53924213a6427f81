//! A disk's blocks as a mount would see them. The journal is replayed in memory only: a read returns the
//! journal's copy of a block if there is one, and otherwise the disk's.

use std::collections::BTreeMap;
use std::rc::Rc;

use zerocopy::FromBytes;

use super::{RawMedium, superblocks};
use crate::disk::{Content, Disk};
use crate::fs::cache::Block;
use crate::fs::error::Result;
use crate::fs::format::{
    Bitmap, BlockKind, BlockNo, ChecksumSeed, Corruption, Group, GroupCounts, HEADER_BYTES, InodeNo, Layout,
    Ledger, Superblock,
};
use crate::fs::journal::recovery::{Salvaged, salvage};

pub struct RawVolume<'a> {
    pub medium: Rc<RawMedium<'a>>,
    /// The primary copy, or a backup if that is damaged.
    pub superblock: Superblock,
    pub layout: Layout,
    pub checksum_seed: ChecksumSeed,
    pub journal: Salvaged,
}

impl<'a> RawVolume<'a> {
    pub(in crate::fs::fsck) fn open(disk: &'a dyn Disk) -> Result<Self> {
        let superblock = superblocks::choose(disk)?;
        Self::over(Rc::new(RawMedium::new(disk, superblock.layout)), superblock)
    }

    /// A disk that is mounted. Its journal need not be read, since the file system has its `blocks` in memory.
    pub fn of_mount(disk: &'a dyn Disk, blocks: BTreeMap<BlockNo, Block>) -> Result<Self> {
        let superblock = superblocks::choose(disk)?;
        let journal = Salvaged { blocks, ..Salvaged::default() };
        Ok(Self::new(Rc::new(RawMedium::new(disk, superblock.layout)), superblock, journal))
    }

    /// The same disk after a change. What is known of its bad blocks carries over.
    pub(in crate::fs::fsck) fn reopen(&self) -> Result<Self> {
        Self::over(self.medium.clone(), self.superblock)
    }

    fn over(medium: Rc<RawMedium<'a>>, superblock: Superblock) -> Result<Self> {
        let journal = salvage(medium.disk(), &superblock)?;
        if journal.header.is_none() {
            // If a bad sector is the cause, this read records it in the medium.
            medium.read(Layout::JOURNAL_HEADER, Content::Journal)?;
        }
        Ok(Self::new(medium, superblock, journal))
    }

    fn new(medium: Rc<RawMedium<'a>>, superblock: Superblock, journal: Salvaged) -> Self {
        let (layout, checksum_seed) = (superblock.layout, ChecksumSeed::new(superblock.uuid));
        Self { medium, superblock, layout, checksum_seed, journal }
    }

    /// The block that holds an inode.
    pub fn block_of(&self, inode: InodeNo) -> BlockNo {
        self.layout.block_size().locate_inode(inode).0
    }

    pub fn root_block(&self) -> BlockNo {
        self.block_of(self.layout.root())
    }

    /// Whether a block starts with a sound copy of the superblock.
    pub fn holds_superblock(&self, block: BlockNo) -> Result<bool> {
        let copy = Superblock::parse(&self.medium.read(block, Content::Superblock)?);
        Ok(copy.is_ok_and(|copy| self.superblock.is_backed_up_by(&copy)))
    }

    /// Says what is wrong with a block that was read: a bad sector, or else `damage`.
    pub fn damage_to(&self, address: BlockNo, damage: Option<Corruption>) -> Option<String> {
        if self.medium.is_bad(address) && !self.journal.blocks.contains_key(&address) {
            return Some("it cannot be read".into());
        }
        damage.map(|cause| cause.to_string())
    }

    /// The bytes of a block, which must be on the disk.
    pub fn read(&self, address: BlockNo, content: Content) -> Result<Vec<u8>> {
        if let Some(block) = self.journal.blocks.get(&address) {
            return Ok(block.to_vec());
        }
        self.medium.read(address, content)
    }

    /// The bytes of a block that should be of some kind, and what is wrong if it is not.
    pub fn read_metadata(&self, address: BlockNo, kind: BlockKind) -> Result<(Vec<u8>, Option<Corruption>)> {
        let block = self.read(address, kind.content())?;
        let damage = match self.checksum_seed.verify(address, &block) {
            Ok(found) => (found != kind).then_some(Corruption::WrongKind),
            Err(cause) => Some(cause),
        };
        Ok((block, damage))
    }

    /// The ledger (the summary block) and its damage. A damaged ledger reads as zeros, unless its header is
    /// intact, which suggests that the damage is in another sector.
    pub fn ledger(&self) -> Result<(Ledger, Option<Corruption>)> {
        let (block, damage) = self.read_metadata(self.layout.ledger(), BlockKind::Ledger)?;
        let ledger = Ledger::read_from_prefix(&block[HEADER_BYTES..]).ok();
        let spared = ledger.filter(|_| has_header(&block, BlockKind::Ledger, self.layout.ledger()));
        Ok((spared.map(|(ledger, _)| ledger).unwrap_or_default(), damage))
    }

    /// Each group's counts, or `None` where the group table is damaged.
    pub fn group_counts(&self) -> Result<Vec<Option<GroupCounts>>> {
        let (mut all, mut block, mut damage) = (Vec::new(), Vec::new(), None);
        for group in self.layout.groups() {
            let (address, offset) = self.layout.counts_of(group);
            if offset == HEADER_BYTES {
                (block, damage) = self.read_metadata(address, BlockKind::GroupTable)?;
            }
            let counts = GroupCounts::read_from_prefix(&block[offset..]).ok();
            all.push(counts.filter(|_| damage.is_none()).map(|(counts, _)| counts));
        }
        Ok(all)
    }

    /// A bitmap as words, or `None` if it is damaged. If `counts` says that no bit is set, the block may
    /// never have been written, so the result is empty.
    pub fn bitmap(
        &self,
        group: Group,
        bitmap: Bitmap,
        counts: Option<GroupCounts>,
    ) -> Result<Option<Vec<u64>>> {
        if counts.is_some_and(|counts| counts.0[bitmap as usize] == 0) {
            return Ok(Some(Vec::new()));
        }
        let (block, damage) = self.read_metadata(self.layout.bitmap(group, bitmap), BlockKind::Bitmap)?;
        let words = block[HEADER_BYTES..].as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        Ok(damage.is_none().then(|| words.collect()))
    }
}

/// Whether a block says that it is of this kind and belongs here, whatever its checksum.
pub(super) fn has_header(block: &[u8], kind: BlockKind, address: BlockNo) -> bool {
    let mut header = [0; HEADER_BYTES];
    kind.initialize(address, &mut header);
    block[4..HEADER_BYTES] == header[4..]
}
