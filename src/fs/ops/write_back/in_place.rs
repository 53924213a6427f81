//! Step 2 of a write-out: putting data into the blocks that it has been given, and its sums into the file's tree.
//!
//! Invariant: whatever a crash leaves in a written block, the sum that it leaves accepts that. There are three cases.
//! - A block that is not published yet reads as zeros, whatever it holds.
//! - A logged block and its sum are one transaction. So a small overwrite is logged.
//! - A large overwrite may be torn anywhere. So its blocks are first *marked*: they lose their sums, the file joins the
//!   orphan list, and that is committed. Recovery sums what the crash has left in them. That would pass old damage
//!   for data, so each block is read first, and one that is not sound keeps its sum until its new one is stored.

use std::ops::Range;

use rangemap::RangeSet;

use crate::fs::error::Result;
use crate::fs::format::{FileBlock, InodeNo, Sum, Sums, Unfinished};
use crate::fs::journal::{DataRun, LoggedData, Route};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::scrub::{Fetched, Scrubbed};
use crate::fs::store::{Budget, File, Store};

/// A step ends after this many changes, so that other transactions get a turn.
const MAX_ITEMS_PER_STEP: usize = 64;

/// Puts a block and its sum into the transaction. The caller saves the file.
pub fn log_block(store: &mut Store, file: &mut File, data: &LoggedData) -> Result<()> {
    store.transaction.put_data(data.address, data.block.clone())?;
    if store.has_sums() { store.set_sums(file, &[(data.index, Sum::of(&data.block))]) } else { Ok(()) }
}

impl FileSystem {
    /// `runs` are in the file's order. The caller has the file's `write_back` lock.
    pub(super) fn write_runs(
        &self,
        inode: InodeNo,
        runs: &[DataRun],
        route: Route,
        budget: Budget,
    ) -> Result<()> {
        // Sums may take what is kept back for them.
        let budget = if budget == Budget::Reserved { budget } else { Budget::Emergency };
        let reads_are_dear = self.journal().cache().disk().hints().rewards_batching;
        if !(reads_are_dear && route == Route::Home && self.needs_marks(runs)) {
            return self.write_batch(inode, runs, route, budget);
        }
        // Logging a short overwrite takes less time than the seek or the round trip to read it. So each batch of those
        // goes as a small fsync does. Its commit shows in time if the homes are bad, before they fill the journal.
        let (size, mut short, mut rest) = (self.block_size(), Vec::new(), Vec::new());
        let continues = |a: &DataRun, b: &DataRun| a.overwrites == b.overwrites && a.end(size) == b.first;
        for stretch in runs.chunk_by(continues) {
            if stretch[0].overwrites && !self.needs_marks(stretch) {
                short.extend(stretch.iter().flat_map(|data| data.blocks(size)));
            } else {
                rest.extend(stretch);
            }
        }
        self.write_batch(inode, &rest, route, budget)?;
        short.chunks(self.journal().max_logged_blocks().max(1)).try_for_each(|batch| {
            self.write_batch(inode, batch, route, budget).and_then(|()| self.journal().commit())
        })
    }

    fn write_batch(&self, inode: InodeNo, runs: &[DataRun], route: Route, budget: Budget) -> Result<()> {
        let logs_overwrites = self.has_sums() && !self.needs_marks(runs);
        let route = if route == Route::Home && logs_overwrites { Route::Hidden } else { route };
        let (home, logged) = self.journal().route_data(runs, route)?;
        // A write to the disk may fail, and then none of the data is to show.
        self.write_home(inode, &home, budget)?;
        self.in_steps(inode, &logged, budget, log_block)
    }

    fn write_home(&self, inode: InodeNo, home: &[DataRun], budget: Budget) -> Result<()> {
        if !self.has_sums() {
            return self.journal().write_data(home);
        }
        let write = || {
            self.journal().write_data(home)?;
            let blocks = home.iter().flat_map(|data| data.blocks(self.block_size()));
            let sums = Vec::from_iter(blocks.map(|block| (block.first, Sum::of(block.run.bytes))));
            self.store_sums(inode, &sums, budget)
        };
        let marks = self.marks_for(inode, home)?;
        let (Some(&(first, _)), Some(&(last, _))) = (marks.first(), marks.last()) else { return write() };
        let was_unfinished = self.update(|store| {
            let was_unfinished = store.file(inode)?.unfinished().contains(Unfinished::OVERWRITE);
            store.set_unfinished(inode, Unfinished::OVERWRITE, true).map(|()| was_unfinished)
        })?;
        let written = self
            .store_sums(inode, &marks, budget)
            .and_then(|()| self.journal().commit())
            .and_then(|()| write());
        // After a failure each block holds its old data, its new data or some of both, as after a crash. If those
        // cannot be summed now, the next mount does it.
        let has_sums_again =
            written.is_ok() || self.add_sums_at_rest(inode, first..last + 1).unwrap_or(false);
        let is_unfinished = was_unfinished || !has_sums_again;
        written.and(self.update(|store| store.set_unfinished(inode, Unfinished::OVERWRITE, is_unfinished)))
    }

