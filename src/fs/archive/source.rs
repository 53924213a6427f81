//! What an image is built from, and telling one kind from another by its first bytes.

use std::fmt;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use super::Meter;
use super::disk::DiskTree;
use super::host::HostTree;
use super::tar::TarTree;
use super::tree::{Identity, Tree};
use crate::fs::Attributes;
use crate::fs::attach::{DriveOptions, Location, prefixed};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock, SuperblockError};

pub enum Source<'a> {
    /// A directory, a tar or a disk.
    At(Location),
    /// A tar, and what to call it.
    Stream(Box<dyn Read + 'a>, &'static str),
}

impl Source<'_> {
    pub(super) fn path(&self) -> Option<&Path> {
        if let Self::At(location) = self { location.path() } else { None }
    }

    /// A tar's directories that have no entry are like `implied`. A directory's files in `left_out` are not seen.
    pub(super) fn open(
        self,
        implied: Attributes,
        left_out: Vec<Identity>,
        meter: &dyn Meter,
    ) -> io::Result<Box<dyn Tree>> {
        let name = self.to_string();
        let named = |error| prefixed(&name, error);
        let location = match self {
            Self::Stream(stream, _) => {
                return Ok(Box::new(TarTree::from_stream(stream, implied, meter).map_err(named)?));
            }
            Self::At(location) => location,
        };
        Ok(match location.path() {
            Some(path) if path.is_dir() => Box::new(HostTree::new(path, left_out).map_err(named)?),
            Some(path) if !is_disk(path).map_err(named)? => Box::new(
                File::open(path).and_then(|file| TarTree::from_file(file, implied, meter)).map_err(named)?,
            ),
            _ => Box::new(DiskTree::open(&location, &DriveOptions::default())?),
        })
    }
}

impl fmt::Display for Source<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::At(location) => location.fmt(f),
            Self::Stream(_, name) => name.fmt(f),
        }
    }
}

/// Whether `path` starts with a superblock, sound or not. A pipe is not opened.
pub fn is_disk(path: &Path) -> io::Result<bool> {
    let (kind, mut start) = (path.metadata()?.file_type(), [0; SUPERBLOCK_BYTES]);
    if kind.is_file() || kind.is_block_device() {
        File::open(path)?.read_at(&mut start, 0)?;
    }
    Ok(!matches!(Superblock::parse(&start), Err(SuperblockError::Blank | SuperblockError::Foreign)))
}
