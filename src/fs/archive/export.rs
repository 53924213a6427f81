//! `export`: a disk's files as a tar, or in a directory. All that can be read is saved, and the rest is named.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;

use super::disk::DiskTree;
use super::pending::{Pending, hold};
use super::salvage::Salvage;
use super::{Meter, host, source, tar};
use crate::disk::Disk;
use crate::fs::attach::{DriveOptions, Location, prefixed};
use crate::text::shown;
use crate::units::invalid;

pub struct Export<'a> {
    tree: DiskTree,
    salvage: Salvage<'a>,
}

impl<'a> Export<'a> {
    /// The files under `path` on the disk at `location`, which stays locked meanwhile.
    pub fn open(
        location: &Location,
        drive: &DriveOptions,
        path: &[u8],
        meter: &'a dyn Meter,
    ) -> io::Result<Self> {
        Self::of(DiskTree::open(location, drive)?, path, meter).map_err(|error| prefixed(location, error))
    }

    /// As [`Export::open`], for a disk that is open.
    pub fn on(disk: Arc<dyn Disk>, path: &[u8], meter: &'a dyn Meter) -> io::Result<Self> {
        Self::of(DiskTree::on(disk)?, path, meter)
    }

    fn of(mut tree: DiskTree, path: &[u8], meter: &'a dyn Meter) -> io::Result<Self> {
        tree.narrow(path)?;
        meter.begin("copying", tree.used_bytes());
        Ok(Self { tree, salvage: Salvage::new(meter) })
    }

    pub fn into_directory(mut self, path: &Path) -> io::Result<()> {
        host::unpack(&mut self.tree, path, &self.salvage)?;
        self.salvage.verdict()
    }

    pub fn into_stream(mut self, stream: &mut dyn Write) -> io::Result<()> {
        tar::write(&mut self.tree, stream, &self.salvage)?;
        self.salvage.verdict()
    }

    /// Writes a tar, which is compressed if its name says so. It replaces a file of that name, once it is whole.
    pub fn into_file(mut self, path: &Path) -> io::Result<()> {
        let named = |error| prefixed(shown(path), error);
        if source::is_disk(path).unwrap_or(false) {
            return Err(named(invalid("it is a platterfs disk, which a tar must not replace")));
        }
        // A disk that is damaged, or is a part of an image, starts with no superblock. It may be the one we read.
        let _replaced = hold(path)?;
        self.write_file(path).map_err(named)?;
        self.salvage.verdict()
    }

    fn write_file(&mut self, path: &Path) -> io::Result<()> {
        let mut write = |file: &File| {
            tar::compressed_as(path, file, |stream| tar::write(&mut self.tree, stream, &self.salvage))
        };
        // `/dev/stdout` may lead to a file that the shell has opened, and replacing that would lose the tar.
        let is_stream = path.metadata().is_ok_and(|old| !old.is_file())
            || path.starts_with("/dev/fd")
            || path == Path::new("/dev/stdout");
        if is_stream {
            return write(&File::options().append(true).open(path)?);
        }
        let pending = Pending::new(path)?;
        write(&pending.file)?;
        pending.finish()
    }
}
