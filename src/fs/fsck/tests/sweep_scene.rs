//! The small used disks that the sweep breaks, the work that it does on them, and what their files must hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::fixture::QUIET;
use super::sample::{self, ROOT};
use crate::disk::{Disk, Geometry, MemoryDisk, Tag};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, FileKind, InodeNo, Layout};
use crate::fs::fsck;
use crate::fs::fsck::read::{Listing, RawTree, read_extents};
use crate::fs::ops::{FileSystem, NewFile, Options, RenameMode, XattrMode};

/// With the smallest cache, so that work evicts blocks and reads them again.
pub fn mount(disk: Arc<dyn Disk>, read_only: bool) -> Result<Arc<FileSystem>> {
    let options =
        Options { read_only, background_work: false, nonce: Some(7), cache_bytes: 0, ..Options::default() };
    FileSystem::mount(disk, options)
}

fn find(fs: &FileSystem, path: &str) -> Result<InodeNo> {
    let step = |parent, name: &str| Ok(fs.lookup(ROOT, parent, name.as_bytes())?.metadata.inode);
    path.split('/').skip(1).try_fold(fs.root(), step)
}

fn find_parent<'f>(fs: &FileSystem, path: &'f str) -> Result<(InodeNo, &'f [u8])> {
    let (parent, name) = path.rsplit_once('/').unwrap();
    Ok((find(fs, parent)?, name.as_bytes()))
}

/// A file's contents, or `None` if there is no such file.
pub fn read(fs: &FileSystem, path: &str) -> Result<Option<Vec<u8>>> {
    match find(fs, path) {
        Ok(inode) => Ok(Some(fs.read(ROOT, inode, 0, 1 << 20)?.to_vec())),
        Err(Error::NotFound) => Ok(None),
        Err(error) => Err(error),
    }
}

/// What a path must hold. `None` is no file.
#[derive(Clone, Default)]
pub struct Expectation {
    /// As of the last fsync that succeeded.
    pub synced: Option<Vec<u8>>,
    /// As of the last attempt to change it.
    pub latest: Option<Vec<u8>>,
    /// Each write has a byte of its own. These are the ones that this path was given.
    pub own_bytes: BTreeSet<u8>,
    /// It was changed after the last clean unmount.
    pub is_recent: bool,
}

impl Expectation {
    pub fn allows(&self, found: Option<&[u8]>) -> bool {
        let (synced, latest) = (self.synced.as_deref(), self.latest.as_deref());
        let Some(found) = found else { return synced.is_none() || latest.is_none() };
        if synced == latest {
            return Some(found) == synced;
        }
        // Work that was not synced may arrive in part, and a lost append may read as zeros.
        let (synced, latest) = (synced.unwrap_or_default(), latest.unwrap_or_default());
        let fits =
            |(at, byte): (usize, &u8)| byte == synced.get(at).unwrap_or(&0) || latest.get(at) == Some(byte);
        (synced.len()..=latest.len().max(synced.len())).contains(&found.len())
            && found.iter().enumerate().all(fits)
    }
}

/// Runs operations, any of which may fail, and records what each file must hold afterwards.
#[derive(Clone, Default)]
pub struct SweepWork {
    pub files: BTreeMap<String, Expectation>,
    last_byte: u8,
    pub failures: usize,
}

impl SweepWork {
    fn change(&mut self, path: &str) -> &mut Expectation {
        let expected = self.files.entry(path.into()).or_default();
        expected.is_recent = true;
        expected
    }

    fn conclude(&mut self, paths: &[&str], synced: Result<()>) {
        self.failures += usize::from(synced.is_err());
        for path in paths.iter().filter(|_| synced.is_ok()) {
            let expected = self.change(path);
            expected.synced = expected.latest.clone();
        }
    }

