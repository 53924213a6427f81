//! The [`model`] after each step, and what a crash may make of its files' unsynced data.
//! It knows the crash guarantees and the steps, and nothing of how the file system works.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use super::step::{self, FsStep, OPEN, XATTR};
use crate::fs::format::FileKind;
use crate::fs::{FallocateMode, RenameMode};
use crate::model::{self, Facts, FileId, Model, ModelFile, Place};

/// The kernel writes back what is mapped in units of this.
pub const PAGE_BYTES: usize = 4096;
/// The kernel splits a write between pages, and carries on after an `O_DIRECT` write that stopped between blocks.
const SMALLEST_PART_BYTES: usize = 1024;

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

impl Default for Data {
    fn default() -> Self {
        Self::exactly(Arc::default())
    }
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
        for version in &mut self.versions {
            let (zeroed, _) = model::fallocate(version.len(), how, range);
            if !zeroed.is_empty() {
                Arc::make_mut(version)[zeroed].fill(0);
            }
        }
        let (_, size) = model::fallocate(self.now().len(), how, range);
        if size > self.now().len() {
            self.resize(size);
        }
    }

    fn replace_range(&mut self, range: &Range<usize>, bytes: Vec<u8>) {
        let mut new = self.now().to_vec();
        if bytes.is_empty() && model::within(new.len(), range).is_empty() {
            return;
        }
        model::replace_range(&mut new, range, bytes);
        *self = Self::exactly(new.into());
    }
}

fn overlaid(version: &[u8], offset: usize, bytes: &[u8]) -> Arc<Vec<u8>> {
    let mut new = version.to_vec();
    model::write(&mut new, offset, bytes);
    new.into()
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

/// A file's id is the number of the step that made it.
#[derive(Clone)]
pub struct CrashModel {
    pub tree: Model<Data>,
    /// The paths of `tree`, which every cut is compared with.
    pub names: BTreeMap<String, FileId>,
    open: Option<FileId>,
    pub terms: Terms,
}

impl CrashModel {
    /// An empty directory, whose id is `root`.
    pub fn new(root: FileId, terms: Terms) -> Self {
        let tree = Model::new(root);
        Self { names: tree.paths(), tree, open: None, terms }
    }

    pub fn id_of(&self, path: &str) -> Option<FileId> {
        if path == OPEN { self.open } else { self.names.get(path).copied() }
    }

    pub fn file(&self, path: &str) -> Option<&ModelFile<Data>> {
        Some(&self.tree.files[&self.id_of(path)?])
    }

    /// 0 if there is no such file.
    pub fn size_of(&self, path: &str) -> usize {
        self.file(path).map_or(0, |file| file.data.now().len())
    }

    /// The model after step `number`, or `None` if the step makes no sense here.
    pub fn after(&self, number: u32, step: &FsStep) -> Option<Self> {
        let mut next = self.clone();
        next.apply(number, step)?;
        next.names = next.tree.paths();
        next.tree
            .files
            .retain(|id, _| next.open == Some(*id) || next.names.values().any(|named| named == id));
        Some(next)
    }

    fn apply(&mut self, number: u32, step: &FsStep) -> Option<()> {
        let bytes = |length| step::bytes(number, length);
        match *step {
            FsStep::Create(path) => self.create(path, number, FileKind::File, b"")?,
            FsStep::Mkdir(path) => self.create(path, number, FileKind::Directory, b"")?,
            FsStep::Symlink(path, length) => self.create(path, number, FileKind::Symlink, &bytes(length))?,
            FsStep::Link(from, to) => {
                self.tree.link(self.place(to)?, self.of_kind(from, FileKind::File)?).ok()?
            }
            FsStep::Unlink(path) => self.tree.remove(self.place(path)?, false).ok()?,
            FsStep::Rmdir(path) => self.tree.remove(self.place(path)?, true).ok()?,
            FsStep::Rename(from, to) => self.rename(from, to, RenameMode::Replace)?,
            FsStep::Exchange(from, to) => self.rename(from, to, RenameMode::Exchange)?,
            FsStep::Chmod(path, permissions) => self.facts(path)?.permissions = permissions,
            FsStep::Chown(path, owner) => {
                let facts = self.facts(path)?;
                (facts.uid, facts.gid) = (step::uid(facts.id, owner), owner.into());
            }
            FsStep::Xattr(path, length) => {
                let id = self.facts(path)?.id;
                self.tree.set_xattr(id, XATTR, length.map(bytes)).ok()?;
            }
            FsStep::Write(path, ref range) => self.write(path, range.start, &bytes(range.len()))?,
            FsStep::Append(path, length) => self.write(path, self.size_of(path), &bytes(length))?,
            FsStep::Store(path, ref range) => self.data(path)?.store(range.start, &bytes(range.len()))?,
            FsStep::Fill(path, _) => drop(self.of_kind(path, FileKind::File)?),
            FsStep::Truncate(path, size) => self.data(path)?.resize(size),
            FsStep::Fallocate(path, how, ref range) => self.data(path)?.fallocate(how, range),
            FsStep::Replace(path, ref range, length) => self.data(path)?.replace_range(range, bytes(length)),
            FsStep::Open(path) => self.open = Some(self.of_kind(path, FileKind::File)?),
            FsStep::OpenTemporary => {
                self.tree.make(number, FileKind::File, b"");
                self.open = Some(number);
            }
            FsStep::Close => drop(self.open.take()?),
            FsStep::Fsync(path) => self.tree.file_mut(self.id_of(path)?).data.make_durable(),
            FsStep::Sync => {
                self.tree.files.values_mut().for_each(|file| Arc::make_mut(file).data.make_durable())
            }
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

    fn create(&mut self, path: &str, id: FileId, kind: FileKind, target: &[u8]) -> Option<()> {
        self.tree.create(self.place(path)?, id, kind, target).ok()
    }

    fn rename(&mut self, from: &str, to: &str, mode: RenameMode) -> Option<()> {
        let target = self.id_of(to);
        if self.id_of(from) == target {
            return None;
        }
        if mode == RenameMode::Replace && target.is_some() && !self.terms.is_volatile {
            self.write_back(from);
        }
        self.tree.rename(self.place(from)?, self.place(to)?, mode).ok()
    }

    fn place<'a>(&self, path: &'a str) -> Option<Place<'a>> {
        let (directory, name) = step::split(path);
        Some((self.id_of(directory)?, name.as_bytes()))
    }

    fn of_kind(&self, path: &str, kind: FileKind) -> Option<FileId> {
        self.id_of(path).filter(|id| self.tree.files[id].facts.kind == kind)
    }

    fn facts(&mut self, path: &str) -> Option<&mut Facts> {
        Some(&mut self.tree.file_mut(self.id_of(path)?).facts).filter(|facts| facts.kind != FileKind::Symlink)
    }

    fn data(&mut self, path: &str) -> Option<&mut Data> {
        Some(&mut self.tree.file_mut(self.of_kind(path, FileKind::File)?).data)
    }
}
