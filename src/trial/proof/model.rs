//! What the files are after each step, and what a crash may make of their unsynced data.
//! It knows the crash guarantees and the steps, and nothing of how the file system works.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::step::{self, FsStep, OPEN};
use crate::fs::FallocateMode;
use crate::fs::format::FileKind;

/// The number of the step that made a file. It is also part of the file's uid, so it can be told after a crash.
pub type FileId = u32;

pub const PERMISSIONS: u16 = 0o755;
/// The kernel writes back what is mapped in units of this.
pub const PAGE_BYTES: usize = 4096;
/// The kernel splits a write between pages, and carries on after an `O_DIRECT` write that stopped between blocks.
const SMALLEST_PART_BYTES: usize = 1024;

/// All about a file that changes atomically and in order, but for its names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Facts {
    pub id: FileId,
    pub kind: FileKind,
    pub permissions: u16,
    pub uid: u32,
    pub gid: u32,
    pub xattr: Option<Vec<u8>>,
    pub target: Vec<u8>,
}

/// A file's contents.
#[derive(Clone)]
pub struct Data {
    /// Each sector on the disk is from one of these. The last is what a reader sees now.
    pub versions: Vec<Arc<Vec<u8>>>,
    /// The size on the disk is one of these.
    pub sizes: Vec<usize>,
    /// How many stores to a mapping may still be in the kernel alone.
    unsent_stores: usize,
}

impl Data {
    fn exactly(bytes: Arc<Vec<u8>>) -> Self {
        Self { sizes: vec![bytes.len()], versions: vec![bytes], unsent_stores: 0 }
    }

    pub fn now(&self) -> &Arc<Vec<u8>> {
        self.versions.last().expect("there is always a version")
    }

    /// Each sector that the file system has now is from one of these: it may lack any of the latest stores.
    pub fn current(&self) -> &[Arc<Vec<u8>>] {
        &self.versions[self.versions.len() - 1 - self.unsent_stores..]
    }

    fn make_durable(&mut self) {
        *self = Self::exactly(self.now().clone());
    }

    /// Unlike an fsync, this does not fetch the stores that are in the kernel.
    fn write_back(&mut self) {
        self.versions = self.current().to_vec();
        self.sizes = vec![self.now().len()];
    }

    /// The kernel sends the bytes of a write alone, so they can overtake a store to the same sector.
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let written: Vec<_> = self.current().iter().map(|version| overlaid(version, offset, bytes)).collect();
        self.versions.extend(written);
        self.sizes.push(self.now().len());
    }

    fn store(&mut self, offset: usize, bytes: &[u8]) -> Option<()> {
        let room = self.now().len().checked_sub(offset).filter(|&room| room > 0)?;
        self.versions.push(overlaid(self.now(), offset, &bytes[..room.min(bytes.len())]));
        self.unsent_stores += 1;
        Some(())
    }

    /// A version from before an append is not padded: that would let the append show as zeros.
    fn resize(&mut self, size: usize) {
        let old_size = self.now().len();
        for version in self.versions.iter_mut().filter(|version| version.len() >= size.min(old_size)) {
            Arc::make_mut(version).resize(size, 0);
        }
        self.sizes = vec![size];
    }

    fn fallocate(&mut self, how: FallocateMode, range: &Range<usize>) {
        if !matches!(how, FallocateMode::Allocate { .. }) {
            for version in self.versions.iter_mut().filter(|version| version.len() > range.start) {
                let end = range.end.min(version.len());
                Arc::make_mut(version)[range.start..end].fill(0);
            }
        }
        let grows = matches!(
            how,
            FallocateMode::Allocate { keep_size: false } | FallocateMode::ZeroRange { keep_size: false }
        );
        if grows && range.end > self.now().len() {
            self.resize(range.end);
        }
    }

    fn replace_range(&mut self, range: &Range<usize>, bytes: Vec<u8>) {
        let mut new = self.now().to_vec();
        let range = range.start.min(new.len())..range.end.min(new.len());
        if bytes.is_empty() && range.is_empty() {
            return;
        }
        new.splice(range, bytes);
        *self = Self::exactly(new.into());
    }
}

fn overlaid(version: &[u8], offset: usize, bytes: &[u8]) -> Arc<Vec<u8>> {
    let mut new = version.to_vec();
    new.resize(new.len().max(offset + bytes.len()), 0);
    new[offset..][..bytes.len()].copy_from_slice(bytes);
    new.into()
}

