//! fsck's block I/O. It makes a disk with bad sectors look like a healthy one.
//!
//! A block that cannot be read, or does not keep what is written to it, gets a stand-in in memory. The scan
//! and the repair then treat it like any other damage, and a late stage of the repair moves its contents to a
//! good block. A read always returns the latest write, whether or not that reached the disk.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::ops::Range;

use super::window::Window;
use crate::disk::{Content, Disk, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, Layout};
use crate::fs::journal::recovery::read_around_bad_sectors;

/// A disk with more bad blocks than this is failing as a whole, and fsck gives up.
const MAX_BAD_BLOCKS: usize = 16_384;
/// The most writes that wait for a flush.
const BATCH_BLOCKS: usize = 1024;
const ADVICE: &str = "copy the disk with ddrescue, and repair the copy";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    /// A read failed. Writing the block may cure that, since a drive then takes a spare sector.
    Unreadable,
    /// A write failed, or could not be read back.
    Unusable,
}

pub struct RawMedium<'a> {
    disk: &'a dyn Disk,
    layout: Layout,
    /// Each bad block's stand-in: what was last written to it, or else its readable sectors among zeros.
    bad: RefCell<BTreeMap<BlockNo, (Health, Vec<u8>)>>,
    unflushed: RefCell<BTreeMap<BlockNo, Vec<u8>>>,
    /// One for metadata and one for data, whose reads alternate. Emptied by each flush.
    windows: RefCell<[Window; 2]>,
}

impl<'a> RawMedium<'a> {
    pub(super) fn new(disk: &'a dyn Disk, layout: Layout) -> Self {
        Self {
            disk,
            layout,
            bad: RefCell::default(),
            unflushed: RefCell::default(),
            windows: RefCell::default(),
        }
    }

