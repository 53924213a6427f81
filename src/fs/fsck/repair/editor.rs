//! One stage's changes to metadata. They are collected in memory, logged in the journal and only then written
//! to their home blocks, so a power cut cannot tear a block that was valid.
//!
//! A stage calls [`Editor::settle`] whenever its changes are consistent. Those between two calls commit
//! atomically if they touch at most [`Editor::atomic_blocks`] blocks.

use std::collections::BTreeMap;

use super::foundation::begin_epoch;
use super::space::FreeSpace;
use crate::disk::Content;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, HEADER_BYTES, Inode, InodeNo, RecordHeader};
use crate::fs::fsck::read::RawVolume;
use crate::fs::fsck::scan::Scan;

pub struct Editor<'a> {
    pub scan: &'a Scan<'a>,
    pub volume: &'a RawVolume<'a>,
    pub space: FreeSpace<'a>,
    changed: BTreeMap<BlockNo, Vec<u8>>,
    epoch: u64,
    has_committed: bool,
}

impl<'a> Editor<'a> {
    pub fn new(scan: &'a Scan<'a>) -> Self {
        let (volume, space) = (scan.volume, FreeSpace::new(scan));
        let epoch = volume.journal.header.map_or(0, |header| header.epoch);
        Self { scan, volume, space, changed: BTreeMap::new(), epoch, has_committed: false }
    }

    /// Starts a block afresh, and returns it to be filled in.
    pub fn replace(&mut self, address: BlockNo, kind: BlockKind) -> &mut [u8] {
        let block = self.changed.entry(address).or_default();
        block.resize(self.volume.layout.block_size().bytes(), 0);
        kind.initialize(address, block);
        block
    }

    /// Writes a block directly. Nothing may point to it yet, so a torn write is harmless.
    pub fn write_unreferenced(&self, address: BlockNo, kind: BlockKind, body: &[u8]) -> Result<()> {
        let mut block = vec![0; self.volume.layout.block_size().bytes()];
        kind.initialize(address, &mut block);
        block[HEADER_BYTES..].copy_from_slice(body);
        self.volume.checksum_seed.apply(&mut block);
        self.volume.medium.write(address, &block)
    }

    fn inode_block(&self, address: BlockNo) -> Result<Vec<u8>> {
        match self.changed.get(&address) {
            Some(block) => Ok(block.clone()),
            None => self.volume.read(address, Content::Inode),
        }
    }

    /// Reads an inode that the scan found, with any changes that this stage has made.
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

    /// The most blocks that can change atomically between two calls of [`Self::settle`]. It is half a record,
    /// because the other half may hold earlier changes.
    pub fn atomic_blocks(&self) -> usize {
        self.record_capacity() / 2
    }

    /// Marks the changes so far as consistent, and commits them if they fill half a record.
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

    /// Writes `blocks` as the only record of a new epoch, and flushes it.
    fn log(&mut self, blocks: &[(BlockNo, Vec<u8>)]) -> Result<()> {
        assert!(blocks.len() <= self.record_capacity(), "a record fits the journal");
        let (volume, epoch) = (self.volume, self.epoch.wrapping_add(1));
        (self.epoch, self.has_committed) = (epoch.wrapping_add(1), true);
        // This flushes, so the unreferenced blocks are durable before a record points to them.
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
        // The home blocks are durable, so the record can be discarded.
        begin_epoch(volume, self.epoch, false)
    }
}