#[derive(Clone)]
pub struct ModelFile {
    pub facts: Facts,
    pub data: Data,
}

/// The mount options that change the crash guarantees.
#[derive(Clone, Copy, Default)]
pub struct Terms {
    /// `-o volatile`. Without it, a rename over an existing file first writes back the source's data.
    pub is_volatile: bool,
    /// Each change is durable when it returns.
    pub is_synchronous: bool,
    /// The steps go through the kernel, so a write may arrive in parts.
    pub is_mounted: bool,
}

#[derive(Clone)]
pub struct CrashModel {
    pub names: BTreeMap<String, FileId>,
    pub files: BTreeMap<FileId, Arc<ModelFile>>,
    open: Option<FileId>,
    pub terms: Terms,
}

impl CrashModel {
    /// An empty directory, whose id is `root`.
    pub fn new(root: FileId, terms: Terms) -> Self {
        let mut model =
            Self { names: [(String::new(), root)].into(), files: BTreeMap::new(), open: None, terms };
        model.make(root, FileKind::Directory, Vec::new());
        model
    }

    pub fn id_of(&self, path: &str) -> Option<FileId> {
        if path == OPEN { self.open } else { self.names.get(path).copied() }
    }

    pub fn file(&self, path: &str) -> Option<&ModelFile> {
        Some(&self.files[&self.id_of(path)?])
    }

    /// 0 if there is no such file.
    pub fn size_of(&self, path: &str) -> usize {
        self.file(path).map_or(0, |file| file.data.now().len())
    }

    /// The model after an msync has reported that the last store did not fit, and the file was found to
    /// hold `contents`. `None` if more than that store is missing.
    pub fn after_lost_store(&self, path: &str, contents: Vec<u8>, sector_bytes: usize) -> Option<Self> {
        let mut next = self.clone();
        let data = next.data(path)?;
        let is_explained = |(index, sector): (usize, &[u8])| {
            data.current().iter().any(|version| version.chunks(sector_bytes).nth(index) == Some(sector))
        };
        if contents.len() != data.now().len() || !contents.chunks(sector_bytes).enumerate().all(is_explained)
        {
            return None;
        }
        data.versions.push(contents.into());
        data.unsent_stores = 0;
        Some(next)
    }

    /// The model after step `number`, or `None` if the step makes no sense here.
    pub fn after(&self, number: u32, step: &FsStep) -> Option<Self> {
        let mut next = self.clone();
        next.apply(number, step)?;
        next.files.retain(|id, _| next.open == Some(*id) || next.names.values().any(|named| named == id));
        Some(next)
    }

    fn apply(&mut self, number: u32, step: &FsStep) -> Option<()> {
        let bytes = |length| step::bytes(number, length);
        match *step {
            FsStep::Create(path) => self.create(path, number, FileKind::File, Vec::new())?,
            FsStep::Mkdir(path) => self.create(path, number, FileKind::Directory, Vec::new())?,
            FsStep::Symlink(path, length) => self.create(path, number, FileKind::Symlink, bytes(length))?,
            FsStep::Link(from, to) => self.name(to, self.of_kind(from, FileKind::File)?)?,
            FsStep::Unlink(path) => self.remove(path, false)?,
            FsStep::Rmdir(path) => self.remove(path, true)?,
            FsStep::Rename(from, to) => self.rename(from, to, false)?,
            FsStep::Exchange(from, to) => self.rename(from, to, true)?,
            FsStep::Chmod(path, permissions) => self.facts(path)?.permissions = permissions,
            FsStep::Chown(path, owner) => {
                let facts = self.facts(path)?;
                (facts.uid, facts.gid) = (step::uid(facts.id, owner), owner.into());
            }
            FsStep::Xattr(path, None) => drop(self.facts(path)?.xattr.take()?),
            FsStep::Xattr(path, Some(length)) => self.facts(path)?.xattr = Some(bytes(length)),
            FsStep::Write(path, ref range) => self.write(path, range.start, &bytes(range.len()))?,
            FsStep::Append(path, length) => self.write(path, self.size_of(path), &bytes(length))?,
            FsStep::Store(path, ref range) => self.data(path)?.store(range.start, &bytes(range.len()))?,
            FsStep::Fill(path, _) => drop(self.of_kind(path, FileKind::File)?),
            FsStep::Truncate(path, size) => self.data(path)?.resize(size),
            FsStep::Fallocate(path, how, ref range) => self.data(path)?.fallocate(how, range),
            FsStep::Replace(path, ref range, length) => self.data(path)?.replace_range(range, bytes(length)),
            FsStep::Open(path) => self.open = Some(self.of_kind(path, FileKind::File)?),
            FsStep::OpenTemporary => {
                self.make(number, FileKind::File, Vec::new());
                self.open = Some(number);
            }
            FsStep::Close => drop(self.open.take()?),
            FsStep::Fsync(path) => self.file_mut(self.id_of(path)?).data.make_durable(),
            FsStep::Sync => self.files.values_mut().for_each(|file| Arc::make_mut(file).data.make_durable()),
        }
        Some(())
    }

