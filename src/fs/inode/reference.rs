//! Keeping a file alive. An inode is freed when it has no links and nobody holds it.

use std::collections::hash_map::Entry;
use std::sync::Weak;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::format::InodeNo;
use crate::fs::FileSystem;

/// References one file for as long as it lives.
#[derive(Debug)]
pub struct InodeRef {
    file_system: Weak<FileSystem>,
    inode: InodeNo,
}

impl InodeRef {
    pub fn inode(&self) -> InodeNo {
        self.inode
    }

    /// Passes the hold to the kernel, which ends it through [`FileSystem::forget`].
    pub fn into_lookup(mut self) {
        self.file_system = Weak::new();
    }
}

impl Clone for InodeRef {
    fn clone(&self) -> Self {
        let orphaned = || Self { file_system: Weak::new(), inode: self.inode };
        self.file_system.upgrade().map_or_else(orphaned, |file_system| file_system.reference(self.inode))
    }
}

impl Drop for InodeRef {
    fn drop(&mut self) {
        if let Some(file_system) = self.file_system.upgrade() {
            file_system.forget(self.inode, 1);
        }
    }
}

/// Links are counted and holds are taken inside transactions, so the two never race.
#[derive(Default)]
pub struct References {
    counts: FxHashMap<InodeNo, u64>,
    /// Held, with no links.
    unlinked: FxHashSet<InodeNo>,
    /// Neither held nor linked, and waiting to be freed.
    pub abandoned: Vec<InodeNo>,
}

impl References {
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
    pub fn reference(&self, inode: InodeNo) -> InodeRef {
        *self.references.lock().counts.entry(inode).or_default() += 1;
        InodeRef { file_system: self.this.clone(), inode }
    }

    /// Ends `count` holds. It never fails: freeing that would have to wait goes on in the background.
    pub fn forget(&self, inode: InodeNo, count: u64) {
        if self.references.lock().release(inode, count) {
            self.reclaim_soon();
        }
    }

    /// Whether the kernel or a [`InodeRef`] holds the file.
    pub fn is_referenced(&self, inode: InodeNo) -> bool {
        self.references.lock().counts.contains_key(&inode)
    }

    /// Every file that the kernel or a [`InodeRef`] holds.
    pub fn referenced_files(&self) -> Vec<InodeNo> {
        self.references.lock().counts.keys().copied().collect()
    }

    /// Whether some file has lost its last name and is still held, so that its space is yet to come back.
    pub fn has_referenced_orphans(&self) -> bool {
        !self.references.lock().unlinked.is_empty()
    }
}
