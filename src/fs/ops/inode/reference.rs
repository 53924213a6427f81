//! Keeping a file alive. An inode is freed when it has no links and no references.

use std::collections::hash_map::Entry;
use std::sync::Weak;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::fs::format::InodeNo;
use crate::fs::ops::FileSystem;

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

    /// Passes the reference to the kernel, as one count of its `nlookup`. The kernel drops it
    /// through [`FileSystem::forget`].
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

/// Links are counted and references are taken inside transactions, so the two never race.
#[derive(Default)]
pub struct References {
    counts: FxHashMap<InodeNo, u64>,
    /// Referenced, with no links.
    unlinked: FxHashSet<InodeNo>,
    /// Neither referenced nor linked, and waiting to be freed.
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

    /// Drops every reference, as an unmount does.
    pub fn release_all(&mut self) {
        self.counts.clear();
        self.abandoned.extend(self.unlinked.drain());
    }

    /// Returns whether the file can now be freed.
    fn release(&mut self, inode: InodeNo, count: u64) -> bool {
        let Entry::Occupied(mut counted) = self.counts.entry(inode) else { return false };
        if *counted.get() > count {
            *counted.get_mut() -= count;
            return false;
        }
        counted.remove();
        let was_last = self.unlinked.remove(&inode);
        self.abandoned.extend(was_last.then_some(inode));
        was_last
    }
}

impl FileSystem {
    /// A new reference to the root, or to a file that is referenced already.
    pub fn reference(&self, inode: InodeNo) -> InodeRef {
        *self.references.lock().counts.entry(inode).or_default() += 1;
        InodeRef { file_system: self.this.clone(), inode }
    }

    /// Drops `count` references. It never fails: freeing that would have to wait goes on in the background.
    pub fn forget(&self, inode: InodeNo, count: u64) {
        if self.references.lock().release(inode, count) {
            self.reclaim_soon();
        }
    }

    /// Whether the kernel or an [`InodeRef`] references the file.
    pub fn is_referenced(&self, inode: InodeNo) -> bool {
        self.references.lock().counts.contains_key(&inode)
    }

    /// Every file that the kernel or an [`InodeRef`] references.
    pub fn referenced_files(&self) -> Vec<InodeNo> {
        self.references.lock().counts.keys().copied().collect()
    }

    /// Whether some file has lost its last name and is still referenced, so that its space is yet to come back.
    pub fn has_referenced_orphans(&self) -> bool {
        !self.references.lock().unlinked.is_empty()
    }
}
