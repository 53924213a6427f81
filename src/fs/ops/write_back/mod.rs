//! Write-back: taking dirty pages to the disk.
//!
//! It starts from an fsync ([`sync`]), from the timer or a crowded cache ([`background`]), or from a writer
//! that finds no room for more pages. Each way leads to [`FileSystem::write_back`], which hands a snapshot of
//! one file's pages to [`write_out`].
//!
//! Invariants:
//! - A dirty page has reserved every block that writing it back can need, so write-back never lacks space.
//! - One thread at a time writes a file back, under the file's `write_back` lock. Writers go on meanwhile.
//! - A page is dropped only after its extent is marked written, so a read finds the data in one or the other.
//! - If write-back fails, the pages are dropped all the same, as on Linux, and the file remembers the [`error`].

pub mod background;
mod companions;
pub mod dirty;
mod discard;
pub mod error;
pub mod in_place;
mod sync;
pub mod waiting;
pub mod write_out;

use std::borrow::Cow;

use crate::fs::cache::Block;
use crate::fs::error::Result;
use crate::fs::format::FileBlock;
use crate::fs::journal::Route;
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;
use crate::fs::store::Budget;
use crate::fs::wait::Wait;
use write_out::{Segment, WriteOut};

/// A file with fewer pages than this is not the one that crowds the cache.
const FEW_PAGES: usize = 16;

type Pages = [(FileBlock, Block)];

impl FileSystem {
    /// Writers wait once this many pages are dirty.
    fn dirty_limit(&self) -> usize {
        let budget_blocks = self.journal().cache().budget_blocks();
        if self.options.volatile { budget_blocks } else { budget_blocks / 2 }
    }

    /// Throttles a writer: if it finds the cache full of dirty pages, it writes them back itself.
    pub(super) fn make_room_for_pages(&self, wait: Wait, active: &Active) -> Result<()> {
        // A small file may go somewhat over the limit, so that it does not wait for a large one's pages.
        let grace = if active.pages.lock().len() < FEW_PAGES { self.dirty_limit() / 4 } else { 0 };
        if self.active.dirty_pages() < self.dirty_limit() + grace {
            return Ok(());
        }
        // This is megabytes of work, even on a disk that never waits.
        wait.check()?;
        // The writer makes only some room, and leaves the rest to write-behind, which may be making enough already.
        // Another file's write-back may be stalled for good, so it waits only for its own.
        drop(active.write_back.try_lock_for(background::STUCK_AFTER));
        self.write_back_files(|other| {
            self.active.dirty_pages() >= self.dirty_limit() * 3 / 4
                && (other.inode == active.inode || !other.write_back.is_locked())
        });
        Ok(())
    }

    /// Writes back the pages that any file has now.
    pub(super) fn write_back_all(&self) {
        self.write_back_files(|_| true)
    }

    /// Writes back the files that `is_wanted` picks, oldest first, so that they lie in that order on the disk.
    /// Those that other threads are writing back come last.
    fn write_back_files(&self, mut is_wanted: impl FnMut(&Active) -> bool) {
        let mut files = self.active.all();
        files.sort_by_cached_key(|active| active.write_back.is_locked());
        files
            .iter()
            .filter(|active| is_wanted(active))
            .for_each(|active| self.write_back(active, Route::Home))
    }

    /// Writes back one file's pages. A failure is not returned: it becomes the file's write-back error.
    pub(super) fn write_back(&self, active: &Active, route: Route) {
        self.write_back_part(active, route, |count| count)
    }

    /// Writes back pages that are in another operation's way, though nothing has asked to sync them.
    pub(super) fn write_back_unasked(&self, active: &Active) {
        let pages = active.pages.lock().len();
        self.write_back(active, self.journal().route_unasked(pages));
    }

    /// Writes back the first `share(count)` of a file's pages.
    fn write_back_part(&self, active: &Active, route: Route, share: impl FnOnce(usize) -> usize) {
        if active.pages.lock().is_empty() {
            return;
        }
        let _only_write_back = active.write_back.lock();
        // A later write replaces a page and does not change it, so the snapshot needs no lock.
        let (mut pages, end_offset) = {
            let dirty = active.pages.lock();
            (dirty.snapshot(..), dirty.end_offset())
        };
        pages.truncate(share(pages.len()));
        let Some(&(last, _)) = pages.last() else { return };
        let end_offset = end_offset.min(self.block_size().offset_of(last + 1));
        if let Err(error) = self.write_pages(active, &pages, end_offset, route) {
            // A file system that has turned read-only has logged the reason once already.
            if !self.is_read_only() {
                log::error!("data written to inode {} is lost: {error}", active.inode);
            }
            active.write_back_error.record(&error);
        }
        self.update_pages(active, |dirty| dirty.retire(&pages));
    }

    fn write_pages(&self, active: &Active, pages: &Pages, end_offset: u64, route: Route) -> Result<()> {
        let segments =
            pages.iter().map(|(first, page)| Segment { first: *first, bytes: Cow::Borrowed(page) });
        let write_out = WriteOut::new(self, active.inode, segments.collect(), end_offset, Budget::Reserved);
        let runs = write_out.run(route)?;
        assert_eq!(runs.len(), pages.len(), "each page is one run");
        // Reading the pages again would cost a seek or a round trip, so they stay as clean blocks.
        let cache = self.journal().cache();
        if route == Route::Home && cache.holds_data() && cache.can_fit(end_offset) {
            cache.keep(runs.iter().zip(pages).map(|(run, (_, page))| (run.run.address, page.clone())));
        }
        Ok(())
    }

    /// Takes data to the disk without making it dirty pages. The caller has the file's `writer` lock, and has
    /// written back its pages.
    pub(super) fn write_out(
        &self,
        active: &Active,
        segments: Vec<Segment>,
        end_offset: u64,
        budget: Budget,
        route: Route,
    ) -> Result<()> {
        let _only_write_back = active.write_back.lock();
        assert!(active.pages.lock().is_empty(), "an older page would later overwrite this data");
        WriteOut::new(self, active.inode, segments, end_offset, budget).run(route).map(drop)
    }
}
