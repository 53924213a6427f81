//! What the file system shows to `explain`, `watch` and `snapshot`.

use std::sync::Arc;

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::journal::probe::{Committed, JournalGauge, JournalListener};
use crate::fs::ops::{FileSystem, FsEvent};
use crate::probe::Listening;

/// An operation that succeeded, and only looked.
pub enum Query<'a> {
    Lookup { parent: InodeNo, name: &'a [u8], inode: InodeNo },
    List { inode: InodeNo },
    Read { inode: InodeNo, offset: u64, bytes: usize },
}

/// Hears of each operation as it ends.
pub trait OperationListener: Send + Sync {
    fn changed(&self, event: &FsEvent);
    fn queried(&self, query: &Query);
}

impl FileSystem {
    /// `listener` hears of every operation, transaction and commit until the result is dropped.
    pub fn listen(
        &self,
        listener: &Arc<impl OperationListener + JournalListener + 'static>,
    ) -> (Listening<'_, dyn OperationListener>, Listening<'_, dyn JournalListener>) {
        (self.probe.listen(listener.clone()), self.journal().probe.listen(listener.clone()))
    }

    pub fn journal_gauge(&self) -> JournalGauge {
        self.journal().gauge()
    }

    pub fn committed(&self) -> Committed {
        self.journal().committed()
    }

    /// As [`FileSystem::sync`], but first waits for the kernel to let go of the files that were just deleted,
    /// so that their space is freed in this commit and not in a later one.
    pub fn settle(&self) -> Result<()> {
        self.reclaim_deleted();
        self.sync()
    }

    pub(in crate::fs::ops) fn note_query(&self, query: Query) {
        self.probe.tell(|listener| listener.queried(&query));
    }
}
