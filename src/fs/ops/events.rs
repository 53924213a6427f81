//! The file system's dealings with its front ends: events go out to them, and two questions go to the kernel.

use std::cell::Cell;
use std::sync::{Arc, Weak};

use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::ops::{Caller, FallocateMode, FileSystem, Metadata, NameAt, NewFile, RenameMode, SetMetadata};

/// An operation that succeeded.
#[derive(Clone, Copy, Debug)]
pub enum FsEvent<'a> {
    /// With no name, the file is a temporary one that may be linked later.
    Created {
        parent: InodeNo,
        name: Option<&'a [u8]>,
        new: &'a NewFile<'a>,
        metadata: &'a Metadata,
    },
    Linked {
        parent: InodeNo,
        name: &'a [u8],
        inode: InodeNo,
    },
    /// By unlink or rmdir.
    Removed {
        parent: InodeNo,
        name: &'a [u8],
        inode: InodeNo,
    },
    /// `replaced` is what had the new name: now unlinked or, in an exchange, under the old name.
    Renamed {
        from: NameAt<'a>,
        to: NameAt<'a>,
        mode: RenameMode,
        inode: InodeNo,
        replaced: Option<InodeNo>,
    },
    Wrote {
        inode: InodeNo,
        offset: u64,
        data: &'a [u8],
    },
    /// Any of the contents may differ.
    RangeReplaced {
        inode: InodeNo,
    },
    Fallocated {
        inode: InodeNo,
        how: FallocateMode,
        offset: u64,
        length: u64,
    },
    MetadataSet {
        inode: InodeNo,
        set: &'a SetMetadata,
    },
    XattrSet {
        inode: InodeNo,
        name: &'a [u8],
        value: Option<&'a [u8]>,
    },
    /// By fsync, of a file or a directory.
    Synced {
        inode: InodeNo,
    },
}

/// Called after each change, on the thread that made it and with no lock held.
pub type Observer = Box<dyn Fn(&dyn Caller, &FsEvent) + Send + Sync>;

/// A call of the kernel's that is about to be served.
#[derive(Clone, Copy, Debug)]
pub enum FsCall<'a> {
    Read {
        inode: InodeNo,
        offset: u64,
        length: usize,
    },
    /// The interceptor may lower `length`, though not to 0, to make the write short.
    Write {
        inode: InodeNo,
        offset: u64,
        length: &'a Cell<usize>,
    },
    Create {
        parent: InodeNo,
        name: Option<&'a [u8]>,
        kind: FileKind,
    },
    Fsync {
        inode: InodeNo,
    },
    Rename {
        from: NameAt<'a>,
        to: NameAt<'a>,
    },
    /// By unlink or rmdir.
    Remove {
        place: NameAt<'a>,
    },
    Link {
        inode: InodeNo,
        place: NameAt<'a>,
    },
    Truncate {
        inode: InodeNo,
    },
    Fallocate {
        inode: InodeNo,
    },
    /// Of any descriptor. Only an interceptor cares.
    Close {
        inode: InodeNo,
    },
}

/// Called before each [`FsCall`], with no lock held but a write's `writer` lock. Its error becomes the call's.
/// It sees each call once, and may wait.
pub type Interceptor = Box<dyn Fn(&dyn Caller, &FsCall) -> Result<()> + Send + Sync>;

/// What a kernel that has the file system mounted knows, and the file system has to ask for.
pub trait Kernel: Send + Sync {
    /// Sends, as ordinary writes, what programs have stored in their mappings of a file.
    fn flush_mapped_pages(&self, inode: InodeNo);

    /// Waits until the kernel has dropped its references to the files that were just deleted.
    fn await_forgets(&self);
}

impl FileSystem {
    pub fn observe(&self, observer: Observer) {
        self.observers.write().push(observer);
    }

    pub fn intercept(&self, interceptor: Interceptor) {
        assert!(self.interceptor.set(interceptor).is_ok(), "a file system has one interceptor");
    }

    pub fn is_intercepted(&self) -> bool {
        self.interceptor.get().is_some()
    }

    /// Comes before the call's first effect. Reads, writes, creates and fsyncs do this themselves, since other
    /// operations are made of them.
    pub fn begin_call(&self, caller: &dyn Caller, call: &FsCall) -> Result<()> {
        let Some(interceptor) = self.interceptor.get().filter(|_| caller.is_kernel()) else { return Ok(()) };
        caller.wait().check()?;
        interceptor(caller, call)
    }

    pub fn set_kernel(&self, kernel: Weak<dyn Kernel>) {
        assert!(self.kernel.set(kernel).is_ok(), "a file system is mounted once");
    }

    pub(in crate::fs::ops) fn kernel(&self) -> Option<Arc<dyn Kernel>> {
        self.kernel.get()?.upgrade()
    }

    /// Call with no lock held, before a file is read or rewritten as a whole. A mapped page that came back
    /// only afterwards would put its old bytes over the new ones.
    pub fn flush_mapped_pages(&self, inode: InodeNo) {
        self.kernel().inspect(|kernel| kernel.flush_mapped_pages(inode));
    }
}
