//! Finds the path of each problem's subject. The scan keeps no names, so it rereads the directories
//! concerned.

use std::collections::hash_map::Entry;

use rustc_hash::FxHashMap;

use super::Scan;
use crate::ancestry::{Ancestry, Reach};
use crate::fs::error::Result;
use crate::fs::format::{Cookie, InodeNo};
use crate::fs::fsck::problem::Subject;
use crate::fs::fsck::read::{Listing, RawTree};

/// A longer path starts at the inode number of an ancestor.
const MAX_PATH_BYTES: usize = 4096;

/// The names in each directory that has been read.
#[derive(Default)]
pub struct NameCache(FxHashMap<InodeNo, FxHashMap<Cookie, Vec<u8>>>);

impl Scan<'_> {
    pub(super) fn add_paths(&mut self) -> Result<()> {
        let mut names = NameCache::default();
        for index in 0..self.problems.len() {
            self.problems[index].path = self.path_of(self.problems[index].subject, &mut names)?;
        }
        Ok(())
    }

    pub fn path_of(&self, subject: Subject, names: &mut NameCache) -> Result<Option<Vec<u8>>> {
        let name_of = |inode| self.summaries.get(inode).and_then(|file| file.name());
        let start = match subject {
            Subject::Disk => return Ok(None),
            Subject::File(inode) => (inode, name_of(inode)),
            Subject::Entry(directory, cookie) => (directory, Some((directory, cookie))),
        };
        let Ancestry { top: (top, _), path } =
            Ancestry::read(start, Reach::Bytes(MAX_PATH_BYTES), |&(_, entry)| -> Result<_> {
                let Some((directory, cookie)) = entry else { return Ok(None) };
                let known = match names.0.entry(directory) {
                    Entry::Occupied(known) => known.into_mut(),
                    Entry::Vacant(unknown) => unknown.insert(self.names_in(directory)?),
                };
                Ok(Some(((directory, name_of(directory)), known.get(&cookie).cloned().unwrap_or_default())))
            })?;
        Ok(Some(match top == self.volume.layout.root() {
            true if path.is_empty() => b"/".into(),
            true => path,
            false => [format!("#{top}").into_bytes(), path].concat(),
        }))
    }

    fn names_in(&self, directory: InodeNo) -> Result<FxHashMap<Cookie, Vec<u8>>> {
        let Some(inode) = self.volume.inode(directory)? else { return Ok(FxHashMap::default()) };
        let tree = RawTree::of_contents(self.volume, &inode)?;
        let entries = Listing::read(self.volume, &tree).entries;
        Ok(entries.into_iter().map(|(cookie, entry)| (cookie, entry.name.to_vec())).collect())
    }
}
