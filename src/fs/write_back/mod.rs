//! Writing dirty pages back: when that must happen, and what becomes of them.

pub mod dirty;
pub mod write_out;
pub mod error;
pub mod background;

use std::borrow::Cow;

use crate::cache::Block;
use crate::disk::Operation;
use crate::error::{Error, Result};
use crate::format::FileBlock;
use crate::fs::FileSystem;
use crate::fs::contents::active::Active;
use crate::fs::write_back::write_out::{Segment, WriteOut};
use crate::journal::Route;
use crate::nowait;
use crate::store::{Budget, Store};

/// A file with fewer pages than this is not the one that crowds the cache.
const FEW_PAGES: usize = 16;

type Pages = [(FileBlock, Block)];

impl FileSystem {
    /// Writers wait once this many pages are dirty.
    pub(in crate::fs) fn dirty_limit(&self) -> usize {
        let budget_blocks = self.journal().cache().budget_blocks();
        if self.options.volatile { budget_blocks } else { budget_blocks / 2 }
    }

    /// The way for data that nobody asked to have on the disk yet. In the journal it stays in memory.
    pub(in crate::fs) fn unsynced_route(&self) -> Route {
        if self.options.volatile { Route::Logged } else { Route::Home }
    }

    /// Write-behind on eviction: a writer that finds the cache full of dirty pages writes them out.
    pub(in crate::fs) fn make_room_for_pages(&self, active: &Active) -> Result<()> {
        let grace = if active.pages.lock().len() < FEW_PAGES { self.dirty_limit() / 4 } else { 0 };
        let is_full = || self.active.dirty_pages() >= self.dirty_limit() + grace;
        // Another thread's write-back may be stalled, so it is awaited only if the other files made no room.
        if is_full() {
            self.write_back_files(|active| !active.write_back.is_locked() || is_full())
        } else {
            Ok(())
        }
    }

    /// Writes back one file's pages. If that fails they are lost, and the file's fsync says so.
    pub(in crate::fs) fn write_back(&self, active: &Active, route: Route) -> Result<()> {
        self.write_back_part(active, route, |count| count)
    }

    /// Writes back the pages that any file has now.
    pub(in crate::fs) fn write_back_all(&self) -> Result<()> {
        self.write_back_files(|_| true)
    }

    /// Writes back the files that `is_wanted` picks, oldest first, so that they lie in that order. Those that
    /// others are writing back come last.
    pub(in crate::fs) fn write_back_files(&self, mut is_wanted: impl FnMut(&Active) -> bool) -> Result<()> {
        let mut files = self.active.all();
        files.sort_by_cached_key(|active| active.write_back.is_locked());
        files
            .iter()
            .filter(|active| is_wanted(active))
            .try_for_each(|active| self.write_back(active, Route::Home))
    }

    /// Commits what write-behind might have reached by now: of each file's pages, the first `share(count)`.
    pub fn sync_part(&self, mut share: impl FnMut(usize) -> usize) -> Result<()> {
        self.active
            .all()
            .iter()
            .try_for_each(|active| self.write_back_part(active, Route::Home, &mut share))?;
        self.journal().commit()
    }

    fn write_back_part(
        &self,
        active: &Active,
        route: Route,
        share: impl FnOnce(usize) -> usize,
    ) -> Result<()> {
        if active.pages.lock().is_empty() {
            return Ok(());
        }
        self.check_nowait_write()?;
        let _only_write_back = nowait::lock(&active.write_back)?;
        let (mut pages, end_offset) = {
            let dirty = active.pages.lock();
            (dirty.snapshot(..), dirty.end_offset())
        };
        pages.truncate(share(pages.len()));
        let Some(&(last, _)) = pages.last() else { return Ok(()) };
        let end_offset = end_offset.min(self.block_size().offset_of(last + 1));
        nowait::allow_waiting(|| {
            if let Err(error) = self.write_pages(active, &pages, end_offset, route) {
                self.lose(active, &pages, &error);
            }
        });
        self.update_pages(active, |dirty| dirty.retire(&pages));
        Ok(())
    }

    /// The last point at which data on its way to the disk can still be left to a thread that may wait.
    pub(in crate::fs) fn check_nowait_write(&self) -> Result<()> {
        let cache = self.journal().cache();
        cache.check_nowait(Operation::Write)?;
        if self.journal().is_filling_up() { cache.check_nowait(Operation::Flush) } else { Ok(()) }
    }

    fn write_pages(&self, active: &Active, pages: &Pages, end_offset: u64, route: Route) -> Result<()> {
        let segments =
            pages.iter().map(|(first, page)| Segment { first: *first, bytes: Cow::Borrowed(page) });
        let write_out = WriteOut::new(self, active.inode, segments.collect(), end_offset, Budget::Reserved);
        write_out.allocate()?;
        let one_run_a_page = write_out.write_and_publish(route)?;
        let cache = self.journal().cache();
        if route == Route::Home && cache.disk().hints().rewards_batching && cache.can_hold(end_offset) {
            cache.keep(one_run_a_page.iter().zip(pages).map(|(run, (_, page))| (run.address, page.clone())));
        }
        Ok(())
    }

    fn lose(&self, active: &Active, pages: &Pages, error: &Error) {
        if !self.is_read_only() {
            log::error!("data written to inode {} is lost: {error}", active.inode);
        }
        active.write_back_error.record(error);
        let settle = |store: &mut Store| {
            pages.iter().for_each(|&(index, _)| store.release_reservation(active.inode, index..index + 1));
            Ok(())
        };
        self.volume.transact(settle).ok();
    }

    /// Takes data to the disk without its ever being dirty pages. The caller is the file's writer, and has
    /// written back its pages and allocated the blocks.
    pub(in crate::fs) fn write_through(
        &self,
        active: &Active,
        segments: Vec<Segment>,
        end_offset: u64,
        route: Route,
    ) -> Result<()> {
        let _only_write_back = active.write_back.lock();
        WriteOut::new(self, active.inode, segments, end_offset, Budget::Available)
            .write_and_publish(route)
            .map(drop)
    }
}
