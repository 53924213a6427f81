//! mkfs and the POSIX operations, with their locking, permissions and times.
//!
//! Each change of names or attributes is one transaction, so it needs no lock of its own: of two racing
//! creates, one simply comes first. Only a file's contents have locks (see [`active`]).
//!
//! Operations take inode numbers. The caller must hold each one, through a [`Handle`], so that it cannot
//! be freed and given to another file meanwhile. The root is always held.
//!
//! Inside [`without_waiting`], an operation that would wait for the disk fails with
//! [`Error::WouldWait`](crate::error::Error::WouldWait) instead, and can be repeated.

// The file system as a whole.
mod mkfs;
mod mount;
mod background;
mod change;

// Who may do what.
mod access;
mod acl;

// Names and attributes.
mod list;
mod path;
mod create;
mod remove;
mod rename;
mod metadata;
mod attributes;

// A file's life.
mod handle;
mod reclaim;

// Contents.
mod loss;
mod active;
mod read;
mod write;
mod write_back;
mod job;
mod truncate;
mod reshape;
mod edges;
mod splice;
mod copy;

#[cfg(test)]
mod tests;

use std::sync::Weak;

use parking_lot::{Mutex, RwLock};

pub use access::{Access, Caller, User};
pub use attributes::AttributeMode;
pub use change::{Change, Observer};
pub use create::NewFile;
pub use handle::Handle;
pub use list::Listed;
pub use metadata::{Entry, Metadata, SetMetadata, SetTime, Usage};
pub use mkfs::{Format, format};
pub use mount::{AccessTimes, Options};
pub use path::FollowLast;
pub use read::{Contents, Seek};
pub use rename::RenameMode;
pub use reshape::Reshape;
pub use splice::Snapshot;
pub use write::Written;

pub use crate::cache::patience::without_waiting;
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
    holds: Mutex<handle::Holds>,
    /// Held while files that were let go of are freed.
    reclaiming: Mutex<()>,
    active: active::ActiveFiles,
    background: background::Background,
    observers: RwLock<Vec<Observer>>,
    recaller: RwLock<Option<change::Recaller>>,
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
    fn change<T>(&self, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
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