    fn write(&mut self, path: &str, offset: usize, bytes: &[u8]) -> Option<()> {
        let terms = self.terms;
        let data = self.data(path)?;
        if terms.is_mounted {
            let first_boundary = (offset.max(data.now().len()) + 1).next_multiple_of(SMALLEST_PART_BYTES);
            data.sizes.extend((first_boundary..offset + bytes.len()).step_by(SMALLEST_PART_BYTES));
        }
        data.write(offset, bytes);
        Some(())
    }

    /// Makes durable what the file system has been sent of a regular file.
    pub fn write_back(&mut self, path: &str) {
        if let Some(data) = self.data(path) {
            data.write_back();
        }
    }

    fn make(&mut self, id: FileId, kind: FileKind, target: Vec<u8>) {
        let permissions = if kind == FileKind::Symlink { 0o777 } else { PERMISSIONS };
        let facts = Facts { id, kind, permissions, uid: id, gid: 0, xattr: None, target };
        self.files.insert(id, ModelFile { facts, data: Data::exactly(Arc::default()) }.into());
    }

    fn create(&mut self, path: &str, id: FileId, kind: FileKind, target: Vec<u8>) -> Option<()> {
        self.name(path, id).map(|()| self.make(id, kind, target))
    }

    fn name(&mut self, path: &str, id: FileId) -> Option<()> {
        self.of_kind(step::split(path).0, FileKind::Directory)?;
        self.names.insert(path.into(), id).is_none().then_some(())
    }

    fn remove(&mut self, path: &str, is_directory: bool) -> Option<()> {
        let fits = self.of_kind(path, FileKind::Directory).is_some() == is_directory;
        (self.take_subtree(path).len() == 1 && fits).then_some(())
    }

    fn rename(&mut self, from: &str, to: &str, exchanges: bool) -> Option<()> {
        let is_directory = self.of_kind(from, FileKind::Directory).is_some();
        if Some(self.id_of(from)?) == self.id_of(to) || is_within(from, to) || is_within(to, from) {
            return None;
        }
        if !exchanges && self.id_of(to).is_some() {
            self.remove(to, is_directory)?;
            if !self.terms.is_volatile {
                self.write_back(from);
            }
        }
        let (moved, displaced) = (self.take_subtree(from), self.take_subtree(to));
        (displaced.is_empty() != exchanges).then_some(())?;
        let moved = moved.into_iter().map(|(rest, id)| (format!("{to}{rest}"), id));
        let displaced = displaced.into_iter().map(|(rest, id)| (format!("{from}{rest}"), id));
        moved.chain(displaced).try_for_each(|(path, id)| self.name(&path, id))
    }

    /// Removes `top` and all below it, and returns their paths without `top`.
    fn take_subtree(&mut self, top: &str) -> Vec<(String, FileId)> {
        let taken = self.names.extract_if(.., |path, _| is_within(path, top));
        taken.map(|(path, id)| (path[top.len()..].into(), id)).collect()
    }

    fn of_kind(&self, path: &str, kind: FileKind) -> Option<FileId> {
        self.id_of(path).filter(|id| self.files[id].facts.kind == kind)
    }

    fn file_mut(&mut self, id: FileId) -> &mut ModelFile {
        Arc::make_mut(self.files.get_mut(&id).expect("a file lasts as long as its names"))
    }

    fn facts(&mut self, path: &str) -> Option<&mut Facts> {
        Some(&mut self.file_mut(self.id_of(path)?).facts).filter(|facts| facts.kind != FileKind::Symlink)
    }

    fn data(&mut self, path: &str) -> Option<&mut Data> {
        Some(&mut self.file_mut(self.of_kind(path, FileKind::File)?).data)
    }
}

fn is_within(path: &str, top: &str) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}
