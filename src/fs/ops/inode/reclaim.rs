//! Freeing files that have no name and no reference, and finishing what a crash left on the orphan list.

use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo, MAX_FILE_BYTES, Unfinished};
use crate::fs::ops::FileSystem;
use crate::fs::store::{File, Progress, Store};
use crate::fs::wait::Wait;

impl FileSystem {
    /// Frees each abandoned file that takes one transaction and no waiting. It leaves the rest to the background.
    pub(in crate::fs::ops) fn reclaim_soon(&self) {
        if self.references.lock().abandoned.is_empty() {
            return;
        }
        let Some(_only_one) = self.reclaiming.try_lock() else { return self.background.wake_now() };
        while let Some(inode) = self.next_abandoned() {
            if !matches!(self.reclaim_step(Wait::Refused, inode), Ok(Progress::Done)) {
                self.references.lock().abandoned.push(inode);
                return self.background.wake_now();
            }
        }
    }

    /// Returns when every file that was abandoned before is freed.
    pub(in crate::fs::ops) fn reclaim_all(&self) {
        let _only_one = self.reclaiming.lock();
        while let Some(inode) = self.next_abandoned() {
            if let Err(error) = self.reclaim(inode) {
                log::error!("inode {inode} stays on the orphan list until the next mount: {error}");
            }
        }
    }

    /// Frees the files that were just deleted too, which keep their blocks until the kernel forgets them.
    pub fn reclaim_deleted(&self) {
        self.kernel().inspect(|kernel| kernel.await_forgets());
        self.reclaim_all();
    }

    fn next_abandoned(&self) -> Option<InodeNo> {
        self.references.lock().abandoned.pop()
    }

    fn reclaim(&self, inode: InodeNo) -> Result<()> {
        while self.reclaim_step(Wait::Allowed, inode)? != Progress::Done {}
        Ok(())
    }

    fn reclaim_step(&self, wait: Wait, inode: InodeNo) -> Result<Progress> {
        if let Some(active) = self.active.find(inode) {
            let _no_write_back = wait.lock(&active.write_back)?;
            self.update_pages(&active, |pages| pages.truncate(0, self.block_size()));
            self.update_waiting(&active, |waiting| waiting.pages.remove(..));
            active.write_back_error.clear();
        }
        self.attempt_update(wait, |store| self.finish_orphan(store, inode))
    }

    /// Empties the orphan list at mount time, before any other operation.
    pub(in crate::fs::ops) fn recover_orphans(&self) -> Result<()> {
        let mut last_kept = None;
        while let Some(file) = self.volume.transact(|store| store.next_orphan(last_kept))? {
            match self.recover_orphan(&file) {
                // A deleted file only takes up space. A named file would show the blocks past its end.
                Err(error) if file.links == 0 && !self.is_read_only() => {
                    log::error!("inode {} stays on the orphan list: {error}", file.number);
                    last_kept = Some(file.number);
                }
                reclaimed => reclaimed?,
            }
        }
        Ok(())
    }

    fn recover_orphan(&self, file: &File) -> Result<()> {
        if file.unfinished() != Unfinished::OVERWRITE || file.links == 0 {
            self.reclaim(file.number)?;
        }
        if file.unfinished().contains(Unfinished::OVERWRITE) && file.links > 0 {
            // A block that stays without its sum is only unprotected, which is no reason to refuse the disk.
            if let Err(error) = self.add_sums(file.number) {
                log::error!(
                    "{}: some blocks are left without checksums: {error}",
                    self.name_for_log(file.number)
                );
            }
            self.update(|store| store.set_unfinished(file.number, Unfinished::OVERWRITE, false))?;
        }
        Ok(())
    }

    /// One step: of freeing a file with no links, or the blocks past the end of one that has some.
    fn finish_orphan(&self, store: &mut Store, inode: InodeNo) -> Result<Progress> {
        let mut file = store.file(inode)?;
        if file.links == 0 {
            file.size = 0.into();
        }
        if file.kind() == FileKind::File
            && let stopped @ Progress::StoppedAt(_) = self.free_past_end(store, &mut file)?
        {
            store.save(&file)?;
            return Ok(stopped);
        }
        let done = if file.links == 0 { Unfinished::all() } else { Unfinished::FREEING };
        store.set_unfinished(inode, done, false)?;
        if file.links > 0 {
            store.save(&file)?;
            return Ok(Progress::Done);
        }
        if file.kind() == FileKind::Symlink {
            store.set_link_target(&mut file, b"")?;
        }
        store.remove_xattrs(&mut file)?;
        store.free_inode(inode)?;
        Ok(Progress::Done)
    }

    /// One step of freeing the blocks past a file's size.
    pub(in crate::fs::ops) fn free_past_end(&self, store: &mut Store, file: &mut File) -> Result<Progress> {
        let [first, end] = [file.size.get(), MAX_FILE_BYTES].map(|size| self.block_size().end_block(size));
        store.free_range(file, first..end)
    }
}

/// Saves a file in the middle of a change. While it has written blocks past its size it is an orphan, so
/// that recovery frees them.
pub fn save_with_orphan_state(store: &mut Store, file: &File, has_blocks_past_end: bool) -> Result<()> {
    store.save(file)?;
    store.set_orphan(file.number, has_blocks_past_end || file.links == 0)
}
