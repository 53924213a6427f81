//! The orphan list holds exactly the deleted files that were still open, and those in mid-truncate.

use super::Survey;
use crate::format::{FileKind, InodeNo};
use crate::fsck::problem::{Flaw, Subject};

impl Survey<'_> {
    pub fn belongs_on_orphan_list(&self, inode: InodeNo) -> bool {
        self.census.get(inode).is_some_and(|file| {
            (file.is_deleted() && !self.needs_no_name(inode))
                || (file.is_marked_orphan && file.kind == FileKind::File)
        })
    }

    pub(super) fn check_orphans(&mut self) {
        if self.orphan_list_length() != Some(self.orphan_links.len()) {
            self.note(Subject::Disk, Flaw::OrphanList);
        }
    }

    /// `None` if it is broken. Each orphan has one predecessor, so the walk cannot go round.
    fn orphan_list_length(&self) -> Option<usize> {
        let (mut previous, mut current, mut length) = (0, self.ledger.first_orphan.get(), 0);
        while let Some(orphan) = InodeNo::optional(current) {
            let &(back, next) = self.orphan_links.get(&orphan)?;
            if back != previous || !self.belongs_on_orphan_list(orphan) {
                return None;
            }
            (previous, current, length) = (current, next, length + 1);
        }
        Some(length)
    }
}
