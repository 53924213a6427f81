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
mod sync;
pub mod write_out;

use std::borrow::Cow;

use crate::disk::Operation;
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::FileBlock;
use crate::fs::journal::Route;
use crate::fs::nowait;
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::active::Active;
use crate::fs::store::{Budget, Store};
use write_out::{Segment, WriteOut};

/// A file with fewer pages than this is not the one that crowds the cache.
const FEW_PAGES: usize = 16;
/// Writing this many back would hold up the reader of requests, even on a disk that never waits.
const MANY_PAGES: usize = 256;

type Pages = [(FileBlock, Block)];

impl FileSystem {
    /// Writers wait once this many pages are dirty.
    fn dirty_limit(&self) -> usize {
        let budget_blocks = self.journal().cache().budget_blocks();
        if self.options.volatile { budget_blocks } else { budget_blocks / 2 }
    }

    /// The route for data that no fsync has asked for. `-o volatile` keeps it in the running transactions,
    /// which are in memory.
    pub(super) fn unsynced_route(&self) -> Route {
        if self.options.volatile { Route::Logged } else { Route::Home }
    }

    /// Throttles a writer: if it finds the cache full of dirty pages, it writes them back itself.
    pub(super) fn make_room_for_pages(&self, active: &Active) -> Result<()> {
        // A small file may go somewhat over the limit, so that it does not wait for a large one's pages.
        let grace = if active.pages.lock().len() < FEW_PAGES { self.dirty_limit() / 4 } else { 0 };
        if self.active.dirty_pages() < self.dirty_limit() + grace {
            return Ok(());
        }
        // This is megabytes of work even on a disk that never waits, so it must not hold up the reader of requests.
        nowait::may_wait()?;
        // The writer makes only some room, and leaves the rest to write-behind. Another file's write-back may be
        // stalled for good, so it waits only for its own.
        self.write_back_files(|other| {
            self.active.dirty_pages() >= self.dirty_limit() * 3 / 4
                && (other.inode == active.inode || !other.write_back.is_locked())
        })
    }

    /// Writes back the pages that any file has now.
    pub(super) fn write_back_all(&self) -> Result<()> {
        // In nowait mode a busy file would end the pass, and the worker would begin it again.
        if self.active.dirty_pages() > 0 {
            nowait::may_wait()?;
        }
        self.write_back_files(|_| true)
    }

    /// Writes back the files that `is_wanted` picks, oldest first, so that they lie in that order on the disk.
    /// Those that other threads are writing back come last.
    fn write_back_files(&self, mut is_wanted: impl FnMut(&Active) -> bool) -> Result<()> {
        let mut files = self.active.all();
        files.sort_by_cached_key(|active| active.write_back.is_locked());
        files
            .iter()
            .filter(|active| is_wanted(active))
            .try_for_each(|active| self.write_back(active, Route::Home))
    }

    /// Writes back one file's pages. A failure is not returned: it becomes the file's write-back error.
    pub(super) fn write_back(&self, active: &Active, route: Route) -> Result<()> {
        self.write_back_part(active, route, |count| count)
    }

    /// Writes back the first `share(count)` of a file's pages.
    fn write_back_part(
        &self,
        active: &Active,
        route: Route,
        share: impl FnOnce(usize) -> usize,
    ) -> Result<()> {
        match active.pages.lock().len() {
            0 => return Ok(()),
            MANY_PAGES.. => nowait::may_wait()?,
            _ => {}
        }
        self.check_nowait_write()?;
        let _only_write_back = nowait::lock(&active.write_back)?;
        // A later write replaces a page and does not change it, so the snapshot needs no lock.
        let (mut pages, end_offset) = {
            let dirty = active.pages.lock();
            (dirty.snapshot(..), dirty.end_offset())
        };
        pages.truncate(share(pages.len()));
        let Some(&(last, _)) = pages.last() else { return Ok(()) };
        let end_offset = end_offset.min(self.block_size().offset_of(last + 1));
        nowait::allow_waiting(|| {
            if let Err(error) = self.write_pages(active, &pages, end_offset, route) {
                self.record_lost_pages(active, &pages, &error);
            }
        });
        self.update_pages(active, |dirty| dirty.retire(&pages));
        Ok(())
    }

    /// In nowait mode, fails if writing file data might block. Call it before any side effect, because the
    /// request then starts again on a worker.
    pub(super) fn check_nowait_write(&self) -> Result<()> {
        let cache = self.journal().cache();
        cache.check_nowait(Operation::Write)?;
        // The transactions that go with the data may then have to commit first.
        if self.journal().is_filling_up() { cache.check_nowait(Operation::Flush) } else { Ok(()) }
    }

    fn write_pages(&self, active: &Active, pages: &Pages, end_offset: u64, route: Route) -> Result<()> {
        let segments =
            pages.iter().map(|(first, page)| Segment { first: *first, bytes: Cow::Borrowed(page) });
        let write_out = WriteOut::new(self, active.inode, segments.collect(), end_offset, Budget::Reserved);
        write_out.allocate()?;
        let runs = write_out.write_and_publish(route)?;
        assert_eq!(runs.len(), pages.len(), "each page is one run");
        // Reading the pages again would cost a seek or a round trip, so they stay as clean blocks.
        let cache = self.journal().cache();
        if route == Route::Home && cache.holds_data() && cache.can_fit(end_offset) {
            cache.keep(runs.iter().zip(pages).map(|(run, (_, page))| (run.address, page.clone())));
        }
        Ok(())
    }

    fn record_lost_pages(&self, active: &Active, pages: &Pages, error: &Error) {
        // A file system that has turned read-only has logged the reason once already.
        if !self.is_read_only() {
            log::error!("data written to inode {} is lost: {error}", active.inode);
        }
        active.write_back_error.record(error);
        let release = |store: &mut Store| {
            pages.iter().for_each(|&(index, _)| store.release_reservation(active.inode, index..index + 1));
            Ok(())
        };
        self.volume.transact(release).ok();
    }

    /// Takes data to the disk without making it dirty pages. The caller has the file's `writer` lock, and has
    /// written back its pages and allocated the blocks.
    pub(super) fn write_through(
        &self,
        active: &Active,
        segments: Vec<Segment>,
        end_offset: u64,
        route: Route,
    ) -> Result<()> {
        let _only_write_back = active.write_back.lock();
        assert!(active.pages.lock().is_empty(), "an older page would later overwrite this data");
        WriteOut::new(self, active.inode, segments, end_offset, Budget::Available)
            .write_and_publish(route)?;
        Ok(())
    }
}
