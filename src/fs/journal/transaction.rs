//! One atomic change. It works on private copies of blocks, so undoing it is dropping it.
//!
//! A transaction never waits. When it needs a block from the disk or a commit, it fails with
//! [`Error::Uncached`] or [`Error::CommitFirst`], and [`Journal::transact`] runs it again afterwards.
//! All running transactions together always fit one journal record.

use std::cell::RefCell;
use std::ops::Range;

use super::probe::{BlockRead, JournalListener, Transacted};
use super::references::UsedBlocks;
use super::{Journal, JournalState};
use crate::disk::Tag;
use crate::fs::cache::{Block, Cache, expect_kind};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, Features, InodeNo, Superblock};

/// A long operation ends its transaction after changing this many blocks, so that other threads get a turn.
const MAX_STEP_BLOCKS: usize = 64;

pub struct Transaction<'a> {
    journal: &'a Journal,
    pub(super) state: &'a JournalState,
    references: &'a RefCell<UsedBlocks>,
    /// Kept only while the journal has a listener.
    blocks_read: RefCell<Vec<BlockRead>>,
    pub(super) changes: Changes,
}

#[derive(Default)]
pub(super) struct Changes {
    blocks: Vec<(BlockNo, Block)>,
    created: Vec<BlockNo>,
    freed: Vec<Range<BlockNo>>,
    unwritten: Vec<Range<BlockNo>>,
    pub(super) withheld: Vec<Range<BlockNo>>,
    pub(super) features: Features,
}

impl<'a> Transaction<'a> {
    pub(super) fn new(
        journal: &'a Journal,
        state: &'a JournalState,
        references: &'a RefCell<UsedBlocks>,
    ) -> Self {
        Self { journal, state, references, blocks_read: RefCell::default(), changes: Changes::default() }
    }

