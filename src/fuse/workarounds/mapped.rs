//! Stores through shared mappings, which only the kernel knows of until it writes their pages back.
//!
//! Limit: FUSE announces neither a mapping nor a store. But the kernel writes a dirty page back before it drops
//! it, so the daemon *collects* stores by telling the kernel to drop pages. It does so before it says that
//! a file has no data somewhere, since programs skip what they take for a hole, and before the mount ends.
//!
//! Invariants:
//! - SEEK_DATA and SEEK_HOLE report a hole only once its pages have been dropped.
//! - While the kernel may have pages over a file's holes, it caches no attributes, and a stat drops those
//!   pages first. So `st_blocks` counts the stores, and a later seek does not move the times under `tar`.
//! - Where collecting would do harm, holes count as data, and `st_blocks` is not 0.
//! - A store that cannot be kept is the file's write-back error, until an fsync has reported it.
//! - Pages with stores that were refused are dropped after the reply. The next fsync, stat or open waits for that.
//! - Collecting waits for READ and WRITE requests. So it runs on no ordinary reader's thread, and in no request
//!   that locks pages or holds their write-back up: read, write and setattr.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use fuser::Errno;
use lru::LruCache;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::{FxBuildHasher, FxHashMap, FxHashSet};

use super::follow;
use crate::disk::Faults;
use crate::fs::error::{Error, Result};
use crate::fs::format::InodeNo;
use crate::fs::{Contents, FallocateMode, Metadata, Seek, Written};
use crate::fuse::{Bridge, RequestError, Requester};

/// Past this many, a file's nearest holes are noted as one, with the data between them.
const MAX_NOTED_HOLES: usize = 32;
/// The other workers are left for the writes that these wait for.
const MAX_COLLECTORS: usize = crate::fuse::workers::MAX_THREADS / 2;
/// How long a stall may hold up the metadata that written-back pages need.
const STALLED_READ_TIMEOUT: Duration = Duration::from_secs(1);

/// What the daemon knows of the kernel's page cache.
pub struct PageCache {
    /// False for as long as the mount has only been read-only.
    takes_stores: AtomicBool,
    state: Mutex<KernelPages>,
    /// Locked by [`Bridge::collect_latest`], since a second call would pass over the files that the first has taken.
    sweep: Mutex<()>,
    /// Grows for as long as collecting gets anywhere.
    progress: AtomicU64,
    /// How many workers are collecting.
    collectors: AtomicUsize,
}

#[derive(Default)]
struct KernelPages {
    /// The files of which it may have pages. Each page comes with a READ or a WRITE, except under `-o writeback`.
    files: RecentFiles,
    cached_holes: FxHashMap<InodeNo, CachedHoles>,
    collections_begun: u64,
    /// The files whose new mode the kernel has yet to fetch.
    stale_modes: FxHashSet<InodeNo>,
    /// The files of which the kernel has pages with refused stores.
    refused_stores: FxHashSet<InodeNo>,
}

struct RecentFiles(LruCache<InodeNo, (), FxBuildHasher>);

impl RecentFiles {
    fn take_latest(&mut self, count: usize) -> FxHashSet<InodeNo> {
        std::iter::from_fn(|| self.0.pop_mru()).take(count).map(|(inode, ())| inode).collect()
    }
}

impl Default for RecentFiles {
    fn default() -> Self {
        Self(LruCache::unbounded_with_hasher(FxBuildHasher))
    }
}

/// The offsets at which the kernel may have a page over a hole of one file.
#[derive(Default)]
struct CachedHoles {
    /// Noted since the last collection began.
    new: RangeSet<u64>,
    /// Being collected, which a second stat has to wait for as well.
    collecting: RangeSet<u64>,
    /// The last collection to begin, which alone covers all of `collecting`.
    collection: u64,
}

/// Adds holes to a set that stays small, however many holes a file has.
fn note_holes(noted: &mut RangeSet<u64>, holes: impl IntoIterator<Item = Range<u64>>) {
    for hole in holes {
        noted.insert(hole);
        if noted.len() > MAX_NOTED_HOLES {
            let gaps = noted.iter().zip(noted.iter().skip(1)).map(|(before, after)| before.end..after.start);
            noted.extend(gaps.min_by_key(|gap| gap.end - gap.start));
        }
    }
}

impl KernelPages {
    /// Returns the collection's number, and what it has to cover.
    fn begin_collection(&mut self, inode: InodeNo) -> Option<(u64, RangeSet<u64>)> {
        let holes = self.cached_holes.get_mut(&inode)?;
        self.collections_begun += 1;
        holes.collection = self.collections_begun;
        note_holes(&mut holes.collecting, std::mem::take(&mut holes.new));
        Some((holes.collection, holes.collecting.clone()))
    }

