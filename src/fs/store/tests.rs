//! That a call costs about what its job does, and that related things lie together. Work is counted, not timed.

use std::cell::Cell;
use std::ops::Range;
use std::sync::Arc;

use super::*;
use crate::disk::{Disk, Geometry, MemoryDisk, Sector, Tag};
use crate::fs::cache::{Cache, CachePolicy};
use crate::fs::format::{BlockNo, FileBlock, FileKind, Inode, InodeNo, Superblock};
use crate::seeds::for_seeds;
use tree::Tree;

thread_local! {
    static PROBES: Cell<u64> = const { Cell::new(0) };
}

/// Counts a group or a free run that a search has looked at.
pub(super) fn count_probe() {
    PROBES.set(PROBES.get() + 1);
}

fn probes_of(work: impl FnOnce()) -> u64 {
    let before = PROBES.get();
    work();
    PROBES.get() - before
}

/// A volume on a disk in memory, with blocks of 1 KiB if it is under 8 MiB.
struct Bench {
    disk: Arc<MemoryDisk>,
    volume: Volume,
}

impl Bench {
    fn new(mebibytes: u32) -> Self {
        let disk = Arc::new(MemoryDisk::new(Geometry::new(mebibytes, 2048, 512).unwrap()));
        crate::fs::ops::format(disk.clone(), &crate::fs::ops::Format::owned_by(0, 0)).unwrap();
        Self::open(disk)
    }

    fn open(disk: Arc<MemoryDisk>) -> Self {
        let mut sector = [0; 512];
        disk.read(Sector(0), &mut sector, Tag::default()).unwrap();
        let superblock = Superblock::parse(&sector).unwrap();
        let cache = Cache::new(disk.clone(), &superblock, 64 << 20, CachePolicy::Lru);
        let journal = Journal::open(cache, superblock, false).unwrap();
        journal.start().unwrap();
        Self { disk, volume: Volume::new(journal) }
    }

    fn with_cold_cache(self) -> Self {
        self.volume.journal.close().unwrap();
        Self::open(self.disk)
    }

    fn root(&self) -> InodeNo {
        self.volume.journal.superblock().layout.root()
    }

    fn create(&self, parent: InodeNo, kind: FileKind) -> InodeNo {
        let inode = Inode::new(kind, 0o644, std::time::UNIX_EPOCH.into());
        self.volume.transact(|store| store.allocate_inode(parent, inode)).unwrap().number
    }

    fn change<T>(&self, inode: InodeNo, mut work: impl FnMut(&mut Store, &mut File) -> Result<T>) -> T {
        let saved = |store: &mut Store| {
            let mut file = store.file(inode)?;
            let value = work(store, &mut file)?;
            store.save(&file).map(|()| value)
        };
        self.volume.transact(saved).unwrap()
    }

    fn allocate(&self, inode: InodeNo, blocks: Range<u64>) {
        let mut progress = Progress::StoppedAt(FileBlock(blocks.start));
        while let Progress::StoppedAt(from) = progress {
            let rest = from..FileBlock(blocks.end);
            progress =
                self.change(inode, |store, file| store.allocate_range(file, rest.clone(), Spacing::Packed));
        }
    }

    /// Returns how many attempts at a transaction it took.
    fn free(&self, inode: InodeNo, blocks: Range<u64>) -> u64 {
        let (mut attempts, mut progress) = (0, Progress::StoppedAt(FileBlock(blocks.start)));
        while let Progress::StoppedAt(from) = progress {
            progress = self.change(inode, |store, file| {
                attempts += 1;
                store.free_range(file, from..FileBlock(blocks.end))
            });
        }
        attempts
    }

    fn file_of(&self, parent: InodeNo, blocks: u64) -> InodeNo {
        let inode = self.create(parent, FileKind::File);
        self.allocate(inode, 0..blocks);
        inode
    }

    fn address_of(&self, inode: InodeNo) -> BlockNo {
        self.change(inode, |store, file| store.next_extent(file, FileBlock(0))).unwrap().address
    }