    fn pwrite(&mut self, fs: &FileSystem, path: &str, offset: usize, length: usize) -> Result<InodeNo> {
        self.last_byte += 1;
        let data = vec![self.last_byte; length];
        let expected = self.change(path);
        expected.own_bytes.insert(data[0]);
        let contents = expected.latest.get_or_insert_default();
        contents.resize(contents.len().max(offset + length), 0);
        contents[offset..][..length].copy_from_slice(&data);
        let inode = match find(fs, path) {
            Err(Error::NotFound) => {
                let (parent, name) = find_parent(fs, path)?;
                fs.create(ROOT, parent, name, &NewFile::of(FileKind::File, 0o644))?.metadata.inode
            }
            found => found?,
        };
        let written = fs.write(ROOT, inode, offset as u64, &data)?;
        if written.bytes < length { Err(Error::NoSpace) } else { Ok(inode) }
    }

    fn write(&mut self, fs: &FileSystem, path: &str, offset: usize, length: usize) {
        let synced = self.pwrite(fs, path, offset, length).and_then(|inode| fs.fsync(ROOT, inode));
        self.conclude(&[path], synced);
    }

    fn remove(&mut self, fs: &FileSystem, path: &str) {
        self.change(path).latest = None;
        let removed = find_parent(fs, path).and_then(|(parent, name)| fs.unlink(ROOT, parent, name));
        self.conclude(&[path], removed.and_then(|()| fs.fsync(ROOT, fs.root())));
    }

    /// Renames a new file, not yet synced, over an old one of the same length.
    fn replace(&mut self, fs: &FileSystem, path: &str) {
        let (draft, length) = ("/draft", self.files[path].latest.as_ref().unwrap().len());
        let written = self.pwrite(fs, draft, 0, length);
        let new = self.files.remove(draft).unwrap();
        let expected = self.change(path);
        expected.latest = new.latest;
        expected.own_bytes.extend(new.own_bytes);
        let renamed = written.and_then(|inode| {
            fs.rename(ROOT, find_parent(fs, draft)?, find_parent(fs, path)?, RenameMode::Replace)?;
            fs.fsync(ROOT, inode)
        });
        self.conclude(&[path], renamed);
    }

    /// Every kind of block, and free blocks that hold a deleted file's bytes.
    fn populate(&mut self, fs: &FileSystem) {
        let block = fs.layout().block_size().bytes();
        self.write(fs, "/deleted", 0, 24 * block);
        self.remove(fs, "/deleted");
        for path in ["/plain", "/log", "/table", "/doomed", "/settings", "/journal", "/index", "/spare"] {
            self.write(fs, path, 0, if path == "/doomed" { 12 * block } else { 2 * block + 100 });
        }
        let many = sample::make(fs, fs.root(), "many", FileKind::Directory);
        sample::make(fs, many, "inner", FileKind::Directory);
        for index in 0..block / 128 {
            self.write(fs, &format!("/many/{index:-<150}"), 0, 20);
        }
        self.write(fs, "/many/inner/deep", 0, 100);
        (0..8).for_each(|index| self.write(fs, "/sparse", 2 * index * block, 10));
        for path in ["/reserved", "/also reserved"] {
            self.write(fs, path, 0, block);
            sample::preallocate(fs, find(fs, path).unwrap(), 3);
        }
        fs.set_xattr(ROOT, find(fs, "/plain").unwrap(), b"user.note", Some(&[b'v'; 300]), XattrMode::Create)
            .unwrap();
        fs.create(ROOT, fs.root(), b"link", &NewFile::symlink(&[b'x'; 300])).unwrap();
        fs.close().unwrap();
        self.files.values_mut().for_each(|expected| expected.is_recent = false);
    }

    /// Leaves records of each kind in the journal. The last frees the blocks of `/doomed`, and reuses its inode.
    fn leave_records(&mut self, fs: &FileSystem) {
        let block = fs.layout().block_size().bytes();
        self.write(fs, "/fresh", 0, block + 10);
        self.write(fs, "/table", block, block);
        self.write(fs, "/reserved", block, block);
        self.change("/doomed").latest = None;
        fs.unlink(ROOT, fs.root(), b"doomed").unwrap();
        let synced = self.pwrite(fs, "/many/inner/heir", 0, 8).and_then(|inode| fs.fsync(ROOT, inode));
        self.conclude(&["/doomed", "/many/inner/heir"], synced);
        fs.abandon();
    }

