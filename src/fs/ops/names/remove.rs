//! unlink and rmdir. They take a name away; the file goes with its last reference.

use crate::fs::error::{Error, Result};
use crate::fs::format::{InodeNo, Timestamp};
use crate::fs::ops::inode::access;
use crate::fs::ops::names::create::save_directory;
use crate::fs::ops::names::list::{find, open_directory};
use crate::fs::ops::{Access, Caller, FileSystem, FsEvent};
use crate::fs::store::{File, Store};

/// Fails unless `victim` is a directory with no entries, or is no directory, as the operation expects.
pub fn check_removable(store: &Store, victim: &File, expects_directory: bool) -> Result<()> {
    match (victim.is_directory(), expects_directory) {
        (true, false) => Err(Error::IsADirectory),
        (false, true) => Err(Error::NotADirectory),
        (true, true) if store.has_entries(victim)? => Err(Error::NotEmpty),
        _ => Ok(()),
    }
}

/// Counts down the links of a file whose name in `directory` is going, and saves it.
pub fn drop_link(store: &mut Store, directory: &mut File, victim: &mut File, now: Timestamp) -> Result<()> {
    if victim.is_directory() {
        victim.links = 0.into();
        count_subdirectories(directory, -1);
    } else {
        victim.links -= 1;
    }
    victim.changed = now;
    if victim.links == 0 {
        store.set_orphan(victim.number, true)?;
    }
    store.save(victim)
}

/// Each subdirectory's `..` is a link to its parent.
pub fn count_subdirectories(directory: &mut File, change: i32) {
    directory.links = directory.links.get().saturating_add_signed(change).max(2).into();
}

impl FileSystem {
    pub fn unlink(&self, caller: &dyn Caller, parent: InodeNo, name: &[u8]) -> Result<()> {
        self.remove(caller, parent, name, false)
    }

    pub fn rmdir(&self, caller: &dyn Caller, parent: InodeNo, name: &[u8]) -> Result<()> {
        self.remove(caller, parent, name, true)
    }

    fn remove(&self, caller: &dyn Caller, parent: InodeNo, name: &[u8], is_rmdir: bool) -> Result<()> {
        let inode = self.operate(caller, |store| {
            let now = self.now();
            let mut directory = open_directory(store, caller, parent, Access::EXECUTE)?;
            let (found, mut victim) = find(store, &directory, name)?.ok_or(Error::NotFound)?;
            access::check_removal(store, caller, &directory, &victim)?;
            check_removable(store, &victim, is_rmdir)?;
            store.remove_entry(&mut directory, found)?;
            drop_link(store, &mut directory, &mut victim, now)?;
            save_directory(store, &mut directory, now)?;
            self.note_links(&victim);
            Ok(victim.number)
        })?;
        let announced = self.finish_operation(caller, &FsEvent::Removed { parent, name, inode });
        self.reclaim_soon();
        announced
    }

    /// The last step of a transaction that dropped a link.
    pub(in crate::fs::ops) fn note_links(&self, file: &File) {
        if file.links == 0 {
            self.references.lock().lost_last_link(file.number);
        }
    }
}
