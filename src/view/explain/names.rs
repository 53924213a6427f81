//! Gives each step the path that its file had at the time.
//!
//! Operations reveal most names. The kernel caches lookups, though, so a file may be used without its name ever
//! reaching the daemon. Those names are searched for afterwards, on the medium, beneath the cache and the drive.

use std::collections::VecDeque;

use rustc_hash::{FxHashMap, FxHashSet};

use super::step::{FileCall, StoryStep};
use crate::ancestry::{Ancestry, Reach};
use crate::disk::Disk;
use crate::fs::FileSystem;
use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::fsck::read::{Listing, RawTree, RawVolume};
use crate::text::Escaped;

/// The search gives up after this many entries. A file that it has not found is told by its number.
const MAX_ENTRIES_SEARCHED: usize = 200_000;
/// A deeper path is shown by its end.
const MAX_PATH_NAMES: usize = 64;

/// A directory, and a name in it.
type NameInDirectory = (InodeNo, String);

/// When a step shows a name to hold. A rename shows one name of each kind.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Since {
    BeforeStep,
    AfterStep,
}

/// From a step on, `inode` is known by `link`.
pub struct Naming {
    pub since: (usize, Since),
    pub inode: InodeNo,
    pub link: NameInDirectory,
}

struct NameTable {
    root: InodeNo,
    links: FxHashMap<InodeNo, NameInDirectory>,
}

/// `namings` are in order of their steps.
pub fn fill_in(steps: &mut [StoryStep], namings: Vec<Naming>, files: &FileSystem, medium: &dyn Disk) {
    let root = files.root();
    let mut table = NameTable { root, links: FxHashMap::default() };
    let mut later_links = FxHashSet::default();
    for Naming { since: (_, since), inode, link } in namings.iter().rev() {
        // A name that a step found was there from the start, unless an earlier step made it.
        if *since == Since::BeforeStep {
            table.links.insert(*inode, link.clone());
        } else {
            table.links.remove(inode);
            later_links.insert(link);
        }
    }
    let used = steps.iter_mut().filter_map(StoryStep::file_mut).map(|file| InodeNo(file.inode));
    let wanted = used.chain(namings.iter().map(|naming| naming.link.0));
    let wanted = wanted.filter(|inode| *inode != root && !table.links.contains_key(inode)).collect();
    if let Err(error) = table.search(wanted, &later_links, files, medium) {
        log::debug!("the search for names ended early: {error}");
    }
    let mut namings = namings.into_iter().peekable();
    let mut advance_to = |table: &mut NameTable, moment| {
        while let Some(naming) = namings.next_if(|naming| naming.since <= moment) {
            table.links.insert(naming.inode, naming.link);
        }
    };
    for (index, step) in steps.iter_mut().enumerate() {
        advance_to(&mut table, (index, Since::BeforeStep));
        if let Some(file) = step.file_mut() {
            file.path = table.path(InodeNo(file.inode));
        }
        advance_to(&mut table, (index, Since::AfterStep));
        if let StoryStep::Operation(FileCall { to: Some(to), file, .. }) = step {
            *to = table.path(InodeNo(file.inode)).unwrap_or_default();
        }
    }
}

impl NameTable {
    /// Breadth first, so that the directories above a file are named before it is. The `skipped` names did not
    /// exist when the story began.
    fn search(
        &mut self,
        mut wanted: FxHashSet<InodeNo>,
        skipped: &FxHashSet<&NameInDirectory>,
        files: &FileSystem,
        medium: &dyn Disk,
    ) -> Result<()> {
        if wanted.is_empty() {
            return Ok(());
        }
        let volume = RawVolume::of_mount(medium, files.committed().blocks)?;
        let (mut directories, mut searched) = (VecDeque::from([self.root]), 0);
        while !wanted.is_empty()
            && searched < MAX_ENTRIES_SEARCHED
            && let Some(directory) = directories.pop_front()
        {
            let Some(inode) = volume.inode(directory)?.filter(|inode| inode.is_directory()) else { continue };
            let tree = RawTree::of_contents(&volume, &inode)?;
            for (_, entry) in Listing::read(&volume, &tree).entries {
                searched += 1;
                let is_directory = entry.kind == FileKind::Directory;
                let link = (directory, Escaped(entry.name).to_string());
                if !skipped.contains(&link) && (wanted.remove(&entry.inode) || is_directory) {
                    self.links.entry(entry.inode).or_insert(link);
                }
                directories.extend(is_directory.then_some(entry.inode));
            }
        }
        Ok(())
    }

    fn path(&self, inode: InodeNo) -> Option<String> {
        let link = |inode: &InodeNo| self.links.get(inode).filter(|_| *inode != self.root).cloned();
        let Ancestry { top, path } = Ancestry::of(inode, Reach::Names(MAX_PATH_NAMES), link);
        match (top == self.root, String::from_utf8_lossy(&path)) {
            (true, path) => Some(if path.is_empty() { "/".into() } else { path.into() }),
            (false, path) => (!path.is_empty()).then(|| format!("...{path}")),
        }
    }
}
