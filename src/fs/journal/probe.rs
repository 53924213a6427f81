//! What the journal shows to `explain`, `watch` and `snapshot`. Nothing here changes it.

use std::collections::BTreeMap;
use std::ops::Range;

use super::Journal;
use super::commit::MARK_BLOCKS;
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

/// What reading the journal from the disk would find.
pub struct Committed {
    pub blocks: BTreeMap<BlockNo, Block>,
    /// Recovery needs none of the journal from here on.
    pub end: BlockNo,
}

impl Journal {
    /// Waits for a commit that is under way.
    pub fn committed(&self) -> Committed {
        let (log, journal) = (self.log.lock(), self.superblock.layout.journal());
        let state = self.state.lock();
        let end = if state.is_unrecovered { journal.end } else { journal.start + log.end + MARK_BLOCKS };
        Committed { blocks: state.logged.clone(), end: end.min(journal.end) }
    }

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
