//! Making files that are copies of others, for building an image.
//!
//! `create` makes a file what its caller, its directory and the clock say. A copy is what its original was: it
//! inherits nothing, and adding it leaves its directory's times alone. Each step is a transaction like any other.

use std::borrow::Cow;
use std::time::SystemTime;

use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, Inode, InodeFlags, InodeNo, MAX_FILE_BYTES, MAX_LINKS};
use crate::fs::journal::Route;
use crate::fs::ops::inode::flags;
use crate::fs::ops::names::list::find;
use crate::fs::ops::write_back::write_out::Segment;
use crate::fs::ops::{FileSystem, NewFile, Restorer};
use crate::fs::store::{Budget, File, Store};

/// What a copy keeps of a file, apart from its names, data and xattrs.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub kind: FileKind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub device: u32,
    pub flags: InodeFlags,
    /// A regular file's length, and 0 for any other.
    pub size: u64,
    /// A symbolic link's target.
    pub target: Vec<u8>,
    pub times: Times,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Times {
    pub accessed: SystemTime,
    pub modified: SystemTime,
    pub changed: SystemTime,
    pub born: SystemTime,
}

impl Times {
    pub fn all(time: SystemTime) -> Self {
        Self { accessed: time, modified: time, changed: time, born: time }
    }

    fn apply(self, file: &mut File) {
        (file.accessed, file.modified) = (self.accessed.into(), self.modified.into());
        (file.changed, file.born) = (self.changed.into(), self.born.into());
    }
}

/// The caller saves the file.
fn apply(store: &mut Store, file: &mut File, attributes: &Attributes) -> Result<()> {
    (file.uid, file.gid) = (attributes.uid.into(), attributes.gid.into());
    attributes.times.apply(file);
    file.set_permissions(attributes.permissions);
    match attributes.kind {
        FileKind::File if attributes.size > MAX_FILE_BYTES => return Err(Error::FileTooLarge),
        FileKind::File => file.size = attributes.size.into(),
        FileKind::Symlink => {
            NewFile::symlink(&attributes.target).check(&Restorer)?;
            file.set_permissions(0o777);
            store.set_link_target(file, &attributes.target)?;
        }
        kind if kind.is_device() => file.device = attributes.device.into(),
        _ => {}
    }
    flags::set(store, &Restorer, file, attributes.flags)
}

/// Gives a file a name, and saves it and its directory.
fn add_name(store: &mut Store, parent: InodeNo, name: &[u8], file: &mut File) -> Result<()> {
    let mut directory = store.named_file(parent, FileKind::Directory)?;
    if find(store, &directory, name)?.is_some() {
        return Err(Error::Exists);
    }
    if file.links >= MAX_LINKS {
        return Err(Error::TooManyLinks);
    }
    file.links += 1;
    if file.is_directory() {
        (file.links, file.parent) = (2.into(), parent.0.into());
        directory.links += 1;
    }
    store.add_entry(&mut directory, name, file)?;
    store.save(&directory)?;
    store.save(file)
}

impl FileSystem {
    /// Makes a file of any kind. A regular one starts as one hole of its whole size.
    pub fn restore(&self, parent: InodeNo, name: &[u8], attributes: &Attributes) -> Result<InodeNo> {
        self.operate(&Restorer, |store| {
            let blank = Inode::new(attributes.kind, 0, attributes.times.born.into());
            let mut file = store.allocate_inode(parent, blank)?;
            apply(store, &mut file, attributes)?;
            add_name(store, parent, name, &mut file)?;
            Ok(file.number)
        })
    }

    /// As [`FileSystem::restore`], for an empty file of the same kind that is there already, such as the root.
    pub fn restore_onto(&self, inode: InodeNo, attributes: &Attributes) -> Result<()> {
        self.operate(&Restorer, |store| {
            let mut file = store.named_file(inode, attributes.kind)?;
            apply(store, &mut file, attributes)?;
            store.save(&file)
        })
    }

    /// Gives a file that is not a directory another name.
    pub fn restore_link(&self, inode: InodeNo, parent: InodeNo, name: &[u8]) -> Result<()> {
        self.operate(&Restorer, |store| match store.file(inode)? {
            file if file.is_directory() => Err(Error::NotPermitted),
            mut file => add_name(store, parent, name, &mut file),
        })
    }

    /// Puts a file's times back, after an ordinary operation has moved them.
    pub fn restore_times(&self, inode: InodeNo, times: Times) -> Result<()> {
        self.operate(&Restorer, |store| {
            let mut file = store.file(inode)?;
            times.apply(&mut file);
            store.save(&file)
        })
    }

    /// Fills a hole of a restored file with whole blocks. They go to the disk at once, so files lie in the order
    /// of these calls.
    pub fn restore_data(&self, inode: InodeNo, offset: u64, blocks: &[u8]) -> Result<()> {
        let size = self.block_size();
        assert_eq!((size.within_block(offset), blocks.len() % size.bytes()), (0, 0), "not whole blocks");
        let active = self.active.enter(inode);
        let _writer = active.writer.lock();
        let segments = vec![Segment { first: size.block_at(offset), bytes: Cow::Borrowed(blocks) }];
        // The file has its size already, so none is asked for.
        self.write_out(&active, segments, 0, Budget::Available, Route::Home)
    }
}