    fn end_collection(&mut self, inode: InodeNo, number: u64) {
        if let Some(holes) = self.cached_holes.get_mut(&inode).filter(|holes| holes.collection == number) {
            holes.collecting.clear();
            if holes.new.is_empty() {
                self.cached_holes.remove(&inode);
            }
        }
    }
}

impl PageCache {
    pub fn new(takes_stores: bool) -> Self {
        Self {
            takes_stores: takes_stores.into(),
            state: Mutex::default(),
            sweep: Mutex::default(),
            progress: 0.into(),
            collectors: 0.into(),
        }
    }

    fn takes_stores(&self) -> bool {
        self.takes_stores.load(Relaxed)
    }

    /// Call before the reply that leaves the kernel with pages of a file.
    pub fn note_pages(&self, inode: InodeNo) {
        self.state.lock().files.0.put(inode, ());
    }

    pub fn has_cached_holes(&self, inode: InodeNo) -> bool {
        self.state.lock().cached_holes.contains_key(&inode)
    }

    pub fn has_refused_stores(&self, inode: InodeNo) -> bool {
        self.state.lock().refused_stores.contains(&inode)
    }

    pub fn progress(&self) -> u64 {
        self.progress.load(Relaxed)
    }
}

impl Bridge {
    /// READ, which leaves the kernel with pages over any holes in the range.
    pub fn read(&self, caller: &Requester, inode: InodeNo, offset: u64, length: usize) -> Result<Contents> {
        let contents = self.files.read_pages(caller, inode, offset, length)?;
        self.page_cache.note_pages(inode);
        self.note_cached_holes(inode, &contents.holes);
        Ok(contents)
    }

    pub fn fallocate(
        &self,
        caller: &Requester,
        inode: InodeNo,
        how: FallocateMode,
        offset: u64,
        length: u64,
    ) -> Result<()> {
        let is_synchronous = self.may_be_synchronous(caller, inode);
        if is_synchronous {
            caller.leave_reader()?;
        }
        let mode_changed = self.files.fallocate(caller, inode, how, offset, length)?;
        if !matches!(how, FallocateMode::Allocate { .. }) {
            // The kernel keeps the pages that the hole covers only in part.
            self.note_cached_holes(inode, &[offset, offset + length - 1].map(|edge| edge..edge + 1));
        }
        self.finish_write(inode, Written { bytes: 0, mode_changed });
        if is_synchronous { self.files.fsync(caller, inode) } else { Ok(()) }
    }

    /// COPY_FILE_RANGE. The kernel has just written back the source's dirty pages. If that failed, those pages
    /// are the only copy of their bytes. After a copy of its own, the kernel also honours `O_SYNC`.
    pub fn copy_range(
        &self,
        caller: &Requester,
        from: (InodeNo, u64),
        to: (InodeNo, u64),
        length: usize,
    ) -> Result<usize, RequestError> {
        if self.files.has_write_error(from.0) || self.may_be_synchronous(caller, to.0) {
            return Err(RequestError::Protocol(Errno::EXDEV, "the kernel is to copy from its own pages"));
        }
        Ok(self.finish_write(to.0, self.files.copy_range(caller, from, to, length)?))
    }

    /// Call before the reply that leaves the kernel with pages over `holes`.
    fn note_cached_holes(&self, inode: InodeNo, holes: &[Range<u64>]) {
        if holes.is_empty() || !self.page_cache.takes_stores() {
            return;
        }
        let first_note = || {
            // Under the lock, so that no other read is answered while the kernel still trusts `st_blocks`.
            self.drop_attributes(inode);
            CachedHoles::default()
        };
        let mut state = self.page_cache.state.lock();
        note_holes(
            &mut state.cached_holes.entry(inode).or_insert_with(first_note).new,
            holes.iter().cloned(),
        );
    }

    /// Makes the next stat skip collecting, whose notification would keep the kernel from taking the new mode.
    pub fn note_stale_mode(&self, inode: InodeNo) {
        self.page_cache.state.lock().stale_modes.insert(inode);
    }

    pub fn forget(&self, inode: InodeNo, count: u64) {
        self.files.forget(inode, count);
        let mut state = self.page_cache.state.lock();
        let is_known = state.files.0.contains(&inode)
            || state.cached_holes.contains_key(&inode)
            || state.stale_modes.contains(&inode)
            || state.refused_stores.contains(&inode);
        // A new lookup may have overtaken this FORGET.
        if is_known && !self.files.is_referenced(inode) {
            state.files.0.pop(&inode);
            state.cached_holes.remove(&inode);
            state.stale_modes.remove(&inode);
            state.refused_stores.remove(&inode);
        }
    }

