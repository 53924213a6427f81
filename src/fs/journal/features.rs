//! Setting a feature flag on a mounted disk.
//!
//! Invariant: a flag is durable in the superblock and its backups before the record that first uses the feature
//! is written. So an older release never meets a use without the flag, whichever copy it reads.

use super::commit::Log;
use super::{Journal, Transaction};
use crate::disk::Content;
use crate::fs::cache::BlockRun;
use crate::fs::error::Result;
use crate::fs::format::{Feature, Superblock};

impl Transaction<'_> {
    /// Declares that this transaction stores something which needs `feature`. Its commit sets the flag.
    pub fn use_feature(&mut self, feature: Feature) {
        self.changes.features = self.changes.features.with(feature);
    }
}

impl Journal {
    /// Whether the disk has the flag, or will once the transactions so far are committed.
    pub fn has_feature(&self, feature: Feature) -> bool {
        self.superblock.features.contains(feature) || self.state.lock().features_used.contains(feature)
    }

    /// The superblock with the flags that this mount has set.
    pub(super) fn current_superblock(&self) -> Superblock {
        self.superblock.with(self.state.lock().features_stored)
    }

    /// Makes durable the flags that transactions have asked for, if any is new.
    pub(super) fn store_features(&self, log: &Log) -> Result<()> {
        let used = self.state.lock().features_used;
        if self.current_superblock().features.contains(used) {
            return Ok(());
        }
        // The backups go first. Once the primary has a flag, no later mount would set it in them.
        let backup = Superblock { nonce: 0, ..self.superblock.with(used) }.to_block();
        for address in self.superblock.layout.backups() {
            if let Err(error) = self.cache.write(BlockRun::new(address, &backup, Content::Superblock)) {
                log::warn!("the superblock's backup in block {address} cannot be written: {error}");
            }
        }
        self.flush()?;
        self.state.lock().features_stored = used;
        self.write_superblock(log.start > 0)?;
        self.flush()
    }
}
