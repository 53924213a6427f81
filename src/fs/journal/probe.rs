//! What the journal shows to `explain` and `watch`. Nothing here changes it.

use std::ops::Range;

use super::Journal;
use crate::fs::cache::Block;
use crate::fs::format::{BlockNo, InodeNo};

/// A metadata block as a transaction found it, and the file whose tree it is in, if the reader said.
pub type BlockRead = (BlockNo, Option<InodeNo>, Block);

/// A transaction that succeeded.
pub struct Transacted<'a> {
    pub read: &'a [BlockRead],
    pub changed: &'a [(BlockNo, Block)],
    /// Those of the changed blocks that were made anew, whatever their addresses held before.
    pub created: &'a [BlockNo],
    pub freed: &'a [Range<BlockNo>],
}

/// Both calls come with the journal locked, so their order is the journal's own.
pub trait JournalListener: Send + Sync {
    fn transacted(&self, transaction: &Transacted);
    /// The transactions so far have been closed, and a record with these blocks is to follow.
    fn committing(&self, blocks: &[(BlockNo, Block)]);
}

/// How full the journal is.
#[derive(Clone, Copy, Default, serde::Serialize, serde::Deserialize)]
pub struct JournalGauge {
    pub running_blocks: usize,
    pub logged_blocks: usize,
    /// The blocks that records take up. Unknown during a commit or a checkpoint.
    pub used_blocks: Option<u64>,
    pub size_blocks: u64,
    pub records_written: u64,
}

impl Journal {
    /// Never waits for the disk.
    pub fn gauge(&self) -> JournalGauge {
        let used_blocks = self.log.try_lock().map(|log| log.end);
        let state = self.state.lock();
        JournalGauge {
            running_blocks: state.running.len(),
            logged_blocks: state.logged.len(),
            used_blocks,
            size_blocks: self.superblock.layout.journal_blocks(),
            records_written: state.records_written,
        }
    }
}
