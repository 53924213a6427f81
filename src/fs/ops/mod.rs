//! mkfs and the POSIX operations, with their locking, permissions and times.
//!
//! | module | what is in it |
//! | --- | --- |
//! | [`names`] | lookup, readdir, create, link, unlink and rename |
//! | [`inode`] | stat, chmod, permissions, xattrs, and when a file is freed |
//! | [`contents`] | read, write, truncate and fallocate |
//! | [`write_back`] | dirty pages, their way to the disk, fsync and the commit timer |
//! | [`operation`] | what every operation shares: its transaction, and its answer to a full disk |
//!
//! Invariants:
//! - A change of names or metadata is one transaction, so it needs no lock of its own: of two racing creates,
//!   one simply comes first. Only a file's contents have locks (see [`contents::active`]).
//! - Operations take inode numbers. The caller has an [`InodeRef`] to each, so that the inode cannot be freed
//!   and given to another file meanwhile. The root needs none.
//! - An operation runs once: it fails with `WouldBlock` only before its first effect (see [`at_once`]).

mod mkfs;
mod mount;
mod remount;
mod events;
pub mod probe;
mod operation;
mod at_once;
mod names;
mod inode;
mod contents;
mod write_back;
mod restore;

#[cfg(test)]
mod tests;

use std::sync::{OnceLock, Weak};

use parking_lot::{Mutex, RwLock};

pub use contents::fallocate::FallocateMode;
pub use contents::read::{Contents, Seek};
pub use contents::replace_range::Snapshot;
pub use contents::scrub::Scrubbed;
pub use contents::write::Written;
pub use events::{FsCall, FsEvent, Interceptor, Kernel, Observer};
pub use inode::access::{Access, CAPABILITIES, Caller, User};
pub use inode::acl::{ACCESS_ACL, Acl, AclTag, DEFAULT_ACL};
pub use inode::flags::Restorer;
pub use inode::metadata::{Entry, Metadata, SetMetadata, SetTime, Usage};
pub use inode::reference::InodeRef;
pub use inode::xattr::XattrMode;
pub use mkfs::{Format, format};
pub use mount::{AccessTimes, Options};
pub use names::create::NewFile;
pub use names::list::{Listed, ListingPlus};
pub use names::path::FollowLast;
pub use names::rename::{NameAt, RenameMode};
pub use restore::{Attributes, Times};

use crate::fs::format::{BlockSize, InodeNo, Layout, Timestamp};
use crate::fs::gate::Gate;
use crate::fs::journal::Journal;
use crate::fs::store::Volume;
use crate::probe::Probe;

/// A mounted file system. Any number of threads may use it at once.
///
/// [`FileSystem::close`] it when done. Dropping it without that loses what a killed process would.
pub struct FileSystem {
    this: Weak<Self>,
    gate: Gate,
    volume: Volume,
    options: Options,
    remounted: RwLock<Options>,
    references: Mutex<inode::reference::References>,
    /// Locked while unreferenced orphans are freed.
    reclaiming: Mutex<()>,
    active: contents::active::ActiveFiles,
    background: write_back::background::Background,
    observers: RwLock<Vec<Observer>>,
    interceptor: OnceLock<Interceptor>,
    probe: Probe<dyn probe::OperationListener>,
    kernel: OnceLock<Weak<dyn Kernel>>,
    /// The directory and the cookie after which a file was last found by its inode.
    last_name_found: Mutex<Option<(InodeNo, u64)>>,
}

impl FileSystem {
    pub fn gate(&self) -> &Gate {
        &self.gate
    }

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

    pub fn has_sums(&self) -> bool {
        self.journal().superblock().has_sums()
    }

    fn now(&self) -> Timestamp {
        (self.options.clock)().into()
    }
}
