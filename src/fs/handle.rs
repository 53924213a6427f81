//! Keeping a file alive. An inode is freed when it has no links and nobody holds it.

use std::collections::hash_map::Entry;
use std::sync::Weak;

use rustc_hash::{FxHashMap, FxHashSet};

use super::FileSystem;
use crate::format::InodeNo;

/// Holds one file for as long as it lives.
#[derive(Debug)]
pub struct Handle {
    file_system: Weak<FileSystem>,
    inode: InodeNo,
}

impl Handle {
    pub fn inode(&self) -> InodeNo {
        self.inode
    }

    /// Passes the hold to the kernel, which ends it through [`FileSystem::forget`].
    pub fn into_lookup(mut self) {
        self.file_system = Weak::new();
    }
}

impl Clone for Handle {
    fn clone(&self) -> Self {
        let orphaned = || Self { file_system: Weak::new(), inode: self.inode };
        self.file_system.upgrade().map_or_else(orphaned, |file_system| file_system.hold(self.inode))
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        if let Some(file_system) = self.file_system.upgrade() {
            file_system.forget(self.inode, 1);
        }
    }
}

/// Links are counted and holds are taken inside transactions, so the two never race.
#[derive(Default)]
pub struct Holds {
    counts: FxHashMap<InodeNo, u64>,
    /// Held, with no links.
    unlinked: FxHashSet<InodeNo>,
    /// Neither held nor linked, and waiting to be freed.
    pub abandoned: Vec<InodeNo>,
}

impl Holds {
    pub fn lost_last_link(&mut self, inode: InodeNo) {
        if self.counts.contains_key(&inode) {
            self.unlinked.insert(inode);
        } else {
            self.abandoned.push(inode);
        }
    }

    pub fn gained_first_link(&mut self, inode: InodeNo) {
        self.unlinked.remove(&inode);
    }

    /// Ends every hold, as an unmount does.
    pub fn release_all(&mut self) {
        self.counts.clear();
        self.abandoned.extend(self.unlinked.drain());
    }

    /// Returns whether that was the end of the file.
    fn release(&mut self, inode: InodeNo, count: u64) -> bool {
        let Entry::Occupied(mut held) = self.counts.entry(inode) else { return false };
        if *held.get() > count {
            *held.get_mut() -= count;
            return false;
        }
        held.remove();
        let was_last = self.unlinked.remove(&inode);
        self.abandoned.extend(was_last.then_some(inode));
        was_last
    }
}

impl FileSystem {
    /// Another hold on the root, or on a file that is held already.
    pub fn hold(&self, inode: InodeNo) -> Handle {
        *self.holds.lock().counts.entry(inode).or_default() += 1;
        Handle { file_system: self.this.clone(), inode }
    }

    /// Ends `count` holds. It never fails: freeing that would have to wait goes on in the background.
    pub fn forget(&self, inode: InodeNo, count: u64) {
        if self.holds.lock().release(inode, count) {
            self.reclaim_soon();
        }
    }

    /// Whether the kernel or a [`Handle`] holds the file.
    pub fn is_held(&self, inode: InodeNo) -> bool {
        self.holds.lock().counts.contains_key(&inode)
    }

    /// Every file that the kernel or a [`Handle`] holds.
    pub fn held_files(&self) -> Vec<InodeNo> {
        self.holds.lock().counts.keys().copied().collect()
    }

    /// Whether some file has lost its last name and is still held, so that its space is yet to come back.
    pub fn holds_unlinked_files(&self) -> bool {
        !self.holds.lock().unlinked.is_empty()
    }
}