    fn free_blocks(&self) -> u64 {
        self.volume.transact(|store| store.free_blocks()).unwrap()
    }

    fn release_freed_blocks(&self) {
        self.volume.journal.commit().unwrap();
        self.volume.journal.flush_mark().unwrap();
    }

    /// Makes a file of `blocks`, and frees every other one.
    fn fragment(&self, blocks: u64) -> InodeNo {
        let big = self.file_of(self.root(), blocks);
        (0..blocks).step_by(2).for_each(|block| _ = self.free(big, block..block + 1));
        self.release_freed_blocks();
        big
    }
}

#[test]
fn fragmented_space_is_not_searched_again_for_each_block() {
    let bench = Bench::new(16);
    let blocks = bench.free_blocks() - 32;
    let big = bench.fragment(blocks);
    // A block that is freed, and not yet reusable.
    bench.free(big, 1001..1002);
    let probes = probes_of(|| (0..100).for_each(|_| _ = bench.file_of(bench.root(), 5)));
    assert!(probes < 4 * blocks, "{probes} probes");
}

#[test]
fn holes_that_are_too_small_are_passed_over_once() {
    let bench = Bench::new(16);
    bench.fragment(2000);
    let probes = probes_of(|| (0..300).for_each(|_| _ = bench.file_of(bench.root(), 2)));
    assert!(probes < 1000 + 300 * 10, "{probes} probes");
}

#[test]
fn full_groups_are_passed_over_once() {
    let bench = Bench::new(32 << 10);
    bench.file_of(bench.root(), bench.free_blocks() - 10_000);
    let probes = probes_of(|| (0..100).for_each(|_| _ = bench.file_of(bench.root(), 1)));
    assert!(probes < 256 + 100 * 10, "{probes} probes");
}

#[test]
fn inodes_go_on_in_the_next_group_however_many_are_full_of_them() {
    let bench = Bench::new(2 << 20);
    for group in (0..10).map(Group) {
        let fill = |store: &mut Store| {
            while store.allocate_in_zone(group, placement::Zone::Inodes)?.is_some() {}
            Ok(())
        };
        bench.volume.transact(fill).unwrap();
    }
    let mut last = bench.root();
    let probes = probes_of(|| (0..200).for_each(|_| last = bench.create(bench.root(), FileKind::File)));
    assert!(probes < 200 * 4, "{probes} probes");
    assert_eq!(bench.volume.transact(|store| Ok(store.group_of_inode(last))).unwrap(), Group(10));
}

#[test]
fn bookmarks_hide_no_block() {
    for_seeds(0..4, |seed| {
        let (bench, mut rng) = (Bench::new(1), fastrand::Rng::with_seed(seed));
        let files: Vec<_> = (0..8).map(|_| bench.create(bench.root(), FileKind::File)).collect();
        for _ in 0..400 {
            let (inode, first) = (files[rng.usize(..8)], rng.u64(..60));
            let blocks = first..first + rng.u64(1..9);
            match rng.u8(..8) {
                0 => bench.volume.journal.commit().unwrap(),
                1 | 2 => _ = bench.free(inode, blocks),
                3 | 4 => {
                    let undone = bench.volume.transact(|store| {
                        let _ = store.allocate_range(
                            &mut store.file(inode)?,
                            FileBlock(0)..FileBlock(70),
                            Spacing::Packed,
                        )?;
                        Err::<(), _>(Error::NoSpace)
                    });
                    assert!(undone.is_err());
                }
                _ => bench.allocate(inode, blocks),
            }
        }
        // Even the blocks that are kept back can be had, one by one.
        let take = |store: &mut Store| {
            store.budget = Budget::Reserved;
            store.allocate_one(Group(0))
        };
        while bench.volume.transact(take).is_ok() {}
        let used_blocks = bench.volume.transact(|store| store.ledger()).unwrap().used_blocks.get();
        assert_eq!(used_blocks, bench.volume.journal.superblock().layout.file_blocks());
    });
}

