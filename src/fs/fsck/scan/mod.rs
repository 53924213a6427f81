//! One pass over a whole file system, which lists its problems and computes the correct bitmaps and counts.
//!
//! - It writes nothing.
//! - It trusts inodes and their trees over the bitmaps, the group table and the ledger.
//! - It judges the disk as repair would leave it: what can be saved from a damaged block counts as present.
//! - Its time and memory grow with the space in use, not with the size of the disk.

mod summaries;
mod discover;
mod files;
mod names;
mod orphans;
mod accounts;
mod untrusted;
mod data;
mod bad_blocks;
mod paths;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::block_set::BlockSet;
use super::problem::{Problem, ProblemKind, Subject};
use super::read::{InodeBlock, RawVolume};
use super::{Depth, OnProgress, Report};
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, Feature, Features, Group, GroupCounts, Inode, InodeNo, Ledger};
pub use paths::NameCache;
use summaries::InodeSummaries;

pub struct Scan<'a> {
    pub volume: &'a RawVolume<'a>,
    pub progress: OnProgress<'a>,
    pub problems: Vec<Problem>,
    /// As stored, but without a user table that is lost.
    pub ledger: Ledger,
    /// As stored.
    pub counts: Vec<Option<GroupCounts>>,
    pub summaries: InodeSummaries,
    /// The superblock's flags, and any that the files need and it lacks.
    pub features: Features,

    /// Every block that something claims.
    pub used: BlockSet,
    /// The used blocks that hold inodes or tree nodes.
    pub metadata: BlockSet,
    /// The used blocks that are claimed more than once.
    pub contested: BlockSet,
    pub inode_blocks: BlockSet,
    pub spare_slots: BlockSet,
    /// Blocks that a tree points to, and that are not sound nodes of it.
    pub broken: BlockSet,
    /// Metadata as it must be replayed: without the data that a damaged journal record leaves untrusted.
    pub pruned: BTreeMap<BlockNo, Vec<u8>>,

    /// Inode blocks that are counted, and whose files are still to be examined.
    pending: VecDeque<BlockNo>,
    /// Groups whose bitmap of inode blocks cannot be relied on.
    unreliable_groups: BTreeSet<Group>,
    /// The previous and next pointers of each inode that has any orphan field set.
    pub orphan_links: BTreeMap<InodeNo, (u64, u64)>,
    shared_nodes: u64,
    unsummed_blocks: u64,
}

impl<'a> Scan<'a> {
    pub fn run(volume: &'a RawVolume<'a>, progress: OnProgress<'a>) -> Result<Self> {
        Self::run_to(Depth::Metadata, volume, progress)
    }

    pub fn run_to(depth: Depth, volume: &'a RawVolume<'a>, progress: OnProgress<'a>) -> Result<Self> {
        let mut scan = Self::new(volume, progress)?;
        scan.check_superblocks_and_journal()?;
        scan.find_and_examine_files()?;
        // The checks from here on need every inode and every claim on a block.
        scan.name_owners_of_disputed_blocks()?;
        scan.check_untrusted_data()?;
        scan.check_names();
        scan.check_orphans();
        scan.check_accounts()?;
        if depth == Depth::Data {
            scan.check_data()?;
        }
        scan.check_bad_blocks()?;
        scan.add_paths()?;
        Ok(scan)
    }

    fn new(volume: &'a RawVolume<'a>, progress: OnProgress<'a>) -> Result<Self> {
        let (ledger, damage) = volume.ledger()?;
        let no_blocks = || BlockSet::new(&volume.layout);
        let mut scan = Self {
            volume,
            progress,
            problems: Vec::new(),
            ledger,
            counts: volume.group_counts()?,
            summaries: InodeSummaries::new(volume.layout.block_size(), ledger.inodes.get()),
            features: volume.superblock.features,
            used: no_blocks(),
            metadata: no_blocks(),
            contested: no_blocks(),
            inode_blocks: no_blocks(),
            spare_slots: no_blocks(),
            broken: no_blocks(),
            pruned: BTreeMap::new(),
            pending: VecDeque::new(),
            unreliable_groups: BTreeSet::new(),
            orphan_links: BTreeMap::new(),
            shared_nodes: 0,
            unsummed_blocks: 0,
        };
        if let Some(cause) = damage {
            scan.note(Subject::Disk, ProblemKind::Ledger(cause));
        }
        Ok(scan)
    }

    fn note(&mut self, subject: Subject, kind: ProblemKind) {
        self.problems.push(Problem { kind, subject, path: None });
    }

    fn check_superblocks_and_journal(&mut self) -> Result<()> {
        let volume = self.volume;
        for block in [BlockNo(0)].into_iter().chain(volume.layout.backups()) {
            if !volume.holds_superblock(block)? {
                self.note(
                    Subject::Disk,
                    if block.0 == 0 { ProblemKind::Superblock } else { ProblemKind::Backup(block) },
                );
            }
        }
        if volume.journal.header.is_none() {
            self.note(Subject::Disk, ProblemKind::JournalHeader);
        }
        for &block in &volume.journal.damaged {
            self.note(Subject::Disk, ProblemKind::JournalRecord(block));
        }
        Ok(())
    }

    /// Whether this is one of the two files that no entry names: the root and the user table.
    fn needs_no_name(&self, inode: InodeNo) -> bool {
        inode == self.volume.layout.root() || self.ledger.user_table == inode.0
    }

    /// Visits every inode that the scan found. Only summaries stay in memory, so each is read again.
    pub fn for_each_inode(
        &self,
        work: &'static str,
        mut visit: impl FnMut(InodeNo, &Inode) -> Result<()>,
    ) -> Result<()> {
        let block_of = |file: &summaries::InodeSummary| self.volume.block_of(file.number);
        for neighbours in self.summaries.files.chunk_by(|a, b| block_of(a) == block_of(b)) {
            for (number, inode) in InodeBlock::read(self.volume, block_of(&neighbours[0]))?.inodes() {
                if let Some(index) = self.summaries.index_of(number) {
                    (self.progress)(work, index as u64, self.summaries.files.len() as u64);
                    visit(number, inode)?;
                }
            }
        }
        Ok(())
    }

    pub fn is_damaged_inode_block(&self, address: BlockNo) -> bool {
        let mut kinds = self.problems.iter().map(|problem| problem.kind);
        kinds.any(|kind| matches!(kind, ProblemKind::InodeBlock(block, _) if block == address))
    }

    pub fn into_report(self) -> Report {
        Report {
            journal_records: self.volume.journal.records.len(),
            inodes: self.summaries.files.len() as u64,
            used_blocks: self.used.count(),
            file_blocks: self.volume.layout.file_blocks(),
            unsummed_blocks: if self.features.contains(Feature::DataSums) { self.unsummed_blocks } else { 0 },
            problems: self.problems,
        }
    }
}
