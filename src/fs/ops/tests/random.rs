//! Random operations against the model, over several geometries and caches, with remounts and fsck between.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use fastrand::Rng;

use super::*;
use crate::fs::cache::{Block, CachePolicy};
use crate::fs::format::BlockNo;
use crate::fs::journal::probe::{JournalListener, Transacted};
use crate::model::{self, Answer, FileId, Model};

const GEOMETRIES: [(u32, u32, u32); 6] =
    [(16, 64, 256), (16, 64, 512), (256, 16, 256), (8, 8, 4096), (24, 256, 4096), (12, 2048, 512)];

struct RandomRun {
    rng: Rng,
    disk: Arc<MemoryDisk>,
    fs: Arc<FileSystem>,
    model: Model<Vec<u8>>,
    /// Every file that has a name, and some that have lost theirs.
    held: BTreeMap<FileId, InodeRef>,
}

/// Counts the transactions that change something.
#[derive(Default)]
struct Changes(AtomicUsize);

impl JournalListener for Changes {
    fn transacted(&self, transaction: &Transacted) {
        self.0.fetch_add(transaction.changed.len(), Relaxed);
    }

    fn committing(&self, _: &[(BlockNo, Block)]) {}
}

/// Asks as FUSE does: on a reader, and then on a worker. An operation that moves must have had no effect.
fn dispatch<T>(fs: &FileSystem, operation: impl Fn(&dyn Caller) -> Result<T>) -> Result<T> {
    let changes = Arc::new(Changes::default());
    let _listening = fs.journal().probe.listen(changes.clone());
    let effects = || (changes.0.load(Relaxed), fs.active.dirty_pages(), fs.commits());
    let before = effects();
    match operation(&reader()) {
        Err(Error::WouldBlock) => assert_eq!(effects(), before),
        result => return result,
    }
    operation(ROOT)
}

/// The value, if the operation went through. It may fail as expected, or for lack of space.
#[track_caller]
fn agree<T>(actual: Result<T>, expected: Answer) -> Option<T> {
    match (actual, expected) {
        (Ok(value), Ok(())) => Some(value),
        (Err(Error::NoSpace), Ok(())) => None,
        (actual, expected) => {
            assert_eq!(
                actual.as_ref().map(drop).map_err(Error::errno),
                expected,
                "{:?}",
                actual.as_ref().err()
            );
            None
        }
    }
}

fn mount(disk: &Arc<MemoryDisk>, rng: &mut Rng) -> Arc<FileSystem> {
    let options = Options {
        cache_bytes: rng.choice([0, 1 << 20, 64 << 20]).unwrap(),
        cache_policy: rng.choice([CachePolicy::Lru, CachePolicy::Clock]).unwrap(),
        volatile: rng.u8(..4) == 0,
        background_work: false,
        ..Options::default()
    };
    let disk: Arc<dyn Disk> = if rng.bool() { disk.clone() } else { slow(disk.clone()) };
    FileSystem::mount(disk, options).unwrap()
}

impl RandomRun {
    fn pick(&mut self, wanted: impl Fn(FileKind) -> bool) -> Option<(FileId, InodeNo)> {
        let fitting = self.held.iter().filter(|(id, _)| wanted(self.model.files[id].facts.kind));
        self.rng.choice(fitting.map(|(&id, handle)| (id, handle.inode())).collect::<Vec<_>>())
    }

    fn place(&mut self) -> (FileId, InodeNo, Vec<u8>) {
        let (id, inode) = self.pick(|kind| kind == FileKind::Directory).unwrap();
        let taken =
            self.rng.choice(self.model.files[&id].entries.keys()).cloned().filter(|_| self.rng.bool());
        let length = self.rng.choice([1, 2, 30, 255]).unwrap();
        (id, inode, taken.unwrap_or_else(|| vec![self.rng.u8(b'a'..=b'p'); length]))
    }

    /// A length or an offset, often at the edge of a block.
    fn amount(&mut self) -> usize {
        let most = (self.disk.geometry().total_bytes() as usize / 4).min(700_000);
        let scale = self.rng.choice([100, 5000, 5000, 40_000, most]).unwrap();
        let amount = self.rng.usize(..scale);
        if self.rng.bool() { amount } else { (amount & !1023) + self.rng.usize(..2) }
    }

    fn bytes(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        self.rng.fill(&mut bytes);
        bytes
    }

    /// Makes the same change to the model, unless the file system had no space for it.
    #[track_caller]
    fn follow<T>(
        &mut self,
        actual: Result<T>,
        change: impl FnOnce(&mut Model<Vec<u8>>) -> Answer,
    ) -> Option<T> {
        let mut changed = self.model.clone();
        agree(actual, change(&mut changed)).inspect(|_| self.model = changed)
    }

