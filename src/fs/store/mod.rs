//! The structures on the disk, as things to look up and change: space, inodes, extents, directories,
//! xattrs and orphans. Nothing here knows about users, times or system calls.
//!
//! All of it happens through a [`Store`], which exists only inside a transaction.
//!
//! Invariants, which hold whenever a transaction ends:
//! - A block's bit is set exactly if one tree, extent or set of inodes has it. The group table counts those bits,
//!   and the ledger sums the group table.
//! - An extent is marked written only after its data was written, so no file shows what a block held before.
//! - An inode with no links, with written blocks past its size, or in the middle of an overwrite is on the orphan list.
//! - Every number read from the disk is checked before it is followed, so damage is an error and never a panic.

mod bitmap;
mod blob;
mod bookmarks;
mod directory;
mod discard;
mod extents;
mod inodes;
mod orphans;
mod placement;
mod reservations;
mod space;
mod sums;
#[cfg(test)]
mod tests;
mod tree;
mod xattrs;

use std::sync::Arc;

use parking_lot::Mutex;
use zerocopy::little_endian::U64;
use zerocopy::{FromBytes, IntoBytes};

pub use directory::FoundEntry;
pub use extents::{Progress, Spacing};
pub use inodes::File;
pub use space::Budget;

use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockSize, Group, HEADER_BYTES, InodeNo, Layout, Ledger};
use crate::fs::journal::{Journal, Transaction};
use crate::fs::wait::Wait;
use reservations::ReservationChange;
use space::Space;
use xattrs::{IndexedXattrs, KeptXattrs};

/// One file system's structures.
pub struct Volume {
    pub journal: Journal,
    /// Only ever locked inside a transaction.
    space: Mutex<Space>,
    kept_xattrs: Mutex<KeptXattrs>,
}

/// A transaction's view of the structures.
pub struct Store<'a, 't> {
    pub transaction: &'a mut Transaction<'t>,
    layout: &'a Layout,
    space: &'a mut Space,
    reservation_changes: Vec<ReservationChange>,
    kept_xattrs: &'a KeptXattrs,
    changed_xattrs: Vec<(InodeNo, Arc<IndexedXattrs>)>,
    /// Which blocks the transaction's allocations may take.
    pub budget: Budget,
    /// Why a search for space passed over a group.
    bad_bitmap: Option<Error>,
    /// The transaction has looked for longer free runs in vain, and does not look again.
    longest_run_blocks: u64,
    /// The groups whose bitmaps the transaction has changed.
    changed_groups: Vec<Group>,
}

impl Volume {
    pub fn new(journal: Journal) -> Self {
        let space = Mutex::new(Space::new(journal.superblock()));
        Self { journal, space, kept_xattrs: Mutex::default() }
    }

    /// Runs `work` as one atomic change. See [`Journal::transact`].
    pub fn transact<T>(&self, work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.attempt(Wait::Allowed, work)
    }

    /// As [`Volume::transact`], for a caller that may refuse to wait.
    pub fn attempt<T>(&self, wait: Wait, mut work: impl FnMut(&mut Store) -> Result<T>) -> Result<T> {
        self.journal.transact(wait, |transaction| {
            let (layout, space) = (&self.journal.superblock().layout, &mut *self.space.lock());
            let kept_xattrs = &*self.kept_xattrs.lock();
            let mut store = Store {
                transaction,
                layout,
                space,
                reservation_changes: Vec::new(),
                kept_xattrs,
                changed_xattrs: Vec::new(),
                budget: Budget::Available,
                bad_bitmap: None,
                longest_run_blocks: u64::MAX,
                changed_groups: Vec::new(),
            };
            let value = work(&mut store).inspect_err(|_| {
                // Searches have passed over blocks that are now free again.
                store.changed_groups.iter().for_each(|&group| store.space.bookmarks.forget(group));
            })?;
            // Reservations live in memory, where no rollback reaches them, so they change only on success.
            store.space.reservations.apply(store.reservation_changes);
            store.changed_xattrs.iter().for_each(|(inode, xattrs)| kept_xattrs.update(*inode, xattrs));
            Ok(value)
        })
    }
}

impl Store<'_, '_> {
    fn block_size(&self) -> BlockSize {
        self.layout.block_size()
    }

    pub fn ledger(&self) -> Result<Ledger> {
        let block = self.transaction.read(self.layout.ledger(), BlockKind::Ledger, None)?;
        Ok(Ledger::read_from_prefix(block.body()).expect("a ledger fits any block").0)
    }

    pub fn update_ledger(&mut self, change: impl FnOnce(&mut Ledger)) -> Result<()> {
        let mut ledger = self.ledger()?;
        change(&mut ledger);
        let block = self.transaction.modify(self.layout.ledger(), BlockKind::Ledger)?;
        block[HEADER_BYTES..][..size_of::<Ledger>()].copy_from_slice(ledger.as_bytes());
        Ok(())
    }
}

/// Adjusts a count on the disk. It saturates, because a damaged disk may hold any value there.
fn add(count: &mut U64, change: i64) {
    count.set(count.get().saturating_add_signed(change));
}
