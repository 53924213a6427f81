//! Checks that the orphan list holds exactly the files that are unlinked but open, or in mid-truncate.

use super::Scan;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::fsck::problem::{ProblemKind, Subject};

impl Scan<'_> {
    pub fn belongs_on_orphan_list(&self, inode: InodeNo) -> bool {
        self.summaries.get(inode).is_some_and(|file| {
            (file.is_deleted() && !self.needs_no_name(inode))
                || (file.is_marked_orphan && file.kind == FileKind::File)
        })
    }

    pub(super) fn check_orphans(&mut self) {
        if self.orphan_list_length() != Some(self.orphan_links.len()) {
            self.note(Subject::Disk, ProblemKind::OrphanList);
        }
    }

    /// The list's length, or `None` if it is broken. Each back pointer is checked, so the walk cannot loop.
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