    fn change_names(&mut self) {
        let (fs, (parent, parent_inode, name)) = (self.fs.clone(), self.place());
        match self.rng.u8(..10) {
            0..4 => {
                let target = vec![b't'; self.rng.choice([1, 98, 99, 4095]).unwrap()];
                let new = match self.rng.u8(..6) {
                    0 => NewFile::symlink(&target),
                    1 => NewFile::of(FileKind::Directory, 0o755),
                    _ => NewFile::of(FileKind::File, 0o644),
                };
                let id = self.model.files.len() as FileId;
                let created = dispatch(&fs, |caller| fs.create(caller, parent_inode, &name, &new));
                if let Some(entry) =
                    self.follow(created, |model| model.create((parent, &name), id, new.kind, new.target))
                {
                    self.held.insert(id, entry.reference);
                }
            }
            4 => {
                let Some((id, inode)) = self.pick(|kind| kind != FileKind::Directory) else { return };
                self.follow(dispatch(&fs, |caller| fs.link(caller, inode, parent_inode, &name)), |model| {
                    model.link((parent, &name), id)
                });
            }
            5..8 => {
                let as_directory = self.rng.u8(..4) == 0;
                let expected = self.model.remove((parent, &name), as_directory);
                let remove = if as_directory { FileSystem::rmdir } else { FileSystem::unlink };
                assert_eq!(
                    dispatch(&fs, |caller| remove(&fs, caller, parent_inode, &name))
                        .map_err(|error| error.errno()),
                    expected
                );
            }
            _ => {
                let (other, other_inode, other_name) = self.place();
                let mode = self
                    .rng
                    .choice([RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange])
                    .unwrap();
                let renamed = dispatch(&fs, |caller| {
                    fs.rename(caller, (parent_inode, &name), (other_inode, &other_name), mode)
                });
                self.follow(renamed, |model| model.rename((parent, &name), (other, &other_name), mode));
            }
        }
        if self.rng.bool() {
            self.held.retain(|&id, _| self.model.links(id) > 0);
        }
    }

    fn change_contents(&mut self) {
        let Some((id, inode)) = self.pick(|kind| kind == FileKind::File) else { return };
        let (fs, size) = (self.fs.clone(), self.model.files[&id].data.len());
        let (offset, length) = (if self.rng.u8(..4) == 0 { size } else { self.amount() }, self.amount() + 1);
        match self.rng.u8(..12) {
            0..5 => self.write(id, inode, offset, length),
            5 => (0..self.rng.usize(..120)).for_each(|index| self.write(id, inode, offset + index * 8192, 1)),
            6 => {
                dispatch(&fs, |caller| {
                    fs.set_metadata(
                        caller,
                        inode,
                        &SetMetadata { size: Some(offset as u64), ..Default::default() },
                    )
                })
                .unwrap();
                self.model.file_mut(id).data.resize(offset, 0);
            }
            7 | 8 => self.fallocate(id, inode, offset..offset + length),
            9 => {
                let (removed, data) = (self.amount() * self.rng.usize(..2), self.bytes(length - 1));
                if agree(fs.replace_range(ROOT, inode, offset as u64, removed as u64, &data), Ok(()))
                    .is_some()
                {
                    model::replace_range(
                        &mut self.model.file_mut(id).data,
                        &(offset..offset + removed),
                        data,
                    );
                }
            }
            10 => dispatch(&fs, |caller| fs.fsync(caller, inode)).unwrap(),
            _ => {
                let name = [b"user.", &[self.rng.u8(b'a'..b'e')][..]].concat();
                let value = Some(self.bytes(length % 3000)).filter(|_| self.rng.u8(..3) > 0);
                let set = |caller: &dyn Caller| {
                    fs.set_xattr(caller, inode, &name, value.as_deref(), XattrMode::CreateOrReplace)
                };
                self.follow(dispatch(&fs, set), |model| model.set_xattr(id, &name, value));
            }
        }
        let (data, offset) = (&self.model.files[&id].data, offset.saturating_sub(3000));
        let read = dispatch(&fs, |caller| fs.read(caller, inode, offset as u64, length + 6000)).unwrap();
        assert!(*read == data[offset.min(data.len())..(offset + length + 6000).min(data.len())]);
    }

    fn write(&mut self, id: FileId, inode: InodeNo, offset: usize, length: usize) {
        let data = self.bytes(length);
        if let Some(written) =
            agree(dispatch(&self.fs, |caller| self.fs.write(caller, inode, offset as u64, &data)), Ok(()))
        {
            model::write(&mut self.model.file_mut(id).data, offset, &data[..written.bytes]);
        }
    }

