//! Checking the blocks that a read has fetched against their sums.
//!
//! A read does not exclude write-back, so it may fetch a block that is newer than the sum it took. A mismatch
//! therefore proves nothing until it is seen again with the file at rest.

use crate::fs::cache::BlockRun;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, FileBlock, InodeNo, Sum};
use crate::fs::journal::{DataRun, Route};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::read::data_tag;
use crate::fs::ops::contents::scrub::Scrubbed;
use crate::fs::wait::Wait;

/// How a read goes about its work.
#[derive(Clone, Copy)]
pub enum Look {
    /// A mismatch fails it with [`Error::BadData`], and nothing more is done.
    First(Wait),
    /// It has the file's `write_back` lock. A block that mismatches is fetched again, and corrected if it can be.
    AtRest,
}

impl Look {
    pub fn wait(self) -> Wait {
        if let Self::First(wait) = self { wait } else { Wait::Allowed }
    }
}

/// A written block of a file.
#[derive(Clone, Copy)]
pub struct StoredBlock {
    pub inode: InodeNo,
    pub index: FileBlock,
    pub address: BlockNo,
    pub sum: Sum,
}

impl FileSystem {
    /// Runs `read`, and takes a second look if that meets a mismatch.
    pub(super) fn read_checked<T>(
        &self,
        wait: Wait,
        active: &Active,
        read: impl Fn(Look) -> Result<T>,
    ) -> Result<T> {
        match read(Look::First(wait)) {
            Err(Error::BadData { .. }) => wait.check()?,
            outcome => return outcome,
        }
        let _at_rest = active.write_back.lock();
        read(Look::AtRest)
    }

    /// Succeeds if `bytes` are what the file has in that block.
    pub(super) fn verify(&self, look: Look, block: StoredBlock, bytes: &mut [u8]) -> Result<()> {
        if self.passes(block, bytes) {
            return Ok(());
        }
        let error = Error::BadData { offset: self.block_size().offset_of(block.index) };
        if let Look::AtRest = look {
            // It may have been the transfer that failed, or the copy in the cache.
            self.journal().cache().discard(block.address);
            self.journal().read_stored_data(block.address, bytes, data_tag(block.inode))?;
            if self.passes(block, bytes) || self.correct(block, bytes).is_some() {
                return Ok(());
            }
            log::error!("{}: {error}", self.name_for_log(block.inode));
        }
        Err(error)
    }

    pub(super) fn passes(&self, block: StoredBlock, bytes: &[u8]) -> bool {
        block.sum.accepts(bytes)
            || self
                .journal()
                .cache()
                .disk()
                .has_forged_read(self.layout().sector_of(block.address), bytes.len())
    }

    /// Corrects one flipped bit, in `bytes` and on the disk. The file is at rest.
    pub(in crate::fs::ops) fn correct(&self, block: StoredBlock, bytes: &mut [u8]) -> Option<Scrubbed> {
        let offset = self.block_size().offset_of(block.index) + block.sum.correct(bytes)? as u64;
        // Only one sector changes, and the sum stays, so a crash can do no harm.
        let run = BlockRun { address: block.address, bytes, tag: data_tag(block.inode) };
        let routed =
            self.journal().route_data(&[DataRun { first: block.index, run, overwrites: true }], Route::Home);
        let written = routed.and_then(|(home, logged)| {
            logged.iter().try_for_each(|data| {
                self.update(|store| store.transaction.put_data(data.address, data.block.clone()))
            })?;
            self.journal().write_data(&home)
        });
        let (fate, news) = match written {
            Ok(()) => ("is corrected".into(), Scrubbed::Corrected(offset)),
            Err(error) => (format!("stays on the disk: {error}"), Scrubbed::Flipped(offset)),
        };
        log::warn!("{}: a flipped bit at offset {offset} {fate}", self.name_for_log(block.inode));
        Some(news)
    }
}
