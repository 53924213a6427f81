//! A disk's blocks as a mount would see them: the journal's version where there is one.

use std::rc::Rc;

use zerocopy::FromBytes;

use super::{Medium, superblocks};
use crate::disk::{Content, Disk};
use crate::error::Result;
use crate::format::{
    Bitmap, BlockKind, BlockNo, ChecksumSeed, Corruption, Group, GroupCounts, HEADER_BYTES, Layout, Ledger,
    Superblock,
};
use crate::journal::recovery::{Salvaged, salvage};

pub struct Volume<'a> {
    pub medium: Rc<Medium<'a>>,
    /// The primary copy, or a backup if that is damaged.
    pub superblock: Superblock,
    pub layout: Layout,
    pub checksum_seed: ChecksumSeed,
    pub journal: Salvaged,
}

impl<'a> Volume<'a> {
    pub(in crate::fsck) fn open(disk: &'a dyn Disk) -> Result<Self> {
        let superblock = superblocks::choose(disk)?;
        Self::over(Rc::new(Medium::new(disk, superblock.layout)), superblock)
    }

    /// The same disk after a change. What is known of its bad blocks carries over.
    pub(in crate::fsck) fn reopen(&self) -> Result<Self> {
        Self::over(self.medium.clone(), self.superblock)
    }

    fn over(medium: Rc<Medium<'a>>, superblock: Superblock) -> Result<Self> {
        let journal = salvage(medium.disk(), &superblock)?;
        if journal.header.is_none() {
            // This tells the medium, if the cause is a bad sector.
            medium.read(Layout::JOURNAL_HEADER, Content::Journal)?;
        }
        Ok(Self {
            medium,
            superblock,
            layout: superblock.layout,
            checksum_seed: ChecksumSeed::new(superblock.uuid),
            journal,
        })
    }

    /// Whether a block starts with a sound copy of the superblock.
    pub fn holds_superblock(&self, block: BlockNo) -> Result<bool> {
        let copy = Superblock::parse(&self.medium.read(block, Content::Superblock)?);
        Ok(copy.is_ok_and(|copy| Superblock { nonce: self.superblock.nonce, ..copy } == self.superblock))
    }

    /// Says what is wrong with a block that was read: a bad sector, or else `fault`.
    pub fn damage_to(&self, address: BlockNo, fault: Option<Corruption>) -> Option<String> {
        if self.medium.is_bad(address) && !self.journal.blocks.contains_key(&address) {
            return Some("it cannot be read".into());
        }
        fault.map(|cause| cause.to_string())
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
        let fault = match self.checksum_seed.verify(address, &block) {
            Ok(found) => (found != kind).then_some(Corruption::WrongKind),
            Err(cause) => Some(cause),
        };
        Ok((block, fault))
    }

    /// The ledger. A damaged one is all zeros, unless the sector that holds it seems to have been spared.
    pub fn ledger(&self) -> Result<(Ledger, Option<Corruption>)> {
        let (block, fault) = self.read_metadata(self.layout.ledger(), BlockKind::Ledger)?;
        let ledger = Ledger::read_from_prefix(&block[HEADER_BYTES..]).ok();
        let spared = ledger.filter(|_| has_header(&block, BlockKind::Ledger, self.layout.ledger()));
        Ok((spared.map(|(ledger, _)| ledger).unwrap_or_default(), fault))
    }

    /// Each group's counts, or `None` where the group table is damaged.
    pub fn group_counts(&self) -> Result<Vec<Option<GroupCounts>>> {
        let (mut all, mut block, mut fault) = (Vec::new(), Vec::new(), None);
        for group in self.layout.groups() {
            let (address, offset) = self.layout.counts_of(group);
            if offset == HEADER_BYTES {
                (block, fault) = self.read_metadata(address, BlockKind::GroupTable)?;
            }
            let counts = GroupCounts::read_from_prefix(&block[offset..]).ok();
            all.push(counts.filter(|_| fault.is_none()).map(|(counts, _)| counts));
        }
        Ok(all)
    }

    /// A bitmap as words, or `None` if it is damaged. One that `counts` says is clear has no words.
    pub fn bitmap(
        &self,
        group: Group,
        bitmap: Bitmap,
        counts: Option<GroupCounts>,
    ) -> Result<Option<Vec<u64>>> {
        if counts.is_some_and(|counts| counts.0[bitmap as usize] == 0) {
            return Ok(Some(Vec::new()));
        }
        let (block, fault) = self.read_metadata(self.layout.bitmap(group, bitmap), BlockKind::Bitmap)?;
        let words = block[HEADER_BYTES..].as_chunks().0.iter().map(|&word| u64::from_le_bytes(word));
        Ok(fault.is_none().then(|| words.collect()))
    }
}

/// Whether a block says that it is of this kind and belongs here, whatever its checksum.
pub(super) fn has_header(block: &[u8], kind: BlockKind, address: BlockNo) -> bool {
    let mut header = [0; HEADER_BYTES];
    kind.initialize(address, &mut header);
    block[4..HEADER_BYTES] == header[4..]
}
