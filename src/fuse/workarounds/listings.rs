//! Leaving the files' attributes out of a listing, for a program that walks a tree by names alone.
//!
//! Limit: READDIRPLUS does not say whether its caller will stat what it lists. With attributes, the kernel builds an
//! inode for each file, which is most of the time of a cold `find`. Without them, each stat is one more request.
//!
//! So a thread's first directories come with attributes, and later ones *bare*, until any program looks up a file in
//! one of those. The kernel then drops the bare listings, and that thread gets no more of them.

use parking_lot::Mutex;
use rustc_hash::FxHashSet;

use crate::fs::error::Result;
use crate::fs::format::{FileKind, InodeNo};
use crate::fs::{Entry, ListingPlus};
use crate::fuse::{Bridge, Requester};

/// A thread's directories are bare from this one on. Until twice as many, only their first replies are, since a
/// program may read all of a large directory before it stats any file.
const FIRST_BARE_DIRECTORY: u32 = 8;
/// Dropping more listings than this would hold a request up. The next lookup goes on.
const MAX_DROPPED_LISTINGS: usize = 1024;

#[derive(Default)]
pub struct Listings(Mutex<Walk>);

#[derive(Default)]
struct Walk {
    /// Of the thread that listed last: its id, how many directories it has begun, and whether it stats.
    thread_id: u32,
    directories: u32,
    wants_attributes: bool,
    /// The directories whose listings the kernel may have cached bare.
    bare: FxHashSet<InodeNo>,
}

impl Listings {
    fn is_bare(&self, thread_id: u32, directory: InodeNo, after: u64) -> bool {
        let mut walk = self.0.lock();
        if std::mem::replace(&mut walk.thread_id, thread_id) != thread_id {
            (walk.directories, walk.wants_attributes) = (0, false);
        }
        walk.directories = walk.directories.saturating_add((after == 0).into());
        let first_bare = if after == 0 { FIRST_BARE_DIRECTORY } else { 2 * FIRST_BARE_DIRECTORY };
        let is_bare = !walk.wants_attributes && walk.directories >= first_bare;
        if is_bare {
            walk.bare.insert(directory);
        }
        is_bare
    }
}

impl Bridge {
    /// READDIRPLUS.
    pub fn list(&self, caller: &Requester, inode: InodeNo, after: u64, limit: usize) -> Result<ListingPlus> {
        let is_bare = self.listings.is_bare(caller.thread_id, inode, after);
        let is_wanted = |kind| !is_bare || kind == FileKind::Directory;
        let listing = self.files.list_entries(caller, inode, after, limit, is_wanted)?;
        for (listed, _) in &listing {
            self.note_name(listed.inode, inode, &listed.name);
        }
        Ok(listing)
    }

    /// Follows a LOOKUP that has found `entry`.
    pub fn note_lookup(&self, parent: InodeNo, entry: &Entry) {
        let mut walk = self.listings.0.lock();
        if entry.metadata.kind != FileKind::Directory && walk.bare.contains(&parent) {
            walk.wants_attributes = true;
            let bare =
                Vec::from_iter(walk.bare.extract_if(|&other| other != parent).take(MAX_DROPPED_LISTINGS));
            let is_last = walk.bare.len() == 1 && walk.bare.remove(&parent);
            drop(walk);
            bare.into_iter()
                .chain(is_last.then_some(parent))
                .for_each(|directory| self.drop_contents(directory));
        }
    }
}
