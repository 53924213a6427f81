//! A sample disk, ways to damage it, and checks of what repair made of it.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use zerocopy::{FromBytes, IntoBytes};

use super::sample::{self, FileStates, ROOT, USERS};
use crate::disk::{Content, Disk, Geometry, MemoryDisk, Tag};
use crate::fs::cache::{Cache, CachePolicy};
use crate::fs::format::{
    BlockNo, ChecksumSeed, Cookie, DirectoryEntry, Extent, HEADER_BYTES, INODE_BYTES, Inode, InodeNo, Layout,
    Ledger, Node, NodeMut, Superblock,
};
use crate::fs::fsck::problem::{Problem, ProblemKind};
use crate::fs::fsck::read::{RawTree, read_extents};
use crate::fs::fsck::repair::Items;
use crate::fs::fsck::{self, check};
use crate::fs::journal::Journal;
use crate::fs::ops::FileSystem;

pub const QUIET: fsck::OnProgress = &|_, _, _| {};

pub fn sectors_of(layout: &Layout, block: BlockNo) -> Range<u64> {
    layout.sector_of(block).0..layout.sector_of(block + 1).0
}

pub struct Fixture {
    pub disk: Arc<MemoryDisk>,
    pub layout: Layout,
    pub superblock: Superblock,
    pub before: FileStates,
}

/// What became of the files that were there.
pub struct RepairOutcome {
    pub announced: Vec<Problem>,
    pub after: FileStates,
    /// Gone, or no longer the same.
    pub changed: Vec<String>,
    /// The same, but not at the same path.
    pub moved: Vec<String>,
}

/// Runs a test on the sample in each geometry.
pub fn each_sample(test: impl Fn(&mut Fixture)) {
    sample::geometries().into_iter().for_each(|geometry| test(&mut Fixture::new(geometry)));
}

/// Repairs a disk, and returns the problems that were announced and the final report.
pub fn run_repair(disk: &dyn Disk, depth: fsck::Depth) -> (Vec<Problem>, fsck::Report) {
    let mut announced = Vec::new();
    let report = fsck::repair(disk, depth, QUIET, &mut |problem| announced.push(problem.clone())).unwrap();
    (announced, report)
}

/// An extent as an item of a tree.
pub fn item(extent: Extent) -> (u64, Vec<u8>) {
    (extent.key(), extent.value().to_vec())
}

impl Fixture {
    pub fn new(geometry: Geometry) -> Self {
        let (disk, superblock) = sample::format(geometry);
        let mut fixture = Self { disk, layout: superblock.layout, superblock, before: FileStates::new() };
        fixture.work(sample::populate);
        fixture
    }

    /// The sample in the smaller geometry.
    pub fn small() -> Self {
        Self::new(sample::geometries()[0])
    }

    /// Mounts the disk for `work`, and unmounts it cleanly.
    pub fn work(&mut self, work: impl FnOnce(&FileSystem)) {
        self.crash_after(|fs| {
            work(fs);
            fs.close().unwrap();
        });
    }

    /// Mounts the disk for `work`, and drops the mount as if its daemon were killed.
    pub fn crash_after(&mut self, work: impl FnOnce(&FileSystem)) {
        work(&sample::mount(&self.disk, false).unwrap());
        assert_eq!(check(&*self.disk).unwrap(), []);
        self.before = sample::snapshot(&self.disk);
    }

    /// Writes the journal's blocks home, as a mount does before it turns to the orphans.
    pub fn replay_journal(&self) {
        let cache = Cache::new(self.disk.clone(), &self.superblock, 0, CachePolicy::Lru);
        Journal::open(cache, self.superblock, false).unwrap().close().unwrap();
    }

    pub fn fork(&self) -> Self {
        Self { disk: Arc::new(self.disk.fork()), before: self.before.clone(), ..*self }
    }

    pub fn number(&self, path: &str) -> InodeNo {
        self.before[path].inode
    }