    fn fallocate(&mut self, id: FileId, inode: InodeNo, bytes: std::ops::Range<usize>) {
        let keep_size = self.rng.bool();
        let how = self
            .rng
            .choice([
                FallocateMode::Allocate { keep_size },
                FallocateMode::PunchHole,
                FallocateMode::ZeroRange { keep_size },
            ])
            .unwrap();
        let done = agree(
            dispatch(&self.fs, |caller| {
                self.fs.fallocate(caller, inode, how, bytes.start as u64, bytes.len() as u64)
            }),
            Ok(()),
        );
        let data = &mut self.model.file_mut(id).data;
        let (zeroed, size) = model::fallocate(data.len(), how, &bytes);
        if done.is_some() {
            data[zeroed].fill(0);
            data.resize(size, 0);
        } else {
            // One that ran out of space may have zeroed some of its range.
            let actual = contents(&self.fs, inode);
            zeroed.filter(|&at| actual[at] == 0).for_each(|at| data[at] = 0);
        }
    }

    /// Compares a whole tree, and references what is in it.
    fn compare(&mut self, id: FileId, entry: Entry) {
        let (fs, file, inode) = (&self.fs, &self.model.files[&id], entry.metadata.inode);
        assert_eq!((entry.metadata.kind, entry.metadata.links), (file.facts.kind, self.model.links(id)));
        let names = fs.xattr_names(ROOT, inode).unwrap().into_iter();
        let xattrs: BTreeMap<_, _> =
            names.map(|name| (name.clone(), fs.xattr(ROOT, inode, &name).unwrap())).collect();
        assert!(xattrs == file.facts.xattrs);
        match file.facts.kind {
            FileKind::File => {
                assert!(contents(fs, inode) == file.data && entry.metadata.size == file.data.len() as u64)
            }
            FileKind::Symlink => assert_eq!(fs.read_link(ROOT, inode).unwrap(), file.facts.target),
            _ => {
                let mut listed: Vec<_> =
                    fs.list(ROOT, inode, 2, usize::MAX).unwrap().into_iter().map(|line| line.name).collect();
                listed.sort();
                assert!(listed.iter().eq(file.entries.keys()));
                for (name, child) in file.entries.clone() {
                    self.compare(child, self.fs.lookup(ROOT, inode, &name).unwrap());
                }
            }
        }
        self.held.insert(id, entry.reference);
    }

    fn compare_all(&mut self) {
        self.compare(0, self.fs.lookup(ROOT, self.fs.root(), b".").unwrap());
    }

    fn remount(&mut self) {
        self.compare_all();
        if self.rng.bool() {
            self.fs.close().unwrap();
        } else {
            self.fs.sync().unwrap();
            self.fs.abandon();
        }
        self.held.clear();
        assert_clean(&*self.disk);
        self.fs = mount(&self.disk, &mut self.rng);
        self.compare_all();
    }
}

fn remove_all(fs: &FileSystem, directory: InodeNo) {
    for (line, _held) in fs.list_entries(ROOT, directory, 2, usize::MAX, |_| true).unwrap() {
        if line.kind == FileKind::Directory {
            remove_all(fs, line.inode);
            fs.rmdir(ROOT, directory, &line.name).unwrap();
        } else {
            fs.unlink(ROOT, directory, &line.name).unwrap();
        }
    }
}

fn run(seed: u64) {
    let (cylinders, sectors, sector_bytes) = GEOMETRIES[seed as usize % GEOMETRIES.len()];
    let (mut rng, disk) = (Rng::with_seed(seed), formatted(cylinders, sectors, sector_bytes));
    let mut run =
        RandomRun { fs: mount(&disk, &mut rng), rng, disk, model: Model::new(0), held: BTreeMap::new() };
    let empty = run.fs.usage().unwrap();
    run.compare_all();
    for _ in 0..1000 {
        match run.rng.u8(..100) {
            0 => run.remount(),
            1..40 => run.change_names(),
            _ => run.change_contents(),
        }
    }
    run.compare_all();
    run.held.clear();
    remove_all(&run.fs, run.fs.root());
    assert_eq!(run.fs.usage().unwrap(), empty, "all space comes back");
    run.fs.close().unwrap();
    assert_clean(&*run.disk);
}

#[test]
fn random_operations_match_the_model() {
    for_seeds(0..48, run);
}

#[test]
#[ignore = "long"]
fn soak_random_operations_match_the_model() {
    for_seeds(48..3000, run);
}
