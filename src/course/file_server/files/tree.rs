//! `rmdir -r`. It walks the tree twice, without recursion: once to see that all of it may be removed, so
//! that a refusal changes nothing, and once to remove it. Symbolic links are not followed.

use super::Files;
use crate::course::file_server::protocol::refusal::{About, Outcome, Refusal};
use crate::course::file_server::volume::AFTER_DOTS;
use crate::fs::error::{Error, Result};
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Entry, InodeRef, User};

/// As deep as the longest path can reach.
const MAX_DEPTH: usize = 2048;

/// A directory that the walk is inside.
struct Level {
    entry: Entry,
    name: Vec<u8>,
    /// The cookie of the last entry visited.
    after: u64,
}

impl Files<'_, '_> {
    pub(super) fn remove_tree(&self, parent: &InodeRef, name: &[u8]) -> Outcome {
        let (file_system, user) = (self.file_system, self.user);
        self.walk(parent, name, |directory, _, entry| {
            file_system.check_removal(user, directory, entry.reference.inode())
        })?;
        let removed = self.walk(parent, name, |directory, name, entry| match entry.metadata.kind {
            FileKind::Directory => file_system.rmdir(user, directory, name),
            _ => file_system.unlink(user, directory, name),
        });
        removed.map_err(|refusal| refusal.and("part of the tree may have been removed"))
    }

    /// Visits each file with its directory and name; a directory comes after all that is in it.
    /// A file that another client removes meanwhile is skipped.
    fn walk(
        &self,
        parent: &InodeRef,
        name: &[u8],
        visit: impl Fn(InodeNo, &[u8], &Entry) -> Result<()>,
    ) -> Outcome {
        let entry = self.file_system.lookup(self.user, parent.inode(), name)?;
        let mut levels = vec![Level { entry, name: name.to_vec(), after: AFTER_DOTS }];
        while let Some(mut level) = levels.pop() {
            if level.entry.metadata.kind == FileKind::Directory && levels.len() >= MAX_DEPTH {
                let remedy = "move a deep part of it elsewhere with mv, and remove the parts one by one";
                let cause = format!("the tree is more than {MAX_DEPTH} levels deep");
                return Err(Refusal::misuse(cause).and(remedy));
            }
            if let Some(child) = self.next_child(&mut level).about(&level.name)? {
                levels.extend([level, child]);
                continue;
            }
            let directory = levels.last().map_or(parent.inode(), |above| above.entry.reference.inode());
            match visit(directory, &level.name, &level.entry) {
                Ok(()) | Err(Error::NotFound) => {}
                Err(error) if levels.is_empty() => return Err(error.into()),
                Err(error) => return Err(error).about(&level.name),
            }
        }
        Ok(())
    }

    fn next_child(&self, level: &mut Level) -> Result<Option<Level>> {
        let directory = level.entry.reference.inode();
        while level.entry.metadata.kind == FileKind::Directory {
            let page = match self.file_system.list(self.user, directory, level.after, 1) {
                Err(Error::NotFound) => break,
                // Removing an empty directory needs no read permission on it.
                Err(Error::AccessDenied) if self.is_empty(directory) => break,
                page => page?,
            };
            let Some(listed) = page.into_iter().next() else { break };
            level.after = listed.cookie;
            match self.file_system.lookup(self.user, directory, &listed.name) {
                Err(Error::NotFound) => {}
                entry => return Ok(Some(Level { entry: entry?, name: listed.name, after: AFTER_DOTS })),
            }
        }
        Ok(None)
    }

    fn is_empty(&self, directory: InodeNo) -> bool {
        self.file_system.list(&User::ROOT, directory, AFTER_DOTS, 1).is_ok_and(|page| page.is_empty())
    }
}