    /// Until this is done, programs that read the file would see bytes that it does not have.
    pub fn drop_refused_stores(&self, caller: &Requester, inode: InodeNo) -> Result<()> {
        if self.page_cache.has_refused_stores(inode) {
            self.as_collector(caller, || {
                self.page_cache.state.lock().refused_stores.remove(&inode);
                self.collect(inode, 0..i64::MAX as u64)?;
                Ok(true)
            })?;
        }
        Ok(())
    }

    /// GETATTR and STATX. A GETATTR with a file handle precedes a read, which needs only the size.
    pub fn stat(&self, caller: &Requester, inode: InodeNo, is_for_read: bool) -> Result<Metadata> {
        if !is_for_read {
            self.drop_refused_stores(caller, inode)?;
        }
        // After a notification the kernel shows this reply to stat, but goes on checking access by the old mode.
        let has_stale_mode = self.page_cache.state.lock().stale_modes.remove(&inode);
        if !is_for_read && !has_stale_mode && self.page_cache.has_cached_holes(inode) {
            self.as_collector(caller, || self.collect_cached_holes(inode))?;
        }
        self.files.stat(caller, inode).inspect_err(|_| {
            if has_stale_mode {
                self.note_stale_mode(inode);
            }
        })
    }

    /// SEEK_DATA and SEEK_HOLE. The kernel locks the file for them, so holes can only shrink meanwhile.
    pub fn seek(&self, caller: &Requester, inode: InodeNo, mut offset: u64, wanted: Seek) -> Result<u64> {
        if !self.may_have_stores_in_holes(inode) {
            return self.files.seek(caller, inode, offset, wanted);
        }
        self.collect_writes(caller, inode)?;
        let size = self.files.stat(caller, inode)?.size;
        let find = |from, wanted| match self.files.seek(caller, inode, from, wanted) {
            Err(Error::PastTheEnd) if from < size => Ok(size),
            found => found,
        };
        loop {
            let start = if wanted == Seek::Hole { find(offset, Seek::Hole)? } else { offset };
            if wanted == Seek::Hole && start >= size {
                return Ok(start);
            }
            let hole = start..find(start, Seek::Data)?;
            // A page that once held the end of the file can lie over a hole that no read has met.
            let collect =
                || Ok(self.collect_cached_holes(inode)? && self.collect(inode, hole.clone()).map(|()| true)?);
            // A sparse copy comes here after each read, and the way to a worker and back would take most of its time.
            if !hole.is_empty() && (!follow::is_follower() || self.connection.has_queued_requests()) {
                caller.leave_reader()?;
            }
            if !hole.is_empty() && !self.count_collector(collect)? {
                return Ok(if wanted == Seek::Hole { size } else { offset });
            }
            let found = self.files.seek(caller, inode, start, wanted)?;
            if wanted == Seek::Data || hole.contains(&found) {
                return Ok(found);
            }
            // Stores have filled that hole. The next one may have some too.
            offset = start;
        }
    }

    /// False if each page that the kernel has of the file lies over data.
    fn may_have_stores_in_holes(&self, inode: InodeNo) -> bool {
        // A page can cover small blocks that no read has met, and one whose write-back failed has lost its block.
        let is_each_hole_noted = self.files.layout().block_size() as u64 >= ::procfs::page_size()
            && !self.files.has_write_error(inode);
        self.page_cache.takes_stores()
            && (!is_each_hole_noted
                || self.page_cache.has_cached_holes(inode)
                || self.writers.has_open(inode))
    }

    /// A WRITE of dirty pages. The kernel overlooks a short count, and forgets an error with the inode.
    /// So the reply is success, and the file remembers the error for msync, fsync and the unmount.
    pub fn write_pages(
        &self,
        caller: &Requester,
        inode: InodeNo,
        offset: u64,
        pages: &[u8],
    ) -> Result<usize> {
        // The host's sync waits for this reply, so a stall must not keep the pages from reaching the cache.
        let write = || self.files.write(caller, inode, offset, pages);
        let outcome = match Faults::reading_past_stalls(STALLED_READ_TIMEOUT, write) {
            Err(Error::WouldBlock) => return Err(Error::WouldBlock),
            Ok(written) if self.finish_write(inode, written) < pages.len() => Err(Error::NoSpace),
            outcome => outcome.map(drop),
        };
        if let Err(cause) = &outcome {
            let is_cached = self.files.kernel_caches_writes();
            let what = if is_cached { "cached writes to" } else { "stores through a mapping of" };
            log::error!("{what} inode {inode} are lost: {cause}");
            self.files.record_write_error(inode, cause);
            self.page_cache.state.lock().refused_stores.insert(inode);
            // An open checks the mode, so with no attributes cached it sends a GETATTR.
            self.drop_attributes(inode);
        }
        let is_waiting = self.files.waiting_blocks(inode) > 0;
        self.tell_writers(inode, outcome.err().or(is_waiting.then_some(Error::NoSpace)));
        self.page_cache.progress.fetch_add(1, Relaxed);
        Ok(pages.len())
    }

