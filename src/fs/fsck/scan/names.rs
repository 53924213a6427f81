//! Checks the directory tree: every entry names a live inode, every file has a name, and every directory has
//! exactly one name and is reachable from the root.

use super::Scan;
use super::summaries::InodeSummary;
use crate::fs::error::Result;
use crate::fs::format::{Cookie, DirectoryEntry, FileKind, InodeNo};
use crate::fs::fsck::problem::{ProblemKind, Subject};

impl Scan<'_> {
    pub(super) fn count_entry(
        &mut self,
        directory: InodeNo,
        cookie: Cookie,
        entry: &DirectoryEntry,
    ) -> Result<()> {
        self.follow(entry.inode)?;
        let (subject, needs_no_name) = (Subject::Entry(directory, cookie), self.needs_no_name(entry.inode));
        let Some(file) = self.summaries.get_mut(entry.inode) else {
            self.note(subject, ProblemKind::Dangling(entry.inode));
            return Ok(());
        };
        let (kind, mut extra) = (file.kind, None);
        match file.name() {
            _ if needs_no_name => extra = Some(subject),
            None => file.set_name(Some((directory, cookie))),
            Some(_) if kind != FileKind::Directory => {}
            // If a directory has two names, keep the one that agrees with its parent pointer.
            Some((first_parent, earlier)) if first_parent != file.parent && directory == file.parent => {
                file.set_name(Some((directory, cookie)));
                extra = Some(Subject::Entry(first_parent, earlier));
            }
            Some(_) => extra = Some(subject),
        }
        if kind != FileKind::Directory && extra.is_none() {
            file.references = file.references.saturating_add(1);
        }
        match extra {
            Some(extra) => self.note(extra, ProblemKind::ExtraName(entry.inode)),
            None if kind != entry.kind => self.note(subject, ProblemKind::EntryKind),
            None => {}
        }
        Ok(())
    }

    pub(super) fn check_names(&mut self) {
        self.recognise_user_table();
        self.break_cycles();
        for index in 0..self.summaries.files.len() {
            let file = self.summaries.files[index];
            if let (FileKind::Directory, Some((parent, _))) = (file.kind, file.name())
                && let Some(parent) = self.summaries.get_mut(parent)
            {
                parent.references += 1;
            }
        }
        for index in 0..self.summaries.files.len() {
            self.check_links(self.summaries.files[index]);
        }
    }

    /// Finds the user table if the ledger has lost it. It is the only nameless file that is its own parent.
    fn recognise_user_table(&mut self) {
        let is_table = |file: &&InodeSummary| {
            file.kind == FileKind::File
                && file.parent == file.number
                && file.links == 1
                && file.name().is_none()
        };
        if self.ledger.user_table == 0
            && let Some(table) = self.summaries.files.iter().find(is_table).map(|file| file.number)
        {
            self.ledger.user_table.set(table.0);
            self.note(Subject::Disk, ProblemKind::ForgottenUserTable(table));
        }
    }

    /// Walks up from each directory until it meets a visited one, which takes linear time in all. If the same
    /// walk visited that directory, it is in a cycle and loses its name.
    fn break_cycles(&mut self) {
        let mut climbed_from = vec![usize::MAX; self.summaries.files.len()];
        for start in 0..self.summaries.files.len() {
            let mut next = (self.summaries.files[start].kind == FileKind::Directory).then_some(start);
            while let Some(index) = next.filter(|&index| climbed_from[index] == usize::MAX) {
                climbed_from[index] = start;
                next = self.summaries.files[index]
                    .name()
                    .and_then(|(parent, _)| self.summaries.index_of(parent));
            }
            if let Some(index) = next.filter(|&index| climbed_from[index] == start)
                && let Some((parent, cookie)) = self.summaries.files[index].name()
            {
                self.note(Subject::Entry(parent, cookie), ProblemKind::Cycle);
                self.summaries.files[index].set_name(None);
            }
        }
    }

    fn check_links(&mut self, file: InodeSummary) {
        let subject = Subject::File(file.number);
        let parent = match file.name() {
            Some((parent, _)) => parent,
            None if self.needs_no_name(file.number) => file.number,
            None if file.is_deleted() => return,
            None => return self.note(subject, ProblemKind::Unattached),
        };
        let is_directory = file.kind == FileKind::Directory;
        let counted = if is_directory { 2 + file.references } else { file.references.max(1) };
        if file.links != counted {
            self.note(subject, ProblemKind::Links { stored: file.links, counted });
        }
        if is_directory && file.parent != parent {
            self.note(subject, ProblemKind::Parent { stored: file.parent, actual: parent });
        }
    }
}
