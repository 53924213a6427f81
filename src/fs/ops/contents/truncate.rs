//! Setting a file's size. The first transaction is the change; any later ones only free blocks.

use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeNo, MAX_FILE_BYTES};
use crate::fs::ops::at_once::Job;
use crate::fs::ops::contents::active::Active;
use crate::fs::ops::contents::edges::Edges;
use crate::fs::ops::contents::read::check_regular;
use crate::fs::ops::inode::reclaim::save_with_orphan_state;
use crate::fs::ops::{Caller, FileSystem, Metadata};
use crate::fs::store::{File, Progress, Store};

/// A further change to the inode, such as its times, to be made in the same transaction. The callee saves it.
pub type InodeUpdate<'a> = &'a dyn Fn(&mut Store, &mut File) -> Result<()>;

impl FileSystem {
    /// Sets a file's size, in one transaction with `also`.
    pub(in crate::fs::ops) fn truncate(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        size: u64,
        also: InodeUpdate,
    ) -> Result<Metadata> {
        let active = self.active.enter(inode);
        self.decide(caller, &active, Job::Truncate)?;
        let _writer = active.writer.lock();
        self.truncate_locked(&active, size, also)
    }

    /// The caller has the file's `writer` lock.
    pub(in crate::fs::ops) fn truncate_locked(
        &self,
        active: &Active,
        size: u64,
        also: InodeUpdate,
    ) -> Result<Metadata> {
        if size > MAX_FILE_BYTES {
            return Err(Error::FileTooLarge);
        }
        active.write_back_error.clear_if_reported();
        // The new size is stored at once, so the data below it must go first.
        if size > self.stored_size(active.inode)? {
            self.write_back_unasked(active);
        }
        let _no_write_back = active.write_back.lock();
        let stored_size = self.stored_size(active.inode)?;
        let kept_bytes = size.min(stored_size);
        let rest_of_last_block = kept_bytes..kept_bytes.next_multiple_of(self.block_size() as u64);
        let last = self.block_size().block_at(kept_bytes);
        let is_replaced = active.pages.lock().range(last..last + 1).next().is_some();
        let edges = match self.zeroed_edges(active.inode, [rest_of_last_block]) {
            // The write that cures the block is still in memory.
            Err(Error::BadData { .. }) if is_replaced => Edges::default(),
            edges => edges?,
        };
        let _no_readers = active.exclude_readers();
        let step = |store: &mut Store, file: &mut File| {
            // As on ext4, growing keeps what was preallocated past the end, and shrinking does not.
            let progress =
                if size <= stored_size { self.free_past_end(store, file)? } else { Progress::Done };
            save_with_orphan_state(store, file, progress != Progress::Done)?;
            Ok::<_, Error>(progress)
        };
        let mut progress = self.update(|store| {
            let mut file = store.file(active.inode)?;
            also(store, &mut file)?;
            edges.log(store, &mut file)?;
            file.size = size.into();
            let progress = step(store, &mut file)?;
            self.update_pages(active, |pages| pages.truncate(size, self.block_size()));
            self.update_waiting(active, |waiting| waiting.truncate(size, self.block_size()));
            Ok(progress)
        })?;

        while progress != Progress::Done {
            let next = self.update(|store| step(store, &mut store.file(active.inode)?));
            // A failure between steps leaves work that only recovery can finish.
            progress = next.inspect_err(|error| self.journal().fail(error))?;
        }
        self.metadata(active.inode)
    }

    /// The size in the inode, without what is still in memory.
    pub(in crate::fs::ops) fn stored_size(&self, inode: InodeNo) -> Result<u64> {
        self.volume.transact(|store| {
            let file = store.file(inode)?;
            check_regular(&file)?;
            Ok(file.size.get())
        })
    }
}