    /// Collects the stores to every file. Unlike syncfs, this needs no path to the mount.
    pub fn collect_all(&self) -> Result<()> {
        self.collect_latest(usize::MAX)
    }

    /// Collects from the files with cached writes, and from the last `count` of which the kernel has been given pages.
    pub fn collect_latest(&self, count: usize) -> Result<()> {
        if !self.page_cache.takes_stores() || !self.connection.is_open() {
            return Ok(());
        }
        let collect = |inode| {
            self.page_cache.progress.fetch_add(1, Relaxed);
            self.collect(inode, 0..i64::MAX as u64).inspect_err(|_| self.page_cache.note_pages(inode))
        };
        let _only_sweep = self.page_cache.sweep.lock();
        let mut files = self.page_cache.state.lock().files.take_latest(count);
        files.extend(self.writers.open_files());
        let collected = files.into_iter().map(collect).fold(Ok(()), Result::and);
        collected.and(self.date_open_files())
    }

    /// Called before a mount that began read-only becomes writable.
    pub fn expect_stores(&self) -> Result<()> {
        // The pages that the kernel has over holes were not noted, so they have to go.
        if self.page_cache.takes_stores.swap(true, Relaxed) { Ok(()) } else { self.collect_all() }
    }

    /// Under `-o writeback`, collects what write(2) has left in the kernel, which may lie past the end of the file.
    pub fn collect_writes(&self, caller: &Requester, inode: InodeNo) -> Result<()> {
        let collect = || self.collect(inode, 0..i64::MAX as u64).map(|()| true);
        if self.writers.has_open(inode) && !self.as_collector(caller, collect)? {
            return Err(std::io::Error::other("too many requests are waiting for cached writes").into());
        }
        Ok(())
    }

    /// Runs `collect` for a request, if a worker can be spared. On false, the holes have to count as data.
    fn as_collector(&self, caller: &Requester, collect: impl FnOnce() -> Result<bool>) -> Result<bool> {
        caller.leave_reader()?;
        self.count_collector(collect)
    }

    fn count_collector(&self, collect: impl FnOnce() -> Result<bool>) -> Result<bool> {
        let collectors = &self.page_cache.collectors;
        let collected = if collectors.fetch_add(1, Relaxed) < MAX_COLLECTORS { collect() } else { Ok(false) };
        collectors.fetch_sub(1, Relaxed);
        collected
    }

    /// Returns false where more stores might not be kept. The kernel's pages are their only copy, and stay.
    fn collect_cached_holes(&self, inode: InodeNo) -> Result<bool> {
        let Some((number, holes)) = self.page_cache.state.lock().begin_collection(inode) else {
            return Ok(true);
        };
        if self.files.is_read_only() || self.files.has_write_error(inode) {
            return Ok(false);
        }
        holes.into_iter().try_for_each(|hole| self.collect(inode, hole))?;
        self.page_cache.state.lock().end_collection(inode, number);
        Ok(true)
    }

    /// Drops the pages that `bytes` touch. A failure is logged.
    pub fn drop_pages(&self, inode: InodeNo, bytes: Range<u64>) {
        if !bytes.is_empty()
            && let Err(error) = self.collect(inode, bytes)
        {
            log::warn!("cannot drop the kernel's pages of inode {inode}: {error}");
        }
    }

    fn collect(&self, inode: InodeNo, bytes: Range<u64>) -> Result<()> {
        // To the kernel, a length of 0 would mean the rest of the file.
        assert!(!bytes.is_empty());
        let (node, length) = (self.numbering.node(inode), bytes.end - bytes.start);
        match self.notifier.inval_inode(node, bytes.start as i64, length as i64) {
            Err(error) if self.connection.is_open() => Err(error.into()),
            _ => Ok(()),
        }
    }
}

#[test]
fn any_number_of_holes_is_covered_by_a_few_ranges() {
    let holes = || (0..10_000_u64).map(|index| index * 7919 % 10_000 * 8192).map(|start| start..start + 4096);
    let mut noted = RangeSet::new();
    note_holes(&mut noted, holes());
    assert_eq!(noted.len(), MAX_NOTED_HOLES);
    assert!(holes().all(|hole| noted.gaps(&hole).next().is_none()));
}
