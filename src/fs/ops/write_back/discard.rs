//! Giving free space back to the disk: all of it for `fstrim`, or what has just been freed for `-o discard`.

use std::io::ErrorKind;
use std::ops::Range;

use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, Group};
use crate::fs::ops::FileSystem;

impl FileSystem {
    /// FITRIM: discards the free runs of `least_bytes` or more that lie within `bytes` of the disk. Returns how
    /// many bytes they have. It refuses the arguments that ext4 does.
    pub fn trim(&self, bytes: Range<u64>, least_bytes: u64) -> Result<u64> {
        let (layout, block_bytes) = (self.layout(), self.block_size() as u64);
        let blocks = BlockNo(bytes.start.div_ceil(block_bytes))..BlockNo(bytes.end / block_bytes);
        if bytes.start / block_bytes >= layout.total_blocks() || bytes.end - bytes.start < block_bytes {
            return Err(Error::Invalid("the range has no block of the disk"));
        }
        if least_bytes / block_bytes > layout.group_start(Group(1)).0 {
            return Err(Error::Invalid("no free run is longer than a group"));
        }
        self.journal().check_writable()?;
        // Users expect the space of what they have just deleted, and the end of what they have just overwritten.
        // `volatile` promises to commit nothing unasked.
        if !self.options.volatile {
            self.reclaim_deleted();
            self.write_back_all();
            self.journal().commit()?;
        }
        self.journal().flush_mark()?;
        self.journal().wipe_now()?;
        Ok(self.discard_free(blocks, least_bytes.div_ceil(block_bytes))? * block_bytes)
    }

    /// Discards what is safe to at this moment, of the free runs in `blocks` that have `least_blocks`.
    pub fn discard_free(&self, blocks: Range<BlockNo>, least_blocks: u64) -> Result<u64> {
        self.volume.discard(blocks, least_blocks).map_err(|error| match error {
            Error::Disk(cause) if cause.kind() == ErrorKind::Unsupported => Error::Unsupported,
            error => error,
        })
    }

    /// Under `-o discard`, discards the freed blocks that are safe to by now. A failure costs only the space.
    pub fn discard_freed(&self) {
        match self.journal().take_freed().into_iter().try_for_each(|run| self.discard_free(run, 1).map(drop))
        {
            Ok(()) | Err(Error::ReadOnly) => {}
            Err(Error::Unsupported) => {
                log::warn!("the disk cannot discard, so the option `discard` has no effect");
                self.journal().remember_freed(false);
            }
            Err(error) => log::warn!("freed space was not given back: {error}"),
        }
    }

    /// After a commit that a program waits for, leaves the discarding to the background thread.
    pub(super) fn discard_soon(&self) {
        if self.journal().has_freed_to_discard() {
            self.background.wake_now();
        }
    }

    /// Before the journal is closed, discards all that is left to.
    pub(in crate::fs::ops) fn finish_discarding(&self) {
        // A failure stops the journal, and closing it reports that.
        if self.current_options().discard && self.release_freed().is_ok() {
            self.discard_freed();
        }
    }

    /// Ends the wait of every block whose freeing is committed.
    fn release_freed(&self) -> Result<()> {
        self.journal().flush_mark()?;
        self.journal().checkpoint_now()
    }
}