    pub(super) fn disk(&self) -> &'a dyn Disk {
        self.disk
    }

    /// The blocks within `blocks` that are known to be bad.
    pub fn bad_within(&self, blocks: Range<BlockNo>) -> Vec<(BlockNo, Health)> {
        self.bad.borrow().range(blocks).map(|(&address, &(health, _))| (address, health)).collect()
    }

    pub fn bad_blocks(&self) -> Vec<(BlockNo, Health)> {
        self.bad_within(BlockNo(0)..BlockNo(u64::MAX))
    }

    pub fn is_bad(&self, address: BlockNo) -> bool {
        self.bad.borrow().contains_key(&address)
    }

    /// Whether a block's contents can be relocated. The layout fixes the place of the others, and of the root
    /// inode.
    pub fn is_movable(&self, address: BlockNo) -> bool {
        self.layout.in_file_area(address, 1)
            && address != self.layout.block_size().locate_inode(self.layout.root()).0
    }

    fn note_bad(&self, address: BlockNo, health: Health, stand_in: Vec<u8>) -> Result<()> {
        let mut bad = self.bad.borrow_mut();
        bad.insert(address, (health, stand_in));
        if bad.len() > MAX_BAD_BLOCKS {
            let message = format!("more than {MAX_BAD_BLOCKS} blocks are bad; {ADVICE}");
            return Err(io::Error::other(message).into());
        }
        Ok(())
    }

    /// What the disk itself has in a block, and whether all of it could be read.
    fn read_disk(&self, address: BlockNo, content: Content) -> Result<(Vec<u8>, bool)> {
        let mut block = vec![0; self.layout.block_size().bytes()];
        let bad = read_around_bad_sectors(self.disk, self.layout.sector_of(address), &mut block, content)?;
        Ok((block, bad.is_empty()))
    }

    /// Shows `take` the blocks, if they continue earlier reads and can be read together with what follows them.
    fn read_ahead<T>(
        &self,
        blocks: Range<BlockNo>,
        content: Content,
        take: impl FnOnce(&[u8]) -> T,
    ) -> Option<T> {
        let window = &mut self.windows.borrow_mut()[usize::from(content == Content::Data)];
        window.read(self.disk, &self.layout, blocks, content).map(take)
    }

    pub fn read(&self, address: BlockNo, content: Content) -> Result<Vec<u8>> {
        let stand_in = self.bad.borrow().get(&address).map(|(_, stand_in)| stand_in.clone());
        if let Some(block) = self.unflushed.borrow().get(&address).cloned().or(stand_in) {
            return Ok(block);
        }
        if let Some(block) = self.read_ahead(address..address + 1, content, <[u8]>::to_vec) {
            return Ok(block);
        }
        let (block, is_whole) = self.read_disk(address, content)?;
        if !is_whole {
            self.note_bad(address, Health::Unreadable, block.clone())?;
        }
        Ok(block)
    }

    /// Reads consecutive blocks of file data: in one request, unless that fails or some of them have stand-ins.
    pub fn read_data(&self, first: BlockNo, buffer: &mut [u8]) -> Result<()> {
        let block_bytes = self.layout.block_size().bytes();
        let blocks = first..first + (buffer.len() / block_bytes) as u64;
        let has_stand_ins = self.bad.borrow().range(blocks.clone()).next().is_some()
            || self.unflushed.borrow().range(blocks.clone()).next().is_some();
        let is_read = !has_stand_ins
            && (self.read_ahead(blocks, Content::Data, |bytes| buffer.copy_from_slice(bytes)).is_some()
                || self.disk.read(self.layout.sector_of(first), buffer, Tag::of(Content::Data)).is_ok());
        if !is_read {
            for (address, bytes) in (first.0..).map(BlockNo).zip(buffer.chunks_mut(block_bytes)) {
                bytes.copy_from_slice(&self.read(address, Content::Data)?);
            }
        }
        Ok(())
    }

    /// Queues a write of whole blocks, padding the last with zeros. [`Self::flush`] handles any failure.
    pub fn write(&self, first: BlockNo, bytes: &[u8]) -> Result<()> {
        let block_bytes = self.layout.block_size().bytes();
        for (address, bytes) in (first.0..).map(BlockNo).zip(bytes.chunks(block_bytes)) {
            let mut block = bytes.to_vec();
            block.resize(block_bytes, 0);
            self.unflushed.borrow_mut().insert(address, block);
            if self.unflushed.borrow().len() >= BATCH_BLOCKS {
                self.flush()?;
            }
        }
        Ok(())
    }

    /// Writes the queued blocks. Afterwards each is either durable or recorded as unusable.
    pub fn flush(&self) -> Result<()> {
        let blocks = self.unflushed.take();
        self.windows.take();
        // The writes are tagged as data. If a remote server refuses a data write, only those sectors fail,
        // and `confirm` reports it. With any other tag, the refusal would fail every later request.
        let put = |(&address, block): (&BlockNo, &Vec<u8>)| {
            self.disk.write(self.layout.sector_of(address), block, Tag::of(Content::Data))
        };
        let confirm = |(&address, block): (&BlockNo, &Vec<u8>)| {
            self.disk.confirm(self.layout.sector_of(address), block.len())
        };
        // All writes are sent before any is confirmed, so that a remote disk can pipeline them.
        let sent: Vec<_> = blocks.iter().map(put).collect();
        for (write, sent) in blocks.iter().zip(sent) {
            let (&address, block) = write;
            // A failed write is retried once, in case the failure was transient.
            let written = confirm(write).and(sent).or_else(|_| put(write).and_then(|()| confirm(write)));
            // Journal blocks are not read back: only recovery reads them, and it tolerates a bad one.
            let is_log = self.layout.journal().contains(&address);
            let is_readable = is_log || self.read_disk(address, Content::Unknown)?.1;
            match written {
                Ok(()) if is_readable => drop(self.bad.borrow_mut().remove(&address)),
                Ok(()) => self.note_bad(address, Health::Unusable, block.clone())?,
                Err(error) => {
                    self.check_can_do_without(address, is_readable, error)?;
                    self.note_bad(address, Health::Unusable, block.clone())?;
                }
            }
        }
        Ok(self.disk.flush()?)
    }

    /// Fails if the write error concerns the whole disk, or leaves readable stale bytes in a block that
    /// cannot be moved, since a later mount would trust those.
    fn check_can_do_without(&self, address: BlockNo, is_readable: bool, error: io::Error) -> Result<()> {
        use io::ErrorKind::{PermissionDenied, QuotaExceeded, ReadOnlyFilesystem, StorageFull};
        if matches!(error.kind(), PermissionDenied | QuotaExceeded | ReadOnlyFilesystem | StorageFull) {
            return Err(error.into());
        }
        let is_spare =
            self.layout.journal().contains(&address) || self.layout.backups().any(|at| at == address);
        if is_readable && !is_spare && !self.is_movable(address) { Err(immovable(address)) } else { Ok(()) }
    }
}

/// The error that stops a repair when going on would discard the journal's only good copy of a block.
pub fn immovable(address: BlockNo) -> Error {
    let message =
        format!("block {address} does not keep what is written to it, and cannot be moved; {ADVICE}");
    io::Error::other(message).into()
}
