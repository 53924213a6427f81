//! The one model of the tests: a file system so simple that it is plainly right.
//!
//! It says what each operation does, or with which errno it is refused. A refusal changes nothing. A file's `data`
//! is its bytes or, in the crash proof, all the versions of them that a cut may leave.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use crate::fs::format::FileKind;
use crate::fs::{FallocateMode, RenameMode};

/// Chosen by whoever makes the file, and never used again.
pub type FileId = u32;
pub type Name = Vec<u8>;
/// A directory, and a name in it.
pub type Place<'a> = (FileId, &'a [u8]);
pub type Answer<T = ()> = Result<T, i32>;

pub const PERMISSIONS: u16 = 0o755;

/// All about a file but its names and contents.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    pub id: FileId,
    pub kind: FileKind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub xattrs: BTreeMap<Name, Vec<u8>>,
    pub target: Vec<u8>,
}

#[derive(Clone)]
pub struct ModelFile<Data> {
    pub facts: Facts,
    pub entries: BTreeMap<Name, FileId>,
    pub data: Data,
}

/// A copy is cheap: it shares each file until that changes. A file stays when its last name goes.
#[derive(Clone)]
pub struct Model<Data> {
    root: FileId,
    pub files: BTreeMap<FileId, Arc<ModelFile<Data>>>,
}

impl<Data: Clone + Default> Model<Data> {
    /// An empty directory.
    pub fn new(root: FileId) -> Self {
        let mut model = Self { root, files: BTreeMap::new() };
        model.make(root, FileKind::Directory, b"");
        model
    }

    pub fn file_mut(&mut self, id: FileId) -> &mut ModelFile<Data> {
        Arc::make_mut(self.files.get_mut(&id).expect("the file was made"))
    }

    pub fn links(&self, id: FileId) -> u32 {
        let named = self.files.values().flat_map(|file| file.entries.values());
        let names = named.filter(|&&other| other == id).count();
        let children = self.files[&id].entries.values();
        let subdirectories = children.filter(|&&child| self.is_directory(child)).count();
        let is_live_directory = self.is_directory(id) && (names > 0 || id == self.root);
        (if is_live_directory { 2 + subdirectories } else { names }) as u32
    }

    /// Every path, from the root, whose own is empty.
    #[cfg(feature = "cli")]
    pub fn paths(&self) -> BTreeMap<String, FileId> {
        let (mut paths, mut unvisited) = (BTreeMap::new(), vec![(String::new(), self.root)]);
        while let Some((path, id)) = unvisited.pop() {
            for (name, &child) in &self.files[&id].entries {
                let below = format!("{path}/{}", name.escape_ascii());
                unvisited.push((below.trim_start_matches('/').into(), child));
            }
            paths.insert(path, id);
        }
        paths
    }

    /// Makes a file with no name. Its owner is its id, so that it can be told after a crash.
    pub fn make(&mut self, id: FileId, kind: FileKind, target: &[u8]) {
        let permissions = if kind == FileKind::Symlink { 0o777 } else { PERMISSIONS };
        let (xattrs, target) = (BTreeMap::new(), target.to_vec());
        let facts = Facts { id, kind, permissions, uid: id, gid: 0, xattrs, target };
        self.files.insert(id, ModelFile { facts, entries: BTreeMap::new(), data: Data::default() }.into());
    }

    pub fn create(&mut self, place: Place, id: FileId, kind: FileKind, target: &[u8]) -> Answer {
        self.link(place, id).map(|()| self.make(id, kind, target))
    }

    pub fn link(&mut self, place: Place, id: FileId) -> Answer {
        self.find(place)?.map_or(Ok(()), |_| Err(libc::EEXIST))?;
        self.set_name(place, Some(id));
        Ok(())
    }

    pub fn remove(&mut self, place: Place, as_directory: bool) -> Answer {
        self.check_removable(self.find(place)?.ok_or(libc::ENOENT)?, as_directory)?;
        self.set_name(place, None);
        Ok(())
    }

    pub fn rename(&mut self, from: Place, to: Place, mode: RenameMode) -> Answer {
        let source = self.find(from)?.ok_or(libc::ENOENT)?;
        let target = self.find(to)?;
        match (target, mode) {
            (Some(_), RenameMode::NoReplace) => Err(libc::EEXIST),
            (None, RenameMode::Exchange) => Err(libc::ENOENT),
            (Some(target), _) if target == source => return Ok(()),
            _ if self.contains(source, to.0) => Err(libc::EINVAL),
            (Some(target), RenameMode::Exchange) if self.contains(target, from.0) => Err(libc::EINVAL),
            (Some(target), RenameMode::Replace) => self.check_removable(target, self.is_directory(source)),
            _ => Ok(()),
        }?;
        self.set_name(to, Some(source));
        self.set_name(from, target.filter(|_| mode == RenameMode::Exchange));
        Ok(())
    }

    /// With no value, removes it.
    pub fn set_xattr(&mut self, id: FileId, name: &[u8], value: Option<Vec<u8>>) -> Answer {
        let xattrs = &mut self.file_mut(id).facts.xattrs;
        match value {
            Some(value) => drop(xattrs.insert(name.to_vec(), value)),
            None => drop(xattrs.remove(name).ok_or(libc::ENODATA)?),
        }
        Ok(())
    }

    fn is_directory(&self, id: FileId) -> bool {
        self.files[&id].facts.kind == FileKind::Directory
    }

    fn contains(&self, outer: FileId, inner: FileId) -> bool {
        outer == inner || self.files[&outer].entries.values().any(|&child| self.contains(child, inner))
    }

    fn find(&self, (parent, name): Place) -> Answer<Option<FileId>> {
        match (self.is_directory(parent), self.links(parent)) {
            (false, _) => Err(libc::ENOTDIR),
            (true, 0) => Err(libc::ENOENT),
            _ => Ok(self.files[&parent].entries.get(name).copied()),
        }
    }

    fn check_removable(&self, id: FileId, as_directory: bool) -> Answer {
        match (self.is_directory(id), as_directory) {
            (true, false) => Err(libc::EISDIR),
            (false, true) => Err(libc::ENOTDIR),
            _ if !self.files[&id].entries.is_empty() => Err(libc::ENOTEMPTY),
            _ => Ok(()),
        }
    }

    fn set_name(&mut self, (parent, name): Place, id: Option<FileId>) {
        let entries = &mut self.file_mut(parent).entries;
        entries.remove(name);
        entries.extend(id.map(|id| (name.to_vec(), id)));
    }
}

pub fn write(data: &mut Vec<u8>, offset: usize, bytes: &[u8]) {
    data.resize(data.len().max(offset + bytes.len()), 0);
    data[offset..][..bytes.len()].copy_from_slice(bytes);
}

pub fn replace_range(data: &mut Vec<u8>, range: &Range<usize>, bytes: Vec<u8>) {
    data.splice(within(data.len(), range), bytes);
}

/// What a fallocate does to a file of `size` bytes: the part that becomes zeros, and the new size.
pub fn fallocate(size: usize, how: FallocateMode, range: &Range<usize>) -> (Range<usize>, usize) {
    let size_unless = |keep_size| if keep_size { size } else { size.max(range.end) };
    match how {
        FallocateMode::Allocate { keep_size } => (0..0, size_unless(keep_size)),
        FallocateMode::ZeroRange { keep_size } => (within(size, range), size_unless(keep_size)),
        FallocateMode::PunchHole => (within(size, range), size),
    }
}

/// The part of `range` that a file of `size` bytes has.
pub fn within(size: usize, range: &Range<usize>) -> Range<usize> {
    range.start.min(size)..range.end.min(size)
}
