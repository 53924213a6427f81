//! A disk that is not mounted.

use std::ffi::OsStr;
use std::sync::Arc;
use std::{fmt, io};

use nix::unistd::{getegid, geteuid};

use super::FileSystem;
use crate::disk::MemoryDisk;
use crate::fs::attach::{self, Attached, DriveOptions, Location, OpenMode, Shape};
use crate::fs::{self, Format, Options};

/// A simulated disk. While this or its [`FileSystem`] lives, other programs cannot mount or format it.
pub struct Disk(pub(super) Attached);

impl Disk {
    /// A blank disk in memory.
    pub fn in_memory(size_bytes: u64) -> io::Result<Self> {
        let geometry = Shape { size_bytes: Some(size_bytes), ..Shape::default() }.geometry()?;
        Attached::over(Arc::new(MemoryDisk::new(geometry)), &DriveOptions::default()).map(Self)
    }

    /// A blank disk at `location`, which is as for [`Disk::open`]. An image is made if there is none.
    /// A disk that holds data is refused.
    pub fn create(location: impl AsRef<OsStr>, size_bytes: u64) -> io::Result<Self> {
        let shape = Shape { size_bytes: Some(size_bytes), ..Shape::default() };
        attach::create(&Location::parse(location.as_ref())?, &shape, false, &DriveOptions::default())
            .map(Self)
    }

    /// A formatted disk: an image's path, `tcp://HOST:PORT` or `nbd://HOST:PORT[/EXPORT]`.
    pub fn open(location: impl AsRef<OsStr>) -> io::Result<Self> {
        attach::open(&Location::parse(location.as_ref())?, OpenMode::ReadWrite, &DriveOptions::default())
            .map(Self)
    }

    /// As [`Disk::open`], for checking and exporting. Nothing is written, and a damaged disk is not refused.
    pub fn open_read_only(location: impl AsRef<OsStr>) -> io::Result<Self> {
        attach::open_damaged(
            &Location::parse(location.as_ref())?,
            OpenMode::ReadOnly,
            &DriveOptions::default(),
        )
        .map(Self)
    }

    /// Replaces whatever the disk holds with an empty file system, whose root this process's user owns.
    pub fn format(&mut self) -> io::Result<()> {
        fs::format(self.0.disk.clone(), &Format::owned_by(geteuid().as_raw(), getegid().as_raw()))?;
        Ok(())
    }

    /// What `platterfs fsck -n` would find, one line for each problem. None means that the disk is clean.
    pub fn check(&self) -> io::Result<Vec<String>> {
        Ok(crate::fs::fsck::check(&*self.0.disk)?.iter().map(ToString::to_string).collect())
    }

    /// Starts using the file system, after recovering it if the power was cut.
    /// Changes become durable within five seconds, or when they are synced.
    pub fn mount(self) -> io::Result<FileSystem> {
        FileSystem::mount(self, Options::default())
    }

    /// As [`Disk::mount`], but nothing becomes durable until it is synced or the cache is full.
    pub fn mount_volatile(self) -> io::Result<FileSystem> {
        FileSystem::mount(self, Options { volatile: true, ..Options::default() })
    }
}

impl fmt::Debug for Disk {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Disk({})", self.0.disk.geometry())
    }
}
