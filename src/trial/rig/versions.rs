//! What a mishap did to files, in words.

use anyhow::Result;
use rustc_hash::FxHashSet;

use crate::fs::error::Error;
use crate::fs::format::FileKind;
use crate::fs::{FileSystem, FollowLast, Seek, User};
use crate::text::Escaped;

const SHOWN_BYTES: usize = 48;
const COMPARED_BYTES: usize = 1 << 20;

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
        distinct.filter_map(|path| describe_file(&path, self).transpose()).collect()
    }
}

/// What a path leads to, in words, and a digest that tells it from other contents.
fn look(file_system: &FileSystem, path: &[u8]) -> Result<(String, u32)> {
    let entry = match file_system.resolve(&User::ROOT, file_system.root(), path, FollowLast::No) {
        Err(Error::NotFound | Error::NotADirectory | Error::NameTooLong | Error::SymlinkLoop) => {
            return Ok(("is missing".into(), 0));
        }
        entry => entry?,
    };
    let (inode, size) = (entry.reference.inode(), entry.metadata.size);
    let words = match entry.metadata.kind {
        FileKind::File if size == 0 => "is empty".into(),
        FileKind::File => {
            let mut digest = 0;
            let mut offset = 0;
            while let Ok(data) = file_system.seek(&User::ROOT, inode, offset, Seek::Data) {
                let bytes = file_system.read(&User::ROOT, inode, data, COMPARED_BYTES)?;
                (digest, offset) =
                    (crc32c::crc32c_append(digest ^ data as u32, &bytes), data + bytes.len() as u64);
            }
            let start = file_system.read(&User::ROOT, inode, 0, SHOWN_BYTES)?;
            let shown = if size <= SHOWN_BYTES as u64 {
                format!("\"{}\"", Escaped(&start))
            } else {
                format!("{size} bytes")
            };
            return Ok((format!("holds {shown}"), digest));
        }
        FileKind::Symlink => format!("points to {}", Escaped(&file_system.read_link(&User::ROOT, inode)?)),
        _ => "exists".into(),
    };
    Ok((words, 0))
}

/// A line on a path, unless it is as the whole run leaves it.
fn describe_file(path: &[u8], versions: &FileVersions) -> Result<Option<String>> {
    let (crashed, before) = (look(versions.crashed, path)?, look(versions.before, path)?);
    let remark = match &before {
        _ if crashed == look(versions.finished, path)? => return Ok(None),
        _ if crashed == before && crashed.1 != 0 => ", its old contents",
        _ if crashed == before => ", as before the run",
        (words, _) if words == "is missing" => "",
        _ => ", which is neither the old version nor the final one",
    };
    Ok(Some(format!("{} {}{remark}", Escaped(path), crashed.0)))
}