    /// Reads the blocks that `home` would overwrite, and returns a mark for each that is sound, or has been corrected.
    fn marks_for(&self, inode: InodeNo, home: &[DataRun]) -> Result<Vec<(FileBlock, Sum)>> {
        let overwrites = home.iter().filter(|data| data.overwrites);
        let mut marks = Vec::new();
        for blocks in RangeSet::from_iter(overwrites.map(|data| data.first..data.end(self.block_size()))) {
            let check = |(block, bytes): Fetched| {
                let is_sound = |bytes: &mut [u8]| {
                    block.sum.accepts(bytes)
                        || matches!(self.correct(block, bytes), Some(Scrubbed::Corrected(_)))
                };
                marks.extend(bytes.is_some_and(is_sound).then_some((block.index, Sum::NONE)));
                None
            };
            self.review(inode, blocks, |sum| sum != Sum::LOST, check)?;
        }
        Ok(marks)
    }

    /// Logs the overwrites that would be logged anyway, but only in the sectors that `arrives` picks. A program may not
    /// count on their being atomic, and a seeded power cut is to show it that. The pages stay dirty.
    pub fn tear_overwrites(&self, mut arrives: impl FnMut() -> bool) -> Result<()> {
        let sector_bytes = self.layout().geometry().sector_bytes();
        for active in self.active.all().iter().filter(|_| self.has_sums()) {
            let (_at_rest, mut torn) = (active.write_back.lock(), Vec::new());
            let pages = active.pages.lock().snapshot(..);
            for (index, page) in pages {
                let Ok(Some(mut data)) = self.fetch_stored(active.inode, index) else { continue };
                let sectors = data.block.bytes_mut().chunks_mut(sector_bytes).zip(page.chunks(sector_bytes));
                sectors.filter(|_| arrives()).for_each(|(old, new)| old.copy_from_slice(new));
                torn.push(data);
                if self.is_too_much_to_log(torn.len()) {
                    torn.clear();
                    break;
                }
            }
            self.in_steps(active.inode, &torn, Budget::Emergency, log_block)?;
        }
        Ok(())
    }

    fn is_too_much_to_log(&self, blocks: usize) -> bool {
        self.journal().route_before_commit(blocks) == Route::Home
    }

    /// Whether `runs` overwrite too much to log it with its sums.
    fn needs_marks(&self, runs: &[DataRun]) -> bool {
        let bytes: usize = runs.iter().filter(|data| data.overwrites).map(|data| data.run.bytes.len()).sum();
        self.has_sums() && self.is_too_much_to_log(bytes / self.block_size().bytes())
    }

    /// Whether writing `blocks` home would take marks, on a disk where their commit takes time.
    pub(in crate::fs::ops) fn would_mark(&self, inode: InodeNo, blocks: Range<FileBlock>) -> Result<bool> {
        if !self.has_sums() || !self.journal().cache().disk().hints().flushes_wait {
            return Ok(false);
        }
        let extents = self.volume.transact(|store| store.extents(&store.file(inode)?, blocks.clone()))?;
        let written_blocks: u64 =
            extents.iter().filter(|extent| extent.written).map(|extent| extent.length).sum();
        Ok(written_blocks > 0 && self.is_too_much_to_log(written_blocks as usize))
    }

    /// `sums` are in the file's order.
    pub(in crate::fs::ops) fn store_sums(
        &self,
        inode: InodeNo,
        sums: &[(FileBlock, Sum)],
        budget: Budget,
    ) -> Result<()> {
        let items = Vec::from_iter(sums.chunk_by(|a, b| Sums::key_of(a.0) == Sums::key_of(b.0)));
        self.in_steps(inode, &items, budget, |store, file, item| store.set_sums(file, item))
    }

    /// Makes a change to a file for each of `items`, in as few transactions as the journal allows.
    fn in_steps<T>(
        &self,
        inode: InodeNo,
        mut items: &[T],
        budget: Budget,
        change: impl Fn(&mut Store, &mut File, &T) -> Result<()>,
    ) -> Result<()> {
        while !items.is_empty() {
            let done = self.update(|store| {
                let (mut file, mut done) = (store.file(inode)?, 0);
                store.budget = budget;
                while done < items.len().min(MAX_ITEMS_PER_STEP)
                    && (done == 0 || !store.transaction.is_step_full())
                {
                    change(store, &mut file, &items[done])?;
                    done += 1;
                }
                store.save(&file).map(|()| done)
            })?;
            items = &items[done..];
        }
        Ok(())
    }
}
