//! mkfs and the POSIX operations, with their locking, permissions and times.
//!
//! Each change of names or attributes is one transaction, so it needs no lock of its own: of two racing
//! creates, one simply comes first. Only a file's contents have locks (see [`active`]).
//!
//! Operations take inode numbers. The caller must hold each one, through a [`InodeRef`], so that it cannot
//! be freed and given to another file meanwhile. The root is always held.
//!
//! Inside [`nowait::attempt`], an operation that would wait for the disk fails with
//! [`Error::WouldBlock`](crate::error::Error::WouldBlock) instead, and can be repeated.

mod mkfs;
mod mount;
mod events;
mod names;
mod inode;
mod contents;
mod write_back;

#[cfg(test)]
mod tests;

use std::sync::Weak;

use parking_lot::{Mutex, RwLock};

pub use contents::fallocate::FallocateMode;
pub use contents::read::{Contents, Seek};
pub use contents::replace_range::Snapshot;
pub use contents::write::Written;
pub use events::{FsEvent, Observer};
pub use inode::access::{Access, Caller, User};
pub use inode::metadata::{Entry, Metadata, SetMetadata, SetTime, Usage};
pub use inode::reference::InodeRef;
pub use inode::xattr::XattrMode;
pub use mkfs::{Format, format};
pub use mount::{AccessTimes, Options};
pub use names::create::NewFile;
pub use names::list::Listed;
pub use names::path::FollowLast;
pub use names::rename::RenameMode;

use crate::error::{Error, Result};
use crate::format::{BlockSize, InodeNo, Layout, Timestamp};
use crate::journal::Journal;
use crate::store::{Store, Volume};

/// A mounted file system. Any number of threads may use it at once.
///
/// [`FileSystem::close`] it when done. Dropping it without that loses what a killed process would.
pub struct FileSystem {
    this: Weak<Self>,
    volume: Volume,
    options: Options,
    references: Mutex<inode::reference::References>,
    /// Held while files that were let go of are freed.
    reclaiming: Mutex<()>,
    active: contents::active::ActiveFiles,
    background: write_back::background::Background,
    observers: RwLock<Vec<Observer>>,
    recaller: RwLock<Option<events::Recaller>>,
}

impl FileSystem {
    pub fn layout(&self) -> &Layout {
        &self.journal().superblock().layout
    }

    pub fn root(&self) -> InodeNo {
        self.layout().root()
    }

    fn journal(&self) -> &Journal {
        &self.volume.journal
    }

    fn block_size(&self) -> BlockSize {
        self.layout().block_size()
    }

    fn now(&self) -> Timestamp {
        (self.options.clock)().into()
    }

    /// Runs a transaction that changes something, and sees that it gets committed in time.
    fn update<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        let value = self.volume.transact(|store| {
            store.transaction.check_writable()?;
            work(store)
        })?;
        self.schedule_background_work();
        Ok(value)
    }

    /// Runs something that needs space. The disk is only full once nothing is promised or about to be freed.
    fn with_room<T>(&self, mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
        match attempt() {
            Err(Error::NoSpace) => {
                self.reclaim_all()?;
                self.write_back_all()?;
                attempt()
            }
            result => result,
        }
    }
}
