//! Writing dirty pages back: when that must happen, and in what company.

use std::borrow::Cow;

use parking_lot::MutexGuard;

use super::FileSystem;
use super::active::Active;
use super::job::{Job, Piece};
use crate::cache::{Block, Run, patience};
use crate::disk::Operation;
use crate::error::{Error, Result};
use crate::format::FileBlock;
use crate::journal::Route;
use crate::store::Store;

/// Small files are written back together up to this many pages, which bounds how long any of them is locked.
const BATCH_PAGES: usize = 1024;
/// A file with fewer pages than this is not the one that crowds the cache.
const FEW_PAGES: usize = 16;

/// The pages that one file had when its write-back began.
struct Taken<'a> {
    active: &'a Active<'a>,
    pages: Vec<(FileBlock, Block)>,
    end_offset: u64,
    _only_write_back: MutexGuard<'a, ()>,
}

impl<'a> Taken<'a> {
    fn new(active: &'a Active<'a>, _only_write_back: MutexGuard<'a, ()>) -> Self {
        let dirty = active.pages.lock();
        Self { active, pages: dirty.snapshot(..), end_offset: dirty.end_offset(), _only_write_back }
    }

    fn job<'j>(&'j self, file_system: &'j FileSystem) -> Job<'j> {
        let pieces =
            self.pages.iter().map(|(first, page)| Piece { first: *first, bytes: Cow::Borrowed(page) });
        Job::new(file_system, self.active.inode, pieces.collect(), self.end_offset)
    }
}

impl FileSystem {
    /// Writers wait once this many pages are dirty.
    pub(super) fn dirty_limit(&self) -> usize {
        let budget_blocks = self.journal().cache().budget_blocks();
        if self.options.volatile { budget_blocks } else { budget_blocks / 2 }
    }

    /// The way for data that nobody asked to have on the disk yet. In the journal it stays in memory.
    pub(super) fn unsynced_route(&self) -> Route {
        if self.options.volatile { Route::Logged } else { Route::Home }
    }

    /// Write-behind on eviction: a writer that finds the cache full of dirty pages writes them out.
    pub(super) fn make_room_for_pages(&self, active: &Active) -> Result<()> {
        let grace = if active.pages.lock().len() < FEW_PAGES { self.dirty_limit() / 4 } else { 0 };
        if self.active.dirty_pages() >= self.dirty_limit() + grace { self.write_back_all() } else { Ok(()) }
    }

    /// Writes back one file's pages. If that fails they are lost, and the file's next fsync says so.
    pub(super) fn write_back(&self, active: &Active, route: Route) -> Result<()> {
        if !active.pages.lock().is_empty() {
            self.journal().cache().may_start(Operation::Write)?;
            self.write_batch(vec![Taken::new(active, patience::lock(&active.write_back)?)], route);
        }
        Ok(())
    }

    /// Writes back the pages that any file has now, oldest file first.
    pub(super) fn write_back_all(&self) -> Result<()> {
        self.journal().cache().may_start(Operation::Write)?;
        let files = self.active.all();
        let (mut batch, mut batch_pages, mut busy) = (Vec::new(), 0, Vec::new());
        for active in files.iter().filter(|active| !active.pages.lock().is_empty()) {
            // Waiting for one file's lock while holding another's could deadlock.
            let Some(lock) = active.write_back.try_lock() else {
                busy.push(active);
                continue;
            };
            let taken = Taken::new(active, lock);
            batch_pages += taken.pages.len();
            batch.push(taken);
            if batch_pages >= BATCH_PAGES {
                self.write_batch(std::mem::take(&mut batch), Route::Home);
                batch_pages = 0;
            }
        }
        self.write_batch(batch, Route::Home);
        busy.into_iter().try_for_each(|active| self.write_back(active, Route::Home))
    }

    /// Commits what write-behind might have reached by now: of each file's pages, the first `share(count)`.
    pub fn sync_part(&self, mut share: impl FnMut(usize) -> usize) -> Result<()> {
        for active in self.active.all().iter().filter(|active| !active.pages.lock().is_empty()) {
            let mut taken = Taken::new(active, active.write_back.lock());
            taken.pages.truncate(share(taken.pages.len()));
            let end = taken.pages.last().map_or(0, |&(index, _)| self.block_size().offset_of(index + 1));
            taken.end_offset = taken.end_offset.min(end);
            self.write_batch(vec![taken], Route::Home);
        }
        self.journal().commit()
    }

    /// All are allocated before any is written, so that their data lies together and goes out in one sweep.
    fn write_batch(&self, mut batch: Vec<Taken>, route: Route) {
        batch.retain(|taken| !taken.pages.is_empty());
        let jobs: Vec<_> = batch.iter().map(|taken| taken.job(self)).collect();
        patience::to_the_end(|| {
            let allocated: Vec<_> = jobs.iter().map(Job::allocate).collect();
            for ((taken, job), allocated) in batch.iter().zip(&jobs).zip(allocated) {
                match allocated.and_then(|()| job.write_and_publish(route)) {
                    Ok(runs) if route == Route::Home => self.keep_in_cache(taken, &runs),
                    Ok(_) => {}
                    Err(error) => self.lose(taken, &error),
                }
                self.update_pages(taken.active, |dirty| dirty.retire(&taken.pages));
            }
        });
    }

    fn keep_in_cache(&self, taken: &Taken, runs: &[Run]) {
        let cache = self.journal().cache();
        if cache.disk().rewards_batching() && cache.can_hold(taken.end_offset) {
            cache.keep(runs.iter().zip(&taken.pages).map(|(run, (_, page))| (run.address, page.clone())));
        }
    }

    fn lose(&self, taken: &Taken, error: &Error) {
        if !self.is_read_only() {
            log::error!("data written to inode {} is lost: {error}", taken.active.inode);
        }
        taken.active.record_failure(error);
        let settle = |store: &mut Store| {
            taken.pages.iter().for_each(|&(index, _)| store.settle(taken.active.inode, index..index + 1));
            Ok(())
        };
        self.volume.transact(settle).ok();
    }

    /// Takes data to the disk without its ever being dirty pages. The caller is the file's writer, and has
    /// written back its pages and allocated the blocks.
    pub(super) fn write_through(
        &self,
        active: &Active,
        pieces: Vec<Piece>,
        end_offset: u64,
        route: Route,
    ) -> Result<()> {
        let _only_write_back = active.write_back.lock();
        Job::new(self, active.inode, pieces, end_offset).write_and_publish(route).map(drop)
    }
}
