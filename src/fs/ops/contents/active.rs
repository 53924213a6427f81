//! Files whose contents are in use or not yet on the disk: their locks, and their dirty pages.
//!
//! Locks are taken in the order of the fields below, and all before any transaction. They are fair, so
//! neither readers nor writers starve. Reading and writing do not exclude each other: a write shows its
//! pages and its new size in one step, so a racing read sees old bytes or new ones.

use std::ops::Deref;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::{Mutex, RwLock, RwLockReadGuard, RwLockWriteGuard};
use rustc_hash::FxHashMap;

use crate::fs::error::{Error, Result};
use crate::fs::format::InodeNo;
use crate::fs::ops::write_back::dirty::DirtyPages;
use crate::fs::ops::write_back::error::WriteBackError;
use crate::fs::ops::write_back::waiting::WaitingPages;
use crate::fs::ops::{FileSystem, InodeRef};
use crate::fs::wait::Wait;

#[derive(Default)]
pub struct ActiveFile {
    /// Locked by each write, truncate, fallocate and `replace_range`.
    pub writer: Mutex<()>,
    /// Where each snapshot of the file reads from.
    pub snapshots: Mutex<Vec<Weak<Mutex<InodeRef>>>>,
    /// Locked while data goes to the disk, and by changes that must not overlap with that.
    pub write_back: Mutex<()>,
    /// Shared by readers. Exclusive while blocks are taken from the file, so that none is read after that.
    extent_lock: RwLock<()>,
    /// Locked only for a moment, and may be taken inside a transaction.
    pub pages: Mutex<DirtyPages>,
    /// Likewise, and never together with `pages`.
    pub waiting: Mutex<WaitingPages>,
    pub write_back_error: WriteBackError,
    /// Files are written back in the order in which they came into use.
    pub arrival: u64,
}

impl ActiveFile {
    /// Keeps blocks from leaving the file while they are read.
    pub fn share_extents(&self, wait: Wait) -> Result<RwLockReadGuard<'_, ()>> {
        self.extent_lock.try_read().map_or_else(|| wait.check().map(|()| self.extent_lock.read()), Ok)
    }

    /// Waits for the reads under way, so that blocks can be freed.
    pub fn exclude_readers(&self) -> RwLockWriteGuard<'_, ()> {
        self.extent_lock.write()
    }

    pub fn has_waiting_pages(&self) -> bool {
        !self.waiting.lock().pages.is_empty()
    }

    /// Fails if some of the file's data was lost, or waits for space. Notes that a program has heard so.
    pub fn report_unwritten(&self) -> Result<()> {
        self.waiting.lock().was_reported = true;
        self.write_back_error.report()?;
        if self.has_waiting_pages() { Err(Error::NoSpace) } else { Ok(()) }
    }

    /// Whether another thread is changing the file, or writing it back.
    pub fn is_busy(&self) -> bool {
        self.writer.is_locked() || self.write_back.is_locked()
    }
}

#[derive(Default)]
pub struct ActiveFiles {
    files: Mutex<FxHashMap<InodeNo, Arc<ActiveFile>>>,
    arrivals: AtomicU64,
    dirty_pages: AtomicUsize,
    waiting_pages: AtomicUsize,
}

/// Keeps a file in the table. The last guard to be dropped removes it, unless something is left to write or report.
pub struct Active<'a> {
    table: &'a ActiveFiles,
    pub inode: InodeNo,
    file: Option<Arc<ActiveFile>>,
}

impl ActiveFiles {
    fn guard(&self, inode: InodeNo, file: &Arc<ActiveFile>) -> Active<'_> {
        Active { table: self, inode, file: Some(Arc::clone(file)) }
    }

    pub fn enter(&self, inode: InodeNo) -> Active<'_> {
        let arrive =
            || Arc::new(ActiveFile { arrival: self.arrivals.fetch_add(1, Relaxed), ..ActiveFile::default() });
        self.guard(inode, self.files.lock().entry(inode).or_insert_with(arrive))
    }

    pub fn find(&self, inode: InodeNo) -> Option<Active<'_>> {
        self.files.lock().get(&inode).map(|file| self.guard(inode, file))
    }

    /// All of them, in order of arrival.
    pub fn all(&self) -> Vec<Active<'_>> {
        let mut all: Vec<_> =
            self.files.lock().iter().map(|(&inode, file)| self.guard(inode, file)).collect();
        all.sort_unstable_by_key(|file| file.arrival);
        all
    }

    /// How far a file's dirty and waiting pages reach.
    pub fn end_offset(&self, inode: InodeNo) -> u64 {
        self.files.lock().get(&inode).map_or(0, |file| {
            let waiting_end = file.waiting.lock().pages.end_offset();
            waiting_end.max(file.pages.lock().end_offset())
        })
    }

    /// How many pages of all files wait for space.
    pub fn waiting_pages(&self) -> usize {
        self.waiting_pages.load(Relaxed)
    }

    pub fn is_empty(&self) -> bool {
        self.files.lock().is_empty()
    }

    /// How many pages all files have.
    pub fn dirty_pages(&self) -> usize {
        self.dirty_pages.load(Relaxed)
    }
}

impl Deref for Active<'_> {
    type Target = ActiveFile;

    fn deref(&self) -> &ActiveFile {
        self.file.as_deref().expect("only drop takes the file")
    }
}

impl Drop for Active<'_> {
    fn drop(&mut self) {
        let mut files = self.table.files.lock();
        // Taken under the lock, so that of two guards that go at once, one is the last.
        let Some(file) = self.file.take() else { return };
        // The two references are this guard and the table.
        if Arc::strong_count(&file) == 2
            && !file.has_waiting_pages()
            && file.pages.lock().is_empty()
            && file.write_back_error.is_clear()
        {
            files.remove(&self.inode);
        }
    }
}

impl FileSystem {
    /// Changes a file's pages, and charges the difference to the cache's budget.
    pub(in crate::fs::ops) fn update_pages(&self, active: &ActiveFile, change: impl FnOnce(&mut DirtyPages)) {
        let mut pages = active.pages.lock();
        let before = pages.len();
        change(&mut pages);
        self.active.dirty_pages.fetch_add(pages.len().wrapping_sub(before), Relaxed);
        self.journal().cache().charge(before, pages.len());
    }

    /// Changes a file's waiting pages. No write-back could make room for these, so the cache is not charged.
    pub(in crate::fs::ops) fn update_waiting(
        &self,
        active: &ActiveFile,
        change: impl FnOnce(&mut WaitingPages),
    ) {
        let mut waiting = active.waiting.lock();
        let before = waiting.pages.len();
        change(&mut waiting);
        self.active.waiting_pages.fetch_add(waiting.pages.len().wrapping_sub(before), Relaxed);
    }
}
