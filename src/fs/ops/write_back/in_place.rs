//! Step 2 of a write-out: putting data into the blocks that it has been given, and its sums into the file's tree.
//!
//! Invariant: whatever a crash leaves in a written block, the sum that it leaves accepts that. There are three cases.
//! - A block that is not published yet reads as zeros, whatever it holds.
//! - A logged block and its sum are one transaction. So a small overwrite is logged.
//! - A large overwrite may be torn anywhere. So its blocks are first *marked*: they lose their sums, the file joins the
//!   orphan list, and that is committed. Recovery sums what the crash has left in them. That would pass old damage
//!   for data, so only a block that has just been read and found sound is marked. The others are logged.

use rangemap::RangeSet;

use crate::fs::error::Result;
use crate::fs::format::{FileBlock, InodeNo, Sum, Sums, Unfinished};
use crate::fs::journal::{DataRun, LoggedData, Route};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::scrub::Fetched;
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
        let overwritten = runs.iter().filter(|run| run.overwrites).map(|data| data.run.bytes.len());
        let logs_overwrites = self.has_sums()
            && !self.is_too_much_to_log(overwritten.sum::<usize>() / self.block_size().bytes());
        let route = if route == Route::Home && logs_overwrites { Route::Hidden } else { route };
        let (mut home, mut logged) = self.journal().route_data(runs, route)?;
        let unchecked = self.check_overwritten(inode, &home)?;
        if !unchecked.is_empty() {
            let blocks = home.iter().flat_map(|data| data.blocks(self.block_size()));
            let (others, sound): (Vec<_>, _) = blocks.partition(|block| unchecked.contains(&block.first));
            let (declined, also_logged) = self.journal().route_data(&others, Route::Logged)?;
            logged.extend(also_logged);
            home = [sound, declined].concat();
            home.sort_by_key(|block| block.first);
        }
        // A write to the disk may fail, and then none of the data is to show.
        self.write_home(inode, &home, budget)?;
        self.in_steps(inode, &logged, budget, log_block)
    }

    /// Reads the blocks that `home` would overwrite, and returns those that must not be marked.
    fn check_overwritten(&self, inode: InodeNo, home: &[DataRun]) -> Result<RangeSet<FileBlock>> {
        let (size, mut unchecked) = (self.block_size(), RangeSet::new());
        let overwrites = home.iter().filter(|data| data.overwrites && self.has_sums());
        let overwritten =
            overwrites.map(|data| data.first..data.first + (data.run.bytes.len() / size.bytes()) as u64);
        let reads_are_dear = self.journal().cache().disk().hints().rewards_batching;
        for blocks in RangeSet::from_iter(overwritten) {
            // Writing a few blocks twice takes less time than the seek or the round trip to read them.
            if reads_are_dear && !self.is_too_much_to_log((blocks.end - blocks.start) as usize) {
                unchecked.insert(blocks);
                continue;
            }
            let check = |(block, bytes): Fetched| {
                if !bytes.is_some_and(|bytes| self.passes(block, bytes)) {
                    unchecked.insert(block.index..block.index + 1);
                }
                None
            };
            self.review(inode, blocks, |sum| sum != Sum::NONE, check)?;
        }
        Ok(unchecked)
    }

    fn write_home(&self, inode: InodeNo, home: &[DataRun], budget: Budget) -> Result<()> {
        if !self.has_sums() {
            return self.journal().write_data(home);
        }
        let write = || {
            self.journal().write_data(home)?;
            self.store_sums(inode, &self.sums_of(home.iter(), Sum::of), budget)
        };
        let marks = self.sums_of(home.iter().filter(|run| run.overwrites), |_| Sum::NONE);
        if marks.is_empty() {
            return write();
        }
        let set_unfinished =
            |wanted| self.update(|store| store.set_unfinished(inode, Unfinished::OVERWRITE, wanted));
        set_unfinished(true)?;
        let written = self
            .store_sums(inode, &marks, budget)
            .and_then(|()| self.journal().commit())
            .and_then(|()| write());
        if written.is_err() {
            // Each block now holds its old data, its new data or some of both, as after a crash.
            if self.add_sums_at_rest(inode, marks[0].0..marks[marks.len() - 1].0 + 1).is_err() {
                // The file stays on the orphan list, so the next mount tries again.
                return written;
            }
        }
        written.and(set_unfinished(false))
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

    fn sums_of<'a>(
        &self,
        runs: impl Iterator<Item = &'a DataRun<'a>>,
        sum: impl Fn(&[u8]) -> Sum,
    ) -> Vec<(FileBlock, Sum)> {
        runs.flat_map(|data| data.blocks(self.block_size()))
            .map(|block| (block.first, sum(block.run.bytes)))
            .collect()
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
