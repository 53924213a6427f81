//! Ways to damage a disk, and a verdict on what repair made of it.

use std::collections::BTreeSet;
use std::sync::Arc;

use zerocopy::{FromBytes, IntoBytes};

use super::sample::{self, ROOT, Snapshot, USERS};
use crate::cache::{Cache, CachePolicy};
use crate::disk::{Content, Disk, Geometry, MemoryDisk, Tag};
use crate::format::{
    BlockNo, ChecksumSeed, Cookie, DirectoryEntry, Extent, HEADER_BYTES, INODE_BYTES, Inode, InodeNo, Layout,
    Ledger, Node, NodeMut, Superblock,
};
use crate::fs::FileSystem;
use crate::fsck::problem::{Flaw, Problem};
use crate::fsck::read::{Tree, read_extents};
use crate::fsck::{self, check};
use crate::journal::Journal;

pub const QUIET: fsck::Progress = &|_, _, _| {};
pub type Items = Vec<(u64, Vec<u8>)>;

pub struct Patient {
    pub disk: Arc<MemoryDisk>,
    pub layout: Layout,
    pub superblock: Superblock,
    pub before: Snapshot,
}

/// What became of the files that were there.
pub struct Outcome {
    pub announced: Vec<Problem>,
    pub after: Snapshot,
    /// Gone, or no longer the same.
    pub changed: Vec<String>,
    /// The same, but not at the same path.
    pub moved: Vec<String>,
}

/// Runs a test on the sample in each geometry.
pub fn each_sample(test: impl Fn(&mut Patient)) {
    sample::geometries().into_iter().for_each(|geometry| test(&mut Patient::new(geometry, sample::populate)));
}

impl Patient {
    pub fn new(geometry: Geometry, populate: impl FnOnce(&FileSystem)) -> Self {
        let (disk, superblock) = sample::format(geometry);
        let mut patient = Self { disk, layout: superblock.layout, superblock, before: Snapshot::new() };
        patient.work(|fs| {
            populate(fs);
            fs.close().unwrap();
        });
        patient
    }

    /// Mounts the disk for `work`. Unless that closes it, it ends as if killed.
    pub fn work(&mut self, work: impl FnOnce(&FileSystem)) {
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
        read_extents(&volume, &Tree::of_contents(&volume, &self.inode(path)).unwrap()).0
    }

    /// The nodes of a file's content tree, each before its children.
    pub fn nodes(&self, path: &str) -> Vec<BlockNo> {
        Tree::of_contents(&fsck::open(&*self.disk, QUIET).unwrap(), &self.inode(path)).unwrap().nodes
    }

    pub fn read(&self, address: BlockNo) -> Vec<u8> {
        let mut block = vec![0; self.layout.block_size().bytes()];
        self.disk.read(self.layout.sector_of(address), &mut block, Tag::default()).unwrap();
        block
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
            let mut items = Items::from_iter(
                Node::parse(bytes).unwrap().items().map(|(key, value)| (key, value.to_vec())),
            );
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

    /// Repairs the disk, and requires that once is enough and that it then takes new work.
    pub fn repair(&self) -> Outcome {
        let mut announced = Vec::new();
        let report = fsck::repair(&*self.disk, fsck::Depth::Metadata, QUIET, &mut |problem| {
            announced.push(problem.clone())
        })
        .unwrap();
        assert_eq!(report.problems, [], "after {announced:#?}");
        let after = sample::snapshot(&self.disk);

        let trial = Arc::new(self.disk.fork());
        let fs = sample::mount(&trial, false).unwrap();
        after
            .keys()
            .filter_map(|path| path.strip_prefix('/'))
            .for_each(|name| drop(fs.unlink(ROOT, fs.root(), name.as_bytes())));
        sample::write(&fs, fs.root(), "new work", 5000);
        fs.close().unwrap();
        assert_eq!(check(&*trial).unwrap(), []);

        let survivors: BTreeSet<_> = after.values().map(|seen| (seen.inode, format!("{seen:?}"))).collect();
        let disturbed = self.before.iter().filter(|&(path, seen)| after.get(path) != Some(seen));
        let (moved, changed): (Vec<_>, _) =
            disturbed.partition(|(_, seen)| survivors.contains(&(seen.inode, format!("{seen:?}"))));
        let paths = |files: Vec<(&String, _)>| files.into_iter().map(|(path, _)| path.clone()).collect();
        Outcome { changed: paths(changed), moved: paths(moved), announced, after }
    }

    /// Requires that the check finds a flaw, and that repair names whatever it cannot put back.
    pub fn cure(&self, is_expected: impl Fn(Flaw) -> bool) -> Outcome {
        let found = check(&*self.disk).unwrap();
        assert!(found.iter().any(|problem| is_expected(problem.flaw)), "found only {found:#?}");
        let outcome = self.repair();
        self.assert_losses_were_named(&outcome);
        outcome
    }

    /// Like [`Self::cure`], and every file must come through as it was.
    pub fn cure_fully(&self, is_expected: impl Fn(Flaw) -> bool) {
        assert_eq!(self.cure(is_expected).after, self.before);
    }

    /// A file whose entry is lost can be named only through its directory.
    pub fn assert_losses_were_named(&self, outcome: &Outcome) {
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
        let is_named = |path: &str| {
            victims.iter().any(|victim| {
                path.starts_with(&format!("{victim}/"))
                    || self.before.get(victim).is_some_and(|seen| seen.inode == self.number(path))
            }) || (path == USERS
                && outcome
                    .announced
                    .iter()
                    .any(|problem| matches!(problem.flaw, Flaw::UserTable(_) | Flaw::Ledger(_))))
        };
        for path in outcome.changed.iter().chain(&outcome.moved) {
            assert!(is_named(path), "{path} is not among {:#?}", outcome.announced);
        }
    }
}

/// A test that damages the sample in each geometry, finds this flaw, and gets every file back as it was.
macro_rules! cured_fully {
    ($($name:ident: $flaw:pat => $damage:expr;)*) => {$(
        #[test]
        fn $name() {
            $crate::fsck::tests::surgery::each_sample(|patient| {
                let damage: fn(&$crate::fsck::tests::surgery::Patient) = $damage;
                damage(patient);
                patient.cure_fully(|flaw| matches!(flaw, $flaw));
            });
        }
    )*};
}
pub(super) use cured_fully;
