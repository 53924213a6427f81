//! What a mishap did to files, in words.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::copy::each_piece;
use crate::fs::error::Error;
use crate::fs::format::FileKind;
use crate::fs::format::crc32c;
use crate::fs::{FileSystem, FollowLast, User};
use crate::text::Escaped;

const SHOWN_BYTES: usize = 48;
/// How much of a file on a real file system is compared.
const COMPARED_BYTES: u64 = 16 << 20;
const MISSING: &str = "is missing";

/// What a path leads to, in words, and a digest that tells it from other contents.
type Version = (String, u32);

/// The files before the run, after the mishap, and after a run in which nothing went wrong.
pub struct FileVersions<'a> {
    pub before: &'a FileSystem,
    pub crashed: &'a FileSystem,
    pub finished: &'a FileSystem,
}

impl FileVersions<'_> {
    /// A line on each distinct path that is not as the whole run leaves it.
    pub fn describe(&self, paths: impl IntoIterator<Item = Vec<u8>>) -> Result<Vec<String>> {
        let mut seen = FxHashSet::default();
        let distinct = paths.into_iter().filter(|path| seen.insert(path.clone()));
        let describe = |path: Vec<u8>| {
            let [before, crashed, finished] =
                [self.before, self.crashed, self.finished].map(|it| look(it, &path));
            Ok(describe_file(&path, [before?, crashed?, finished?]))
        };
        distinct.filter_map(|path| describe(path).transpose()).collect()
    }
}

/// Every file of a mount, for a file system that only the kernel can read.
pub struct MountedFiles(BTreeMap<PathBuf, Version>);

impl MountedFiles {
    pub fn read(root: &Path) -> Result<Self> {
        let look = |(path, metadata): (PathBuf, fs::Metadata)| {
            let mut bytes = Vec::new();
            let read =
                metadata.is_file().then(|| File::open(&path)?.take(COMPARED_BYTES).read_to_end(&mut bytes));
            let version = match read {
                Some(Ok(_)) => holding(metadata.len(), &bytes, crc32c(0, &bytes)),
                Some(Err(error)) => (format!("cannot be read ({error})"), 0),
                None => ("exists".into(), 0),
            };
            Ok((path.strip_prefix(root)?.into(), version))
        };
        walk(root)?.into_iter().map(look).collect::<Result<_>>().map(Self)
    }

    /// As [`FileVersions::describe`], for all paths.
    pub fn describe(before_crashed_finished: [Self; 3]) -> Vec<String> {
        let paths = BTreeSet::from_iter(before_crashed_finished.iter().flat_map(|files| files.0.keys()));
        let describe = |path: &PathBuf| {
            let look = |files: &Self| files.0.get(path).cloned().unwrap_or((MISSING.into(), 0));
            describe_file(path.as_os_str().as_bytes(), before_crashed_finished.each_ref().map(look))
        };
        paths.into_iter().filter_map(describe).collect()
    }
}

/// `root` and all below it that can be read, in order.
pub fn walk(root: &Path) -> io::Result<BTreeMap<PathBuf, fs::Metadata>> {
    let (mut found, mut directories) =
        (BTreeMap::from([(root.into(), root.metadata()?)]), vec![root.to_owned()]);
    while let Some(directory) = directories.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let Ok(metadata) = entry.metadata() else { continue };
            directories.extend(metadata.is_dir().then(|| entry.path()));
            found.insert(entry.path(), metadata);
        }
    }
    Ok(found)
}

fn holding(size: u64, start: &[u8], digest: u32) -> Version {
    match size {
        0 => ("is empty".into(), 0),
        _ if size <= SHOWN_BYTES as u64 => (format!("holds \"{}\"", Escaped(start)), digest),
        _ => (format!("holds {size} bytes"), digest),
    }
}

fn look(file_system: &FileSystem, path: &[u8]) -> Result<Version> {
    let entry = match file_system.resolve(&User::ROOT, file_system.root(), path, FollowLast::No) {
        Err(Error::NotFound | Error::NotADirectory | Error::NameTooLong | Error::SymlinkLoop) => {
            return Ok((MISSING.into(), 0));
        }
        entry => entry?,
    };
    let inode = entry.reference.inode();
    Ok(match entry.metadata.kind {
        FileKind::File => {
            let mut digest = 0;
            each_piece(file_system, inode, |offset, bytes| {
                digest = crc32c(digest ^ offset as u32, bytes);
                Ok(())
            })?;
            holding(entry.metadata.size, &file_system.read(&User::ROOT, inode, 0, SHOWN_BYTES)?, digest)
        }
        FileKind::Symlink => {
            (format!("points to {}", Escaped(&file_system.read_link(&User::ROOT, inode)?)), 0)
        }
        _ => ("exists".into(), 0),
    })
}

/// A line on a path, unless it is as the whole run leaves it.
fn describe_file(path: &[u8], [before, crashed, finished]: [Version; 3]) -> Option<String> {
    let remark = match &before {
        _ if crashed == finished => return None,
        _ if crashed == before && crashed.1 != 0 => ", its old contents",
        _ if crashed == before => ", as before the run",
        (words, _) if words == MISSING => "",
        _ => ", which is neither the old version nor the final one",
    };
    Some(format!("{} {}{remark}", Escaped(path), crashed.0))
}
