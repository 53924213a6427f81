//! Taking file data to the disk, in three steps that are each safe to crash after:
//!
//! 1. **allocate** unwritten extents, which read as zeros;
//! 2. **write** the data;
//! 3. **publish** it: mark the extents written and set the size, in a commit that follows a flush of the data.

use std::borrow::Cow;
use std::ops::Range;

use parking_lot::MutexGuard;
use rangemap::RangeSet;

use super::FileSystem;
use super::active::Active;
use super::read::data_tag;
use super::write::CHUNK_BYTES;
use crate::cache::{Block, Run, patience};
use crate::disk::Operation;
use crate::error::{Error, Result};
use crate::format::{BlockNo, Extent, FileBlock};
use crate::journal::Route;
use crate::store::{File, Progress, Store};

/// Small files are written back together up to this many pages, which bounds how long any of them is locked.
const BATCH_PAGES: usize = 1024;
/// A file with fewer pages than this is not the one that crowds the cache.
const FEW_PAGES: usize = 16;

/// Consecutive whole blocks of a file.
pub struct Piece<'d> {
    pub first: FileBlock,
    pub bytes: Cow<'d, [u8]>,
}

/// Data for one file.
pub struct Job<'a> {
    pub active: &'a Active<'a>,
    /// In order.
    pub pieces: Vec<Piece<'a>>,
    /// The file is at least this long once they are published.
    pub end_offset: u64,
}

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

    fn job(&self) -> Job<'_> {
        let pieces =
            self.pages.iter().map(|(first, page)| Piece { first: *first, bytes: Cow::Borrowed(page) });
        Job { active: self.active, pieces: pieces.collect(), end_offset: self.end_offset }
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

    /// All are allocated before any is written, so that their data lies together and goes out in one sweep.
    fn write_batch(&self, mut batch: Vec<Taken>, route: Route) {
        batch.retain(|taken| !taken.pages.is_empty());
        patience::to_the_end(|| {
            let jobs: Vec<_> = batch.iter().map(Taken::job).collect();
            let placed: Vec<_> = jobs.iter().map(|job| self.place(job)).collect();
            let written = jobs.iter().zip(placed).map(|(job, runs)| {
                runs.and_then(|runs| self.journal().write_data(&runs, route).map(|()| runs))
                    .map(|runs| (job, runs))
            });
            for (taken, written) in batch.iter().zip(written.collect::<Vec<_>>()) {
                match written.and_then(|(job, runs)| self.publish(job).map(|()| runs)) {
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
        if cache.disk().rewards_batching() {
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
    pub(super) fn write_through(&self, job: &Job, route: Route) -> Result<()> {
        let _only_write_back = job.active.write_back.lock();
        self.journal().write_data(&self.locate(job)?, route)?;
        self.publish(job)
    }

    fn blocks_of(&self, job: &Job) -> RangeSet<FileBlock> {
        let blocks =
            |piece: &Piece| piece.first..piece.first + (piece.bytes.len() / self.block_size().bytes()) as u64;
        let mut joined: Vec<Range<FileBlock>> = Vec::new();
        for next in job.pieces.iter().map(blocks) {
            match joined.last_mut() {
                Some(last) if last.end == next.start => last.end = next.end,
                _ => joined.push(next),
            }
        }
        joined.into_iter().collect()
    }

    fn place<'j>(&self, job: &'j Job) -> Result<Vec<Run<'j>>> {
        self.blocks_of(job)
            .into_iter()
            .try_for_each(|blocks| self.allocate(job.active.inode, blocks, true))?;
        self.locate(job)
    }

    /// Where the pieces of a job go, now that they are allocated.
    fn locate<'j>(&self, job: &'j Job) -> Result<Vec<Run<'j>>> {
        let mut extents: Vec<Extent> = Vec::new();
        for blocks in self.blocks_of(job) {
            extents.extend(
                self.volume
                    .transact(|store| store.extents(&store.file(job.active.inode)?, blocks.clone()))?,
            );
        }
        let block_bytes = self.block_size().bytes();
        let mut addresses = extents.iter().map(Extent::addresses);
        let (mut runs, mut room) = (Vec::with_capacity(job.pieces.len()), BlockNo(0)..BlockNo(0));
        for mut rest in job.pieces.iter().map(|piece| &*piece.bytes) {
            while !rest.is_empty() {
                if room.is_empty() {
                    room = addresses.next().ok_or(Error::NoSpace)?;
                }
                let (bytes, later) =
                    rest.split_at(rest.len().min((room.end - room.start) as usize * block_bytes));
                runs.push(Run { address: room.start, bytes, tag: data_tag(job.active.inode) });
                (room.start, rest) = (room.start + (bytes.len() / block_bytes) as u64, later);
            }
        }
        Ok(runs)
    }

    /// The size grows in the last step only, so a crash shows all of an append or none of it.
    fn publish(&self, job: &Job) -> Result<()> {
        let blocks = self.blocks_of(job);
        let mut ranges: Vec<_> = blocks.iter().cloned().collect();
        let mut steps = 0;
        while !ranges.is_empty() {
            let step = match self.change(|store| self.publish_step(store, job, &ranges)) {
                Err(Error::NoSpace) => self.publish_without_splitting(job, &blocks, &mut ranges),
                step => step,
            };
            match step.inspect_err(|error| self.fail_if(steps > 0, error))? {
                Progress::Done => break,
                Progress::StoppedAt(reached) => {
                    ranges.drain(..ranges.partition_point(|range| range.end <= reached));
                    ranges[0].start = ranges[0].start.max(reached);
                }
            }
            steps += 1;
        }
        Ok(())
    }

    /// A change that broke off between its steps leaves work that only recovery can finish.
    pub(super) fn fail_if(&self, is_half_done: bool, error: &Error) {
        if is_half_done {
            self.journal().fail(error);
        }
    }

    fn publish_step(&self, store: &mut Store, job: &Job, ranges: &[Range<FileBlock>]) -> Result<Progress> {
        let mut file = store.file(job.active.inode)?;
        let mut progress = Progress::Done;
        for (index, blocks) in ranges.iter().enumerate() {
            progress = match index > 0 && store.transaction.is_step_full() {
                true => Progress::StoppedAt(blocks.start),
                false => store.mark_range(&mut file, blocks.clone(), true)?,
            };
            if progress != Progress::Done {
                break;
            }
        }
        let has_blocks_past_end = matches!(progress, Progress::StoppedAt(reached) if reached > self.block_size().end_block(file.size.get()));
        if progress == Progress::Done {
            file.size = file.size.get().max(job.end_offset).into();
        }
        save_with_orphan_state(store, &file, has_blocks_past_end).map(|()| progress)
    }

    /// On a full disk there may be no room to split preallocated extents. So this writes zeros to the rest
    /// of the first one, as far as the file goes, and publishes that whole.
    fn publish_without_splitting(
        &self,
        job: &Job,
        written: &RangeSet<FileBlock>,
        ranges: &mut [Range<FileBlock>],
    ) -> Result<Progress> {
        let inode = job.active.inode;
        let (extent, size) = self.volume.transact(|store| {
            let file = store.file(inode)?;
            Ok((
                store.next_extent(&file, ranges[0].start)?.ok_or(Error::NoSpace)?,
                file.size.get().max(job.end_offset),
            ))
        })?;
        let whole = extent.first..extent.end().min(self.block_size().end_block(size));
        let zeros = vec![0; CHUNK_BYTES];
        for gap in written.gaps(&whole).filter(|_| !extent.written) {
            for first in
                (gap.start.0..gap.end.0).step_by(CHUNK_BYTES / self.block_size().bytes()).map(FileBlock)
            {
                let bytes = &zeros[..CHUNK_BYTES.min((gap.end - first) as usize * self.block_size().bytes())];
                let run =
                    Run { address: extent.address + (first - extent.first), bytes, tag: data_tag(inode) };
                self.journal().write_data(&[run], Route::Home)?;
            }
        }
        let is_last = ranges.last().is_some_and(|last| last.end <= whole.end);
        self.change(|store| {
            store.use_reserve();
            let mut file = store.file(inode)?;
            // One extent is always done in one step.
            let _done = store.mark_range(&mut file, whole.clone(), true)?;
            if is_last {
                file.size = size.into();
            }
            save_with_orphan_state(
                store,
                &file,
                !is_last && whole.end > self.block_size().end_block(file.size.get()),
            )?;
            Ok(if is_last { Progress::Done } else { Progress::StoppedAt(whole.end) })
        })
    }
}

/// Saves a file in the middle of a change. While it has written blocks past its size it is an orphan, so
/// that recovery frees them.
pub fn save_with_orphan_state(store: &mut Store, file: &File, has_blocks_past_end: bool) -> Result<()> {
    store.save(file)?;
    store.set_orphan(file.number, has_blocks_past_end || file.links == 0)
}
