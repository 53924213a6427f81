//! A directory as a source.
//!
//! It is walked twice: to measure it, and to copy it. Each file must look the same in both walks, and after its
//! last byte was read. So the copy is what the whole tree was at the moment between the walks.

use std::fs::{File, Metadata};
use std::hash::BuildHasher;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use nix::dir::{Entry, Type};
use nix::errno::Errno;
use nix::fcntl::{OFlag, readlinkat};
use nix::unistd::{Whence, lseek};
use rustc_hash::FxBuildHasher;
use xattr::FileExt as _;

use super::descent::{self, Descent};
use crate::fs::archive::tree::{Children, Contents, Identity, Key, Member, Tree, Xattrs};
use crate::fs::format::{FileKind, InodeFlags};
use crate::fs::{Attributes, Times};

/// The key of a file that the listing calls a regular file or a directory. Opening any other could have effects.
const OPENABLE: Key = 1;

/// Differs once a file has changed in any way but by being read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Stamp(u64);

impl Stamp {
    pub fn of(file: &Metadata) -> Self {
        let times = (file.ctime(), file.ctime_nsec(), file.mtime(), file.mtime_nsec());
        Self(FxBuildHasher.hash_one((times, file.size(), file.mode(), file.nlink())))
    }

    pub fn check(self, file: &File) -> io::Result<()> {
        if self == Self::of(&file.metadata()?) { Ok(()) } else { Err(changed()) }
    }
}

fn changed() -> io::Error {
    io::Error::other("it changed while it was being read")
}

pub struct HostTree {
    top: Arc<File>,
    descent: Descent,
    /// Of the directories in `descent`.
    entered: Vec<Stamp>,
    /// Of every file, in the order of the first walk, and how many of them this walk has passed.
    stamps: Vec<Stamp>,
    passed: usize,
    /// The image that is being made, which may lie in the tree.
    left_out: Vec<Identity>,
    /// Emptied once the host refuses it, as it does for another user's file.
    no_atime: OFlag,
    now: SystemTime,
}

impl HostTree {
    pub fn new(path: &Path, left_out: Vec<Identity>) -> io::Result<Self> {
        let top = Arc::new(File::open(path)?);
        let (descent, no_atime, now) = (Descent::new(top.clone()), OFlag::O_NOATIME, SystemTime::now());
        Ok(Self { top, descent, entered: Vec::new(), stamps: Vec::new(), passed: 0, left_out, no_atime, now })
    }

    fn open_to_read(&mut self, name: &[u8]) -> nix::Result<File> {
        let flags = OFlag::O_NONBLOCK | OFlag::O_NOCTTY | self.no_atime;
        match descent::open(self.descent.current(), name, flags) {
            Err(Errno::EPERM) if !self.no_atime.is_empty() => {
                self.no_atime = OFlag::empty();
                self.open_to_read(name)
            }
            opened => opened,
        }
    }

    /// Compares a file with what the first walk saw in its place.
    fn pass(&mut self, stamp: Stamp) -> io::Result<()> {
        if self.passed == self.stamps.len() {
            self.stamps.push(stamp);
        }
        self.passed += 1;
        if self.stamps[self.passed - 1] == stamp { Ok(()) } else { Err(changed()) }
    }

    fn describe(&self, file: &Metadata) -> io::Result<Member> {
        let kind = FileKind::from_code((file.mode() >> 12) as u8).ok_or(ErrorKind::Unsupported)?;
        let attributes = Attributes {
            kind,
            permissions: (file.mode() & 0o7777) as u16,
            uid: file.uid(),
            gid: file.gid(),
            device: file.rdev() as u32,
            flags: InodeFlags::empty(),
            size: if kind == FileKind::File { file.size() } else { 0 },
            target: Vec::new(),
            times: Times { accessed: file.accessed()?, modified: file.modified()?, ..Times::all(self.now) },
        };
        let identity = (!file.is_dir() && file.nlink() > 1).then(|| (file.dev(), file.ino()));
        Ok(Member { identity, ..Member::new(attributes) })
    }

