//! Copies a tree of files to the smallest disk that has room for it.

use std::collections::hash_map::Entry;

use anyhow::{Result, ensure};
use rustc_hash::FxHashMap;

use super::memory::{DISK_BYTES, TrialDisk};
use crate::fs::error::Error;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{FileSystem, Metadata, NewFile, Restorer, Seek, SetMetadata, SetTime, XattrMode};

const SMALLEST_DISK_BYTES: u64 = 1 << 20;
const CHUNK_BYTES: u64 = 1 << 20;

/// Gives `visit` each piece of a file that is no hole, with its offset.
pub fn each_piece(
    files: &FileSystem,
    inode: InodeNo,
    mut visit: impl FnMut(u64, &[u8]) -> Result<()>,
) -> Result<()> {
    let mut offset = 0;
    loop {
        let start = match files.seek(&Restorer, inode, offset, Seek::Data) {
            Err(Error::PastTheEnd) => return Ok(()),
            start => start?,
        };
        offset = files.seek(&Restorer, inode, start, Seek::Hole)?.min(start + CHUNK_BYTES);
        visit(start, &files.read(&Restorer, inode, start, (offset - start) as usize)?)?;
    }
}

/// Half of the copy is free, so that a check can run on it.
pub fn compact_copy(from: &FileSystem) -> Result<TrialDisk> {
    let mut size_bytes = SMALLEST_DISK_BYTES;
    loop {
        let copy = TrialDisk::format(size_bytes, (0, 0))?;
        // A small disk has small blocks too, and so other limits than its space.
        let outcome = copy_tree(from, &copy.files).and_then(|()| Ok(copy.files.usage()?));
        match outcome {
            Ok(usage) if usage.free_blocks >= usage.blocks / 2 => return Ok(copy),
            outcome if size_bytes >= DISK_BYTES => return outcome.map(|_| copy),
            _ => size_bytes *= 4,
        }
    }
}

fn copy_tree(from: &FileSystem, to: &FileSystem) -> Result<()> {
    let mut copies = FxHashMap::from_iter([(from.root(), to.root())]);
    let mut directories = vec![from.root()];
    while let Some(directory) = directories.pop() {
        let parent = copies[&directory];
        for listed in from.list(&Restorer, directory, 0, usize::MAX)?.into_iter().skip(2) {
            let Metadata { inode, kind, device, .. } = from.metadata(listed.inode)?;
            match copies.entry(inode) {
                Entry::Occupied(copy) => drop(to.link(&Restorer, *copy.get(), parent, &listed.name)?),
                Entry::Vacant(place) => {
                    let target = (kind == FileKind::Symlink).then(|| from.read_link(&Restorer, inode));
                    let target = target.transpose()?.unwrap_or_default();
                    let new = NewFile { device, target: &target, ..NewFile::of(kind, 0o777) };
                    place.insert(to.create(&Restorer, parent, &listed.name, &new)?.metadata.inode);
                    directories.extend((kind == FileKind::Directory).then_some(inode));
                }
            }
        }
    }
    copies.into_iter().try_for_each(|(inode, copy)| copy_file((from, inode), (to, copy)))
}

/// The order matters: writing and chown drop capabilities and setuid bits, and an ACL sets the mode.
fn copy_file((from, inode): (&FileSystem, InodeNo), (to, copy): (&FileSystem, InodeNo)) -> Result<()> {
    let (file, nothing) = (from.metadata(inode)?, SetMetadata::default());
    if file.kind == FileKind::File {
        to.set_metadata(&Restorer, copy, &SetMetadata { size: Some(file.size), ..nothing })?;
        each_piece(from, inode, |offset, bytes| {
            ensure!(to.write(&Restorer, copy, offset, bytes)?.bytes == bytes.len(), Error::NoSpace);
            Ok(())
        })?;
    }
    to.set_metadata(&Restorer, copy, &SetMetadata { uid: Some(file.uid), gid: Some(file.gid), ..nothing })?;
    for name in from.xattr_names(&Restorer, inode)? {
        let value = from.xattr(&Restorer, inode, &name)?;
        to.set_xattr(&Restorer, copy, &name, Some(&value), XattrMode::CreateOrReplace)?;
    }
    let rest = SetMetadata {
        permissions: (file.kind != FileKind::Symlink).then_some(file.permissions),
        accessed: Some(SetTime::To(file.accessed)),
        modified: Some(SetTime::To(file.modified)),
        changed: Some(file.changed),
        flags: Some(file.flags),
        ..nothing
    };
    Ok(to.set_metadata(&Restorer, copy, &rest).map(drop)?)
}