    pub fn block_of(&self, path: &str) -> BlockNo {
        self.layout.block_size().locate_inode(self.number(path)).0
    }

    pub fn inode(&self, path: &str) -> Inode {
        fsck::open(&*self.disk, QUIET).unwrap().inode(self.number(path)).unwrap().unwrap()
    }

    pub fn extents(&self, path: &str) -> Vec<Extent> {
        let volume = fsck::open(&*self.disk, QUIET).unwrap();
        read_extents(&volume, &RawTree::of_contents(&volume, &self.inode(path)).unwrap()).0
    }

    /// The nodes of a file's content tree, each before its children.
    pub fn nodes(&self, path: &str) -> Vec<BlockNo> {
        RawTree::of_contents(&fsck::open(&*self.disk, QUIET).unwrap(), &self.inode(path)).unwrap().nodes
    }

    pub fn read(&self, address: BlockNo) -> Vec<u8> {
        sample::read_block(&self.disk, &self.layout, address)
    }

    /// Changes a block and leaves its checksum as it was.
    pub fn scribble(&self, address: BlockNo, change: impl FnOnce(&mut [u8])) {
        let mut block = self.read(address);
        change(&mut block);
        self.disk.write(self.layout.sector_of(address), &block, Tag::of(Content::Unknown)).unwrap();
    }

    pub fn zero(&self, address: BlockNo) {
        self.scribble(address, |block| block.fill(0));
    }

    /// Changes a block and gives it the checksum to match.
    pub fn forge(&self, address: BlockNo, change: impl FnOnce(&mut [u8])) {
        self.scribble(address, |block| {
            change(block);
            ChecksumSeed::new(self.superblock.uuid).apply(block);
        });
    }

    pub fn forge_ledger(&self, change: impl FnOnce(&mut Ledger)) {
        self.forge(self.layout.ledger(), |block| {
            change(Ledger::mut_from_prefix(&mut block[HEADER_BYTES..]).unwrap().0)
        });
    }

    pub fn forge_inode(&self, path: &str, change: impl FnOnce(&mut Inode)) {
        let (address, slot) = self.layout.block_size().locate_inode(self.number(path));
        self.forge(address, |block| {
            change(Inode::mut_from_prefix(&mut block[slot * INODE_BYTES..]).unwrap().0)
        });
    }

    pub fn free_inode(&self, path: &str) {
        self.forge_inode(path, |inode| inode.as_mut_bytes().fill(0));
    }

    /// Changes the items of a content tree that has just one leaf.
    pub fn forge_items(&self, path: &str, change: impl FnOnce(&mut Items)) {
        let rewrite = |bytes: &mut [u8]| {
            let node = Node::parse(bytes).unwrap();
            let mut items: Items = node.items().map(|(key, value)| (key, value.to_vec())).collect();
            change(&mut items);
            items.sort();
            NodeMut(bytes).fill(0, items.iter().map(|(key, value)| (*key, &value[..])));
        };
        match self.nodes(path)[..] {
            [] => self.forge_inode(path, |inode| rewrite(&mut inode.content_root)),
            [leaf] => self.forge(leaf, |block| rewrite(&mut block[HEADER_BYTES..])),
            _ => panic!("{path} has several leaves"),
        }
    }

    pub fn forge_entry(&self, path: &str, change: impl FnOnce(&mut DirectoryEntry)) {
        let (directory, name) = path.rsplit_once('/').unwrap();
        self.forge_items(directory, |items| {
            let is_it = |(key, value): &&mut (u64, Vec<u8>)| {
                Cookie::from_key(*key).is_some() && &value[9..] == name.as_bytes()
            };
            let (_, value) = items.iter_mut().find(is_it).unwrap();
            let mut entry = DirectoryEntry::parse(value).unwrap();
            change(&mut entry);
            *value = entry.value();
        });
    }

