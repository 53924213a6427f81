//! The orphan list: files that recovery must finish with. They have no name but are still open, or a
//! change to them takes several transactions.
//!
//! The list runs through the inodes themselves, so joining it needs no space, even on a full disk.

use super::{File, Store};
use crate::fs::error::Result;
use crate::fs::format::{Corruption, InodeNo, Unfinished};

impl Store<'_, '_> {
    /// The orphan that follows `previous`, or the first one.
    pub fn next_orphan(&self, previous: Option<InodeNo>) -> Result<Option<File>> {
        let link = match previous {
            Some(previous) => self.file(previous)?.next_orphan,
            None => self.ledger()?.first_orphan,
        };
        let Some(next) = InodeNo::optional(link.get()) else { return Ok(None) };
        let file = self.file(next)?;
        // Checking the link back also rules out a loop.
        if file.orphan == 0 || InodeNo::optional(file.previous_orphan.get()) != previous {
            return Err(self.damage_in(next, Corruption::OrphanList));
        }
        Ok(Some(file))
    }

    /// Says whether recovery would have to free the file, or blocks of it.
    pub fn set_orphan(&mut self, number: InodeNo, wanted: bool) -> Result<()> {
        self.set_unfinished(number, Unfinished::FREEING, wanted)
    }

    /// Gives recovery some work on a file, or takes it back. The file is on the list while it has any.
    pub fn set_unfinished(&mut self, number: InodeNo, work: Unfinished, wanted: bool) -> Result<()> {
        let file = self.file(number)?;
        let left = if wanted { file.unfinished() | work } else { file.unfinished() - work };
        match (file.orphan, left.bits()) {
            (old, new) if old == new => Ok(()),
            (0, new) => self.add_orphan(number, new),
            (_, 0) => self.remove_orphan(number),
            (_, new) => self.update_inode(number, |inode| inode.orphan = new),
        }
    }

    fn add_orphan(&mut self, number: InodeNo, work: u8) -> Result<()> {
        let first = self.ledger()?.first_orphan;
        if let Some(first) = InodeNo::optional(first.get()) {
            self.update_inode(first, |inode| inode.previous_orphan = number.0.into())?;
        }
        self.update_inode(number, |inode| (inode.orphan, inode.next_orphan) = (work, first))?;
        self.update_ledger(|ledger| ledger.first_orphan = number.0.into())
    }

    fn remove_orphan(&mut self, number: InodeNo) -> Result<()> {
        let file = self.file(number)?;
        match InodeNo::optional(file.previous_orphan.get()) {
            Some(previous) => self.update_inode(previous, |inode| inode.next_orphan = file.next_orphan)?,
            None => self.update_ledger(|ledger| ledger.first_orphan = file.next_orphan)?,
        }
        if let Some(next) = InodeNo::optional(file.next_orphan.get()) {
            self.update_inode(next, |inode| inode.previous_orphan = file.previous_orphan)?;
        }
        self.update_inode(number, |inode| {
            (inode.orphan, inode.previous_orphan, inode.next_orphan) = Default::default()
        })
    }
}