#[test]
fn a_cold_cache_does_not_restart_a_transaction_for_each_bitmap() {
    let bench = Bench::new(32 << 10);
    let blocks = bench.free_blocks() - 10_000;
    let big = bench.file_of(bench.root(), blocks);
    let bench = bench.with_cold_cache();
    let attempts = bench.free(big, 0..blocks);
    assert!(attempts < 32, "{attempts} attempts for 256 bitmaps");

    // Now each group has a block in use, so counting its room needs its bitmap.
    bench.release_freed_blocks();
    for group in bench.volume.journal.superblock().layout.groups() {
        bench.volume.transact(|store| store.allocate_one(group)).unwrap();
    }
    let (bench, mut attempts) = (bench.with_cold_cache(), 0);
    let count = |store: &mut Store| {
        attempts += 1;
        store.has_sound_room(Group(0), blocks)
    };
    assert!(bench.volume.transact(count).unwrap());
    assert!(attempts < 5, "{attempts} attempts for 256 bitmaps");
}

/// Adds the keys in their order, and removes some. The rest must be found, in nodes that are `percent` full.
fn check_tree(keys: &[u64], removed: &[u64], percent: u64) {
    const VALUE: [u8; 90] = [7; _];
    let bench = Bench::new(4);
    let inode = bench.create(bench.root(), FileKind::Symlink);
    keys.iter()
        .for_each(|&key| bench.change(inode, |store, file| store.put(file, Tree::Content, key, &VALUE)));
    removed.iter().for_each(|&key| bench.change(inode, |store, file| store.remove(file, Tree::Content, key)));
    let mut expected: std::collections::BTreeSet<_> = keys.iter().copied().collect();
    expected.retain(|key| !removed.contains(key));
    let nodes = bench.change(inode, |store, file| {
        for &key in &expected {
            assert_eq!(
                store.scan(file, Tree::Content, key..=u64::MAX, |found, _| Ok(Some(found)))?,
                Some(key)
            );
        }
        Ok(file.content_blocks.get())
    });
    // Ten items fill a node.
    assert!(
        nodes * 10 * percent <= expected.len() as u64 * 100,
        "{nodes} nodes for {} items",
        expected.len()
    );
}

#[test]
fn no_order_of_keys_leaves_nodes_nearly_empty() {
    check_tree(&Vec::from_iter(0..1000), &[], 95);
    check_tree(&Vec::from_iter((0..1000).rev()), &[], 40);
    check_tree(&Vec::from_iter((0..10).chain((10..1000).rev())), &[], 40);
}

#[test]
fn sparse_nodes_merge() {
    for_seeds(0..2, |seed| {
        let keys = Vec::from_iter(0..2000);
        let mut removed = Vec::from_iter((0..2000).filter(|key| key % 20 != 0));
        if seed > 0 {
            fastrand::Rng::with_seed(seed).shuffle(&mut removed);
        }
        check_tree(&keys, &removed, 25);
    });
}

#[test]
fn a_replaced_file_lands_by_its_siblings() {
    let bench = Bench::new(64);
    // These use up the root's own block, which lies apart from the other inodes.
    (0..15).for_each(|_| _ = bench.create(bench.root(), FileKind::Fifo));
    let fill = |_| {
        let directory = bench.create(bench.root(), FileKind::Directory);
        (directory, Vec::from_iter((0..100).map(|_| bench.file_of(directory, 4))))
    };
    let directories = Vec::from_iter((0..3).map(fill));
    let mut places = Vec::new();
    for (_, files) in &directories {
        places.push((files[20], bench.address_of(files[20])));
        bench.free(files[20], 0..4);
        bench.volume.transact(|store| store.free_inode(files[20])).unwrap();
    }
    bench.release_freed_blocks();
    for ((directory, _), place) in directories.iter().zip(places).rev() {
        let new = bench.file_of(*directory, 3);
        assert_eq!((new, bench.address_of(new)), place);
    }
}