    /// Appends, overwrites, makes, removes and replaces files, through the journal and past it.
    pub fn work(&mut self, fs: &FileSystem) {
        let block = fs.layout().block_size().bytes();
        self.write(fs, "/journal", 2 * block + 100, block);
        self.write(fs, "/index", 0, block);
        self.write(fs, "/also reserved", block, block);
        self.write(fs, "/many/new", 0, 2 * block);
        self.remove(fs, "/spare");
        // A failure here shows in the steps that follow.
        fs.checkpoint().ok();
        self.write(fs, "/large", 0, 20 * block);
        // What a failed fsync has lost, the next does not bring back.
        if self.files["/large"].synced.is_some() {
            self.write(fs, "/large", 10, 19 * block);
        }
        self.replace(fs, "/settings");
        self.write(fs, "/sparse", block, 10);
        self.write(fs, "/log", 2 * block + 100, 50);
    }
}

/// The blocks that it takes to find and read a file.
#[derive(Default)]
pub struct NeededBlocks {
    pub metadata: BTreeSet<BlockNo>,
    pub data: BTreeSet<BlockNo>,
}

pub fn needs_of(disk: &MemoryDisk) -> BTreeMap<String, NeededBlocks> {
    let (volume, mut all) = (fsck::open(disk, QUIET).unwrap(), BTreeMap::new());
    let mut pending = vec![(String::new(), volume.layout.root(), BTreeSet::new())];
    while let Some((path, number, mut metadata)) = pending.pop() {
        let Some(inode) = volume.inode(number).unwrap() else { continue };
        let tree = RawTree::of_contents(&volume, &inode).unwrap();
        metadata.extend(tree.nodes.iter().copied().chain([volume.block_of(number)]));
        if inode.is_directory() {
            for (_, entry) in Listing::read(&volume, &tree).entries {
                let child = format!("{path}/{}", String::from_utf8_lossy(entry.name));
                pending.push((child, entry.inode, metadata.clone()));
            }
        } else if inode.kind() == FileKind::File {
            let runs = read_extents(&volume, &tree).0.into_iter().map(|extent| extent.addresses());
            let data = runs.flat_map(|run| run.start.0..run.end.0).map(BlockNo).collect();
            all.insert(path, NeededBlocks { metadata, data });
        }
    }
    all
}

pub struct Scene {
    pub disk: Arc<MemoryDisk>,
    pub layout: Layout,
    pub workload: SweepWork,
    pub needs: BTreeMap<String, NeededBlocks>,
    pub has_records: bool,
}

impl Scene {
    /// A disk that was unmounted cleanly, and the same disk after more work and a crash.
    pub fn both(geometry: Geometry) -> [Self; 2] {
        Self::both_with(geometry, true)
    }

    pub fn both_with(geometry: Geometry, has_sums: bool) -> [Self; 2] {
        let ((disk, superblock), mut workload) =
            (sample::format_with(geometry, has_sums), SweepWork::default());
        let scene = |workload: &SweepWork, has_records| {
            assert_eq!(workload.failures, 0, "the disk is healthy");
            let (disk, layout, needs) = (Arc::new(disk.fork()), superblock.layout, needs_of(&disk));
            Self { disk, layout, workload: workload.clone(), needs, has_records }
        };
        workload.populate(&mount(disk.clone(), false).unwrap());
        let clean = scene(&workload, false);
        workload.leave_records(&mount(disk.clone(), false).unwrap());
        // Unsynced data of another file has taken the freed blocks, and no record tells of it.
        for &block in &clean.needs["/doomed"].data {
            let bytes = vec![u8::MAX; clean.layout.block_size().bytes()];
            disk.write(clean.layout.sector_of(block), &bytes, Tag::default()).unwrap();
        }
        [clean, scene(&workload, true)]
    }
}
