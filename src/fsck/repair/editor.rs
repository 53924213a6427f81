//! One stage's changes to metadata. They gather in memory and reach their homes by way of the journal, so a
//! power cut cannot tear a block that was sound.

use std::collections::BTreeMap;

use super::foundation::begin_epoch;
use super::space::Space;
use crate::disk::Content;
use crate::error::{Error, Result};
use crate::format::{BlockKind, BlockNo, HEADER_BYTES, Inode, InodeNo, RecordHeader};
use crate::fsck::read::Volume;
use crate::fsck::survey::Survey;

pub struct Editor<'a> {
    pub survey: &'a Survey<'a>,
    pub volume: &'a Volume<'a>,
    pub space: Space<'a>,
    changed: BTreeMap<BlockNo, Vec<u8>>,
    epoch: u64,
    has_committed: bool,
}

impl<'a> Editor<'a> {
    pub fn new(survey: &'a Survey<'a>) -> Self {
        let volume = survey.volume;
        let epoch = volume.journal.header.map_or(0, |header| header.epoch);
        Self {
            survey,
            volume,
            space: Space::new(survey),
            changed: BTreeMap::new(),
            epoch,
            has_committed: false,
        }
    }

    /// Starts a block afresh, and returns it to be filled in.
    pub fn replace(&mut self, address: BlockNo, kind: BlockKind) -> &mut [u8] {
        let block = self.changed.entry(address).or_default();
        block.resize(self.volume.layout.block_size().bytes(), 0);
        kind.initialize(address, block);
        block
    }

    /// Writes a block that nothing points to yet, and that so needs no journal.
    pub fn write_unreferenced(&self, address: BlockNo, kind: BlockKind, body: &[u8]) -> Result<()> {
        let mut block = vec![0; self.volume.layout.block_size().bytes()];
        kind.initialize(address, &mut block);
        block[HEADER_BYTES..].copy_from_slice(body);
        self.volume.checksum_seed.apply(&mut block);
        self.volume.medium.write(address, &block)
    }

    fn inode_block(&self, address: BlockNo) -> Result<Vec<u8>> {
        self.changed.get(&address).cloned().map_or_else(|| self.volume.read(address, Content::Inode), Ok)
    }

    /// An inode of the survey's, or one that this stage has stored.
    pub fn inode(&self, number: InodeNo) -> Result<Inode> {
        let (address, slot) = self.volume.layout.block_size().locate_inode(number);
        Inode::parse(&self.inode_block(address)?, slot).map_err(|cause| Error::damaged(address, cause))
    }

    pub fn store_inode(&mut self, number: InodeNo, inode: &Inode) -> Result<()> {
        let (address, slot) = self.volume.layout.block_size().locate_inode(number);
        let mut block = self.inode_block(address)?;
        inode.store(&mut block, slot);
        self.changed.insert(address, block);
        Ok(())
    }

    /// The most blocks that one record can carry. Their addresses take at most one block in 64.
    fn record_capacity(&self) -> usize {
        let room = self.volume.layout.journal_blocks() as usize;
        room - room.div_ceil(64) - 1
    }

    /// How many blocks can change between two calls of [`Self::settle`], and be sure to do so as one.
    pub fn atomic_blocks(&self) -> usize {
        self.record_capacity() / 2
    }

    /// Marks a point at which the changes so far make sense on their own.
    pub fn settle(&mut self) -> Result<()> {
        if self.changed.len() >= self.atomic_blocks() { self.commit() } else { Ok(()) }
    }

    /// Makes every change durable, and says whether there were any.
    pub fn finish(mut self) -> Result<bool> {
        self.commit()?;
        Ok(self.has_committed)
    }

    fn commit(&mut self) -> Result<()> {
        let mut blocks = Vec::from_iter(std::mem::take(&mut self.changed));
        blocks.iter_mut().for_each(|(_, block)| self.volume.checksum_seed.apply(block));
        blocks.chunks(self.record_capacity()).try_for_each(|blocks| self.log_and_write(blocks))
    }

    /// Leaves blocks in the journal, as a mount does with those that it cannot write home.
    pub fn leave_in_journal(mut self, blocks: &[(BlockNo, Vec<u8>)]) -> Result<()> {
        self.log(&blocks[..blocks.len().min(self.record_capacity())])
    }

    /// The first flush also covers the unreferenced blocks that the record may point to.
    fn log(&mut self, blocks: &[(BlockNo, Vec<u8>)]) -> Result<()> {
        let (volume, epoch) = (self.volume, self.epoch.wrapping_add(1));
        (self.epoch, self.has_committed) = (epoch.wrapping_add(1), true);
        begin_epoch(volume, epoch, true)?;
        let contents = blocks.iter().map(|(address, block)| (*address, block.as_slice()));
        let record =
            RecordHeader::encode(epoch, 0, contents, volume.layout.block_size(), volume.checksum_seed);
        volume.medium.write(volume.layout.journal().start, &record)?;
        volume.medium.flush()
    }

    fn log_and_write(&mut self, blocks: &[(BlockNo, Vec<u8>)]) -> Result<()> {
        let volume = self.volume;
        self.log(blocks)?;
        blocks.iter().try_for_each(|(address, block)| volume.medium.write(*address, block))?;
        volume.medium.flush()?;
        begin_epoch(volume, self.epoch, false)
    }
}