    /// A regular file or a directory.
    fn read_opened(&mut self, name: &[u8]) -> io::Result<Member> {
        let file = self.open_to_read(name)?;
        let metadata = file.metadata()?;
        let (stamp, mut member) = (Stamp::of(&metadata), self.describe(&metadata)?);
        self.pass(stamp)?;
        member.xattrs = read_xattrs(file.list_xattr(), |name| file.get_xattr(name))?;
        match member.attributes.kind {
            FileKind::Directory => {
                member.children = self.list(&file)?;
                self.descent.enter(file);
                self.entered.push(stamp);
            }
            FileKind::File => {
                find_data(&file, &mut member)?;
                member.contents = Box::new(HostFile { file, stamp });
            }
            _ => return Err(changed()),
        }
        Ok(member)
    }

    /// A file of a kind that is not known yet.
    fn read_unopened(&mut self, name: &[u8]) -> io::Result<Member> {
        let file = descent::open(self.descent.current(), name, OFlag::O_PATH)?;
        let metadata = file.metadata()?;
        if metadata.is_file() || metadata.is_dir() {
            return self.read_opened(name);
        }
        self.pass(Stamp::of(&metadata))?;
        let (mut member, path) = (self.describe(&metadata)?, descent::path_to(self.descent.current(), name));
        member.xattrs = read_xattrs(xattr::list(&path), |name| xattr::get(&path, name))?;
        if metadata.is_symlink() {
            member.attributes.target = readlinkat(&file, "")?.into_vec();
        }
        Ok(member)
    }

    fn list(&self, directory: &File) -> io::Result<Children> {
        let mut children = Children::new();
        for entry in descent::entries(directory)? {
            let entry = entry?;
            let is_openable = matches!(entry.file_type(), Some(Type::File | Type::Directory));
            if !self.is_left_out(directory, &entry) {
                children.push((entry.file_name().to_bytes().into(), if is_openable { OPENABLE } else { 0 }));
            }
        }
        Ok(children)
    }

    fn is_left_out(&self, directory: &File, entry: &Entry) -> bool {
        let metadata = || descent::path_to(directory, entry.file_name().to_bytes()).symlink_metadata();
        let is_it = |&(device, inode): &Identity| {
            inode == entry.ino() && metadata().is_ok_and(|file| file.dev() == device)
        };
        self.left_out.iter().any(is_it)
    }
}

impl Tree for HostTree {
    fn top(&mut self) -> io::Result<Member> {
        (self.descent, self.entered, self.passed) = (Descent::new(self.top.clone()), Vec::new(), 0);
        self.read_opened(b".")
    }

    fn open(&mut self, name: &[u8], key: Key) -> io::Result<Member> {
        let member = if key == OPENABLE { self.read_opened(name) } else { self.read_unopened(name) };
        member.map_err(|error| if error.kind() == ErrorKind::NotFound { changed() } else { error })
    }

    fn leave(&mut self) -> io::Result<()> {
        self.entered.pop().expect("a directory was entered").check(&*self.descent.leave()?)
    }
}

fn read_xattrs(
    names: io::Result<xattr::XAttrs>,
    get: impl Fn(&std::ffi::OsStr) -> io::Result<Option<Vec<u8>>>,
) -> io::Result<Xattrs> {
    match names {
        Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Ok(Xattrs::new()),
        names => {
            names?.map(|name| get(&name)?.ok_or_else(changed).map(|value| (name.into_vec(), value))).collect()
        }
    }
}

fn find_data(file: &File, member: &mut Member) -> io::Result<()> {
    let (size, mut offset) = (member.attributes.size, 0);
    let seek = |offset: u64, whence| match lseek(file, offset as i64, whence) {
        Err(Errno::ENXIO) => Ok(size),
        // The host cannot tell where the holes are.
        Err(Errno::EINVAL | Errno::ESPIPE) => {
            Ok(if matches!(whence, Whence::SeekHole) { size } else { offset })
        }
        found => found.map(|found| found as u64),
    };
    while offset < size {
        let hole = seek(offset, Whence::SeekHole)?;
        member.add_data(offset..hole);
        offset = if hole < size { seek(hole, Whence::SeekData)?.max(hole + 1) } else { size };
    }
    Ok(())
}

struct HostFile {
    file: File,
    stamp: Stamp,
}

impl Contents for HostFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let read = self.file.read_exact_at(buffer, offset);
        read.map_err(|error| if error.kind() == ErrorKind::UnexpectedEof { changed() } else { error })
    }

    fn check_unchanged(&self) -> io::Result<()> {
        self.stamp.check(&self.file)
    }
}