    pub fn superblock(&self) -> &'a Superblock {
        &self.journal.superblock
    }

    fn position(&self, address: BlockNo) -> Option<usize> {
        self.changes.blocks.iter().position(|&(changed, _)| changed == address)
    }

    /// The newest version of a metadata block. `owner` only labels a read of the disk.
    pub fn read(&self, address: BlockNo, kind: BlockKind, owner: Option<InodeNo>) -> Result<Block> {
        if let Some(index) = self.position(address) {
            return expect_kind(self.changes.blocks[index].1.clone(), address, kind);
        }
        let tag = Tag { content: kind.content(), file: owner.map(|inode| inode.0) };
        let mut references = self.references.borrow_mut();
        if let Some(block) = self.state.newest(address) {
            references.note_found(address, tag, None);
            self.note_read(address, owner, block);
            return expect_kind(block.clone(), address, kind);
        }
        let block =
            self.journal.cache.metadata(address)?.ok_or_else(|| references.note_missing(address, tag))?;
        references.note_found(address, tag, Some(&block));
        self.note_read(address, owner, &block);
        expect_kind(block, address, kind)
    }

    fn note_read(&self, address: BlockNo, owner: Option<InodeNo>, block: &Block) {
        if self.journal.probe.is_heard() {
            self.blocks_read.borrow_mut().push((address, owner, block.clone()));
        }
    }

    pub(super) fn show_to(&self, listener: &dyn JournalListener) {
        let Changes { blocks: changed, created, freed, .. } = &self.changes;
        listener.transacted(&Transacted { read: &self.blocks_read.borrow(), changed, created, freed });
    }

    /// A metadata block to change, header included.
    pub fn modify(&mut self, address: BlockNo, kind: BlockKind) -> Result<&mut [u8]> {
        let block = self.read(address, kind, None)?;
        self.put(address, block)
    }

    /// A new, empty metadata block, whatever was at `address` before.
    pub fn create(&mut self, address: BlockNo, kind: BlockKind) -> Result<&mut [u8]> {
        self.changes.created.push(address);
        self.put(address, Block::empty(kind, address, self.superblock().layout.block_size()))
    }

    /// Changes a block of file data as part of this transaction.
    pub fn put_data(&mut self, address: BlockNo, block: Block) -> Result<()> {
        self.put(address, block).map(drop)
    }

    fn put(&mut self, address: BlockNo, block: Block) -> Result<&mut [u8]> {
        assert_eq!(block.len(), self.superblock().layout.block_size().bytes());

        let index = match self.position(address) {
            Some(index) => {
                self.changes.blocks[index].1 = block;
                index
            }
            None => {
                assert!(address >= self.superblock().layout.ledger(), "block {address} cannot be logged");
                self.check_room()?;
                self.changes.blocks.push((address, block));
                self.changes.blocks.len() - 1
            }
        };
        Ok(self.changes.blocks[index].1.bytes_mut())
    }

    /// Makes sure that one record could still carry everything, with one block more.
    fn check_room(&self) -> Result<()> {
        let (running, own) = (self.state.running.len(), self.changes.blocks.len());
        self.check_writable()?;
        // No commit can help a transaction that would fill a record alone.
        if own >= self.journal.capacity_blocks {
            Err(Error::NoSpace)
        } else if running >= self.journal.running_limit() || running + own >= self.journal.capacity_blocks {
            Err(Error::CommitFirst)
        } else {
            Ok(())
        }
    }

    /// Fails if nothing may be changed.
    pub fn check_writable(&self) -> Result<()> {
        if self.state.read_only { Err(Error::ReadOnly) } else { Ok(()) }
    }

    /// Whether a long change should end this step, and go on in another transaction.
    pub fn is_step_full(&self) -> bool {
        self.changes.blocks.len() >= (self.journal.capacity_blocks / 2).min(MAX_STEP_BLOCKS)
    }

    /// Records freed blocks. They are not reused until the commit is durable, since a crash would undo the free.
    pub fn note_freed(&mut self, blocks: Range<BlockNo>) {
        assert!(
            !blocks.is_empty() && blocks.start > self.superblock().layout.ledger(),
            "{blocks:?} cannot be freed"
        );
        self.changes.freed.push(blocks);
    }

    /// Records written blocks that now read as zeros. Until that is durable, new data for them goes through the journal.
    pub fn note_unwritten(&mut self, blocks: Range<BlockNo>) {
        self.changes.unwritten.push(blocks);
    }

    /// Whether a commit would make more blocks reusable.
    pub fn awaits_freed_blocks(&self) -> bool {
        !(self.state.freed.is_empty() && self.state.freeing.is_empty())
    }

    /// How many times freed blocks have become reusable.
    pub fn releases(&self) -> u64 {
        self.state.releases
    }

    /// The first stretch of `blocks` that a crash could not give back to an earlier owner.
    pub fn first_reusable(&self, mut blocks: Range<BlockNo>) -> Option<Range<BlockNo>> {
        while !blocks.is_empty() {
            let earlier = [&self.state.freed, &self.state.freeing].map(|set| set.overlapping(&blocks).next());
            let own = self
                .changes
                .freed
                .iter()
                .filter(|freed| freed.start < blocks.end && blocks.start < freed.end);
            match earlier.into_iter().flatten().chain(own).min_by_key(|freed| freed.start) {
                None => return Some(blocks),
                Some(freed) if freed.start > blocks.start => return Some(blocks.start..freed.start),
                Some(freed) => blocks.start = freed.end,
            }
        }
        None
    }
}

impl Changes {
    /// Joins the running transactions.
    pub(super) fn apply(self, state: &mut JournalState, cache: &Cache) {
        assert!(self.blocks.is_empty() || !state.read_only, "a read-only journal is changed");
        let pinned_before = state.pinned_blocks();
        for (address, block) in self.blocks {
            if state.running.insert(address, block).is_none() {
                cache.discard(address);
            }
        }
        state.created.extend(self.created);
        state.unwritten[0].extend(self.unwritten);
        state.features_used = state.features_used.with(self.features);
        state.freeing.extend(self.withheld);
        for blocks in self.freed {
            if let Some(undiscarded) = &mut state.undiscarded {
                undiscarded.insert(blocks.clone());
            }
            debug_assert!(!state.freed.overlaps(&blocks) && !state.freeing.overlaps(&blocks), "freed twice");
            // A freed block's contents need not be logged.
            state.running.extract_if(blocks.clone(), |_, _| true).for_each(drop);
            // No record refers to a block that was created and freed between commits, so it is reusable at once.
            let was_never_committed = blocks.end - blocks.start == 1 && state.created.remove(&blocks.start);
            if !was_never_committed {
                state.freed.insert(blocks);
            }
        }
        cache.charge(pinned_before, state.pinned_blocks());
    }
}
