//! The tree of names: every entry leads to a file, every file has a name, and every directory has just one,
//! which leads up to the root.

use super::Survey;
use super::census::File;
use crate::error::Result;
use crate::format::{Cookie, DirectoryEntry, FileKind, InodeNo};
use crate::fsck::problem::{Flaw, Subject};

impl Survey<'_> {
    pub(super) fn count_entry(
        &mut self,
        directory: InodeNo,
        cookie: Cookie,
        entry: &DirectoryEntry,
    ) -> Result<()> {
        self.follow(entry.inode)?;
        let (subject, needs_no_name) = (Subject::Entry(directory, cookie), self.needs_no_name(entry.inode));
        let Some(file) = self.census.get_mut(entry.inode) else {
            self.note(subject, Flaw::Dangling(entry.inode));
            return Ok(());
        };
        let (kind, mut extra) = (file.kind, None);
        match file.name() {
            _ if needs_no_name => extra = Some(subject),
            None => file.set_name(Some((directory, cookie))),
            Some(_) if kind != FileKind::Directory => {}
            // Of a directory's two names, the one in the parent that it knows of stays.
            Some((holder, earlier)) if holder != file.parent && directory == file.parent => {
                file.set_name(Some((directory, cookie)));
                extra = Some(Subject::Entry(holder, earlier));
            }
            Some(_) => extra = Some(subject),
        }
        if kind != FileKind::Directory && extra.is_none() {
            file.references = file.references.saturating_add(1);
        }
        match extra {
            Some(extra) => self.note(extra, Flaw::ExtraName(entry.inode)),
            None if kind != entry.kind => self.note(subject, Flaw::EntryKind),
            None => {}
        }
        Ok(())
    }

    pub(super) fn check_names(&mut self) {
        self.recognise_user_table();
        self.break_cycles();
        for index in 0..self.census.files.len() {
            let file = self.census.files[index];
            if let (FileKind::Directory, Some((parent, _))) = (file.kind, file.name())
                && let Some(parent) = self.census.get_mut(parent)
            {
                parent.references += 1;
            }
        }
        for index in 0..self.census.files.len() {
            self.check_links(self.census.files[index]);
        }
    }

    /// Should the ledger lose it, the user table is the one nameless file that is its own parent.
    fn recognise_user_table(&mut self) {
        let is_table = |file: &&File| {
            file.kind == FileKind::File
                && file.parent == file.number
                && file.links == 1
                && file.name().is_none()
        };
        if self.ledger.user_table == 0
            && let Some(table) = self.census.files.iter().find(is_table).map(|file| file.number)
        {
            self.ledger.user_table.set(table.0);
            self.note(Subject::Disk, Flaw::ForgottenUserTable(table));
        }
    }

    /// Climbs from each directory, and stops at one that an earlier climb has passed.
    fn break_cycles(&mut self) {
        let mut climbed_from = vec![usize::MAX; self.census.files.len()];
        for start in 0..self.census.files.len() {
            let mut next = (self.census.files[start].kind == FileKind::Directory).then_some(start);
            while let Some(index) = next.filter(|&index| climbed_from[index] == usize::MAX) {
                climbed_from[index] = start;
                next = self.census.files[index].name().and_then(|(parent, _)| self.census.index_of(parent));
            }
            if let Some(index) = next.filter(|&index| climbed_from[index] == start)
                && let Some((parent, cookie)) = self.census.files[index].name()
            {
                self.note(Subject::Entry(parent, cookie), Flaw::Cycle);
                self.census.files[index].set_name(None);
            }
        }
    }

    fn check_links(&mut self, file: File) {
        let subject = Subject::File(file.number);
        let parent = match file.name() {
            Some((parent, _)) => parent,
            None if self.needs_no_name(file.number) => file.number,
            None if file.is_deleted() => return,
            None => return self.note(subject, Flaw::Unattached),
        };
        let is_directory = file.kind == FileKind::Directory;
        let counted = if is_directory { 2 + file.references } else { file.references.max(1) };
        if file.links != counted {
            self.note(subject, Flaw::Links { stored: file.links, counted });
        }
        if is_directory && file.parent != parent {
            self.note(subject, Flaw::Parent { stored: file.parent, actual: parent });
        }
    }
}
