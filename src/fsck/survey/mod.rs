//! One reading of a whole file system, which works out what its accounts should say and lists each problem.
//!
//! It believes the inodes, and the trees that hang from them, over everything that sums them up. It judges the
//! disk as repair would leave it, so what can be saved from a damaged block counts as present.
//! Time and memory follow what is in use, not the size of the disk.

mod census;
mod discover;
mod files;
mod names;
mod orphans;
mod accounts;
mod untrusted;
mod bad_blocks;
mod paths;

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use super::block_set::BlockSet;
use super::problem::{Flaw, Problem, Subject};
use super::read::{InodeBlock, Volume};
use super::{Depth, Progress, Report};
use crate::error::Result;
use crate::format::{BlockNo, Group, GroupCounts, Inode, InodeNo, Ledger};
use census::Census;
pub use paths::Names;

pub struct Survey<'a> {
    pub volume: &'a Volume<'a>,
    pub progress: Progress<'a>,
    pub problems: Vec<Problem>,
    /// As stored, but without a user table that is lost.
    pub ledger: Ledger,
    /// As stored.
    pub counts: Vec<Option<GroupCounts>>,
    pub census: Census,

    /// Every block that something claims.
    pub used: BlockSet,
    /// Those of them that hold inodes or tree nodes.
    pub metadata: BlockSet,
    /// Those of them that are claimed more than once.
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
    uncharted: BTreeSet<Group>,
    /// The previous and the next orphan of each inode that has any sign of being one.
    pub orphan_links: BTreeMap<InodeNo, (u64, u64)>,
    shared_nodes: u64,
}

impl<'a> Survey<'a> {
    pub fn take(volume: &'a Volume<'a>, progress: Progress<'a>) -> Result<Self> {
        Self::take_to(Depth::Metadata, volume, progress)
    }

    pub fn take_to(depth: Depth, volume: &'a Volume<'a>, progress: Progress<'a>) -> Result<Self> {
        let mut survey = Self::new(volume, progress)?;
        survey.check_superblocks_and_journal()?;
        survey.find_and_examine_files()?;
        survey.name_owners_of_disputed_blocks()?;
        survey.check_untrusted_data()?;
        survey.check_names();
        survey.check_orphans();
        survey.check_accounts()?;
        if depth == Depth::Data {
            survey.scan_data()?;
        }
        survey.check_bad_blocks()?;
        survey.add_paths()?;
        Ok(survey)
    }

    fn new(volume: &'a Volume<'a>, progress: Progress<'a>) -> Result<Self> {
        let (ledger, fault) = volume.ledger()?;
        let no_blocks = || BlockSet::new(&volume.layout);
        let mut survey = Self {
            volume,
            progress,
            problems: Vec::new(),
            ledger,
            counts: volume.group_counts()?,
            census: Census::new(volume.layout.block_size()),
            used: no_blocks(),
            metadata: no_blocks(),
            contested: no_blocks(),
            inode_blocks: no_blocks(),
            spare_slots: no_blocks(),
            broken: no_blocks(),
            pruned: BTreeMap::new(),
            pending: VecDeque::new(),
            uncharted: BTreeSet::new(),
            orphan_links: BTreeMap::new(),
            shared_nodes: 0,
        };
        if let Some(cause) = fault {
            survey.note(Subject::Disk, Flaw::Ledger(cause));
        }
        Ok(survey)
    }

    fn note(&mut self, subject: Subject, flaw: Flaw) {
        self.problems.push(Problem { flaw, subject, path: None });
    }

    fn check_superblocks_and_journal(&mut self) -> Result<()> {
        let volume = self.volume;
        if !volume.holds_superblock(BlockNo(0))? {
            self.note(Subject::Disk, Flaw::Superblock);
        }
        for backup in volume.layout.backups() {
            if !volume.holds_superblock(backup)? {
                self.note(Subject::Disk, Flaw::Backup(backup));
            }
        }
        if volume.journal.header.is_none() {
            self.note(Subject::Disk, Flaw::JournalHeader);
        }
        for &block in &volume.journal.damaged {
            self.note(Subject::Disk, Flaw::JournalRecord(block));
        }
        Ok(())
    }

    /// Whether this is one of the two files that no entry names: the root and the user table.
    fn needs_no_name(&self, inode: InodeNo) -> bool {
        inode == self.volume.layout.root() || self.ledger.user_table == inode.0
    }

    /// Reads again each inode that was found.
    pub fn for_each_inode(
        &self,
        work: &'static str,
        mut visit: impl FnMut(InodeNo, &Inode) -> Result<()>,
    ) -> Result<()> {
        let block_of = |file: &census::File| self.volume.layout.block_size().locate_inode(file.number).0;
        for neighbours in self.census.files.chunk_by(|a, b| block_of(a) == block_of(b)) {
            for (number, inode) in InodeBlock::read(self.volume, block_of(&neighbours[0]))?.inodes() {
                if let Some(index) = self.census.index_of(number) {
                    (self.progress)(work, index as u64, self.census.files.len() as u64);
                    visit(number, inode)?;
                }
            }
        }
        Ok(())
    }

    pub fn is_damaged_inode_block(&self, address: BlockNo) -> bool {
        self.problems
            .iter()
            .any(|problem| matches!(problem.flaw, Flaw::InodeBlock(block, _) if block == address))
    }

    pub fn into_report(self) -> Report {
        Report {
            journal_records: self.volume.journal.records.len(),
            inodes: self.census.files.len() as u64,
            used_blocks: self.used.count(),
            file_blocks: self.volume.layout.file_blocks(),
            problems: self.problems,
        }
    }
}