    /// Repairs the disk. Requires that a single run leaves it clean, and that it can then be written.
    pub fn repair(&self) -> RepairOutcome {
        let (announced, report) = run_repair(&*self.disk, fsck::Depth::Metadata);
        assert_eq!(report.problems, [], "after {announced:#?}");
        let after = sample::snapshot(&self.disk);

        let trial = Arc::new(self.disk.fork());
        let fs = sample::mount(&trial, false).unwrap();
        for name in after.keys().filter_map(|path| path.strip_prefix('/')) {
            fs.unlink(ROOT, fs.root(), name.as_bytes()).ok();
        }
        sample::write(&fs, fs.root(), "new work", 5000);
        fs.close().unwrap();
        assert_eq!(check(&*trial).unwrap(), []);

        let survivors: BTreeSet<_> = after.values().map(|seen| (seen.inode, format!("{seen:?}"))).collect();
        let disturbed = self.before.iter().filter(|&(path, seen)| after.get(path) != Some(seen));
        let (moved, changed): (Vec<_>, _) =
            disturbed.partition(|(_, seen)| survivors.contains(&(seen.inode, format!("{seen:?}"))));
        let paths = |files: Vec<(&String, _)>| files.into_iter().map(|(path, _)| path.clone()).collect();
        RepairOutcome { changed: paths(changed), moved: paths(moved), announced, after }
    }

    /// Requires that the check finds an expected problem, and that repair names whatever it cannot restore.
    pub fn repairs(&self, is_expected: impl Fn(ProblemKind) -> bool) -> RepairOutcome {
        let found = check(&*self.disk).unwrap();
        assert!(found.iter().any(|problem| is_expected(problem.kind)), "found only {found:#?}");
        let outcome = self.repair();
        self.assert_losses_were_named(&outcome);
        outcome
    }

    /// Like [`Self::repairs`], and every file must come through as it was.
    pub fn repairs_fully(&self, is_expected: impl Fn(ProblemKind) -> bool) {
        assert_eq!(self.repairs(is_expected).after, self.before);
    }

    /// A file whose entry is lost can be named only through its directory.
    pub fn assert_losses_were_named(&self, outcome: &RepairOutcome) {
        let former_paths = |victim: String| -> Vec<String> {
            let Some(numbered) = victim.strip_prefix('#') else {
                return vec![victim.trim_end_matches('/').into()];
            };
            let (number, rest) = numbered.split_at(numbered.find('/').unwrap_or(numbered.len()));
            let same = self.before.iter().filter(|(_, seen)| seen.inode.to_string() == number);
            same.map(|(path, _)| format!("{path}{rest}")).collect()
        };
        let victims = outcome.announced.iter().filter_map(Problem::victim);
        let victims: Vec<_> =
            victims.flat_map(|path| former_paths(String::from_utf8_lossy(path).into())).collect();
        let mut kinds = outcome.announced.iter().map(|problem| problem.kind);
        let names_user_table =
            kinds.any(|kind| matches!(kind, ProblemKind::UserTable(_) | ProblemKind::Ledger(_)));
        let is_named = |path: &str| {
            victims.iter().any(|victim| {
                path.starts_with(&format!("{victim}/"))
                    || self.before.get(victim).is_some_and(|seen| seen.inode == self.number(path))
            }) || (path == USERS && names_user_table)
        };
        for path in outcome.changed.iter().chain(&outcome.moved) {
            assert!(is_named(path), "{path} is not among {:#?}", outcome.announced);
        }
    }
}

/// Defines tests that damage the sample in each geometry, find this kind of problem, and get every file back.
macro_rules! fully_repaired {
    ($($name:ident: $kind:pat => $damage:expr;)*) => {$(
        #[test]
        fn $name() {
            $crate::fs::fsck::tests::fixture::each_sample(|fixture| {
                let damage: fn(&$crate::fs::fsck::tests::fixture::Fixture) = $damage;
                damage(fixture);
                fixture.repairs_fully(|kind| matches!(kind, $kind));
            });
        }
    )*};
}
pub(super) use fully_repaired;
