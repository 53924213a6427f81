//! Reading directories and symbolic links.

use crate::fs::error::{Error, Result};
use crate::fs::format::{Cookie, DirectoryEntry, FileKind, InodeNo, MAX_NAME_BYTES};
use crate::fs::ops::inode::access;
use crate::fs::ops::names::position::{DOTS, ListingPosition};
use crate::fs::ops::probe::Query;
use crate::fs::ops::{Access, Caller, Entry, FileSystem};
use crate::fs::store::{File, FoundEntry, Store};

/// A long scan of a directory takes this many entries in each transaction.
pub const PAGE_ENTRIES: usize = 256;

/// One line of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub name: Vec<u8>,
    pub inode: InodeNo,
    pub kind: FileKind,
    /// A listing goes on after this, even if the entry has gone by then.
    pub cookie: u64,
}

/// A listing with each file looked up, as for READDIRPLUS. A file that cannot be read has no entry.
pub type ListingPlus = Vec<(Listed, Option<Entry>)>;

/// A directory that the caller may use for `wanted`, and that was not removed.
pub fn open_directory(store: &Store, caller: &dyn Caller, inode: InodeNo, wanted: Access) -> Result<File> {
    let directory = store.file(inode)?;
    if !directory.is_directory() {
        return Err(Error::NotADirectory);
    }
    access::check(store, caller, &directory, wanted)?;
    if directory.links == 0 { Err(Error::NotFound) } else { Ok(directory) }
}

/// Looks for a name that could be stored, which `.` and `..` cannot.
pub fn find(store: &Store, directory: &File, name: &[u8]) -> Result<Option<(FoundEntry, File)>> {
    if name.len() > MAX_NAME_BYTES {
        return Err(Error::NameTooLong);
    }
    if !DirectoryEntry::is_valid_name(name) {
        return Err(Error::Invalid("a name cannot be empty, . or .., or hold a slash or a NUL"));
    }
    let with_file = |found: FoundEntry| Ok((found, store.named_file(found.inode, found.kind)?));
    store.find_entry(directory, name)?.map(with_file).transpose()
}

impl FileSystem {
    pub fn lookup(&self, caller: &dyn Caller, parent: InodeNo, name: &[u8]) -> Result<Entry> {
        let entry = self.view(caller, |store| {
            let directory = open_directory(store, caller, parent, Access::EXECUTE)?;
            let file = match name {
                b"." => directory,
                b".." => store.named_file(InodeNo(directory.parent.get()), FileKind::Directory)?,
                _ => find(store, &directory, name)?.ok_or(Error::NotFound)?.1,
            };
            Ok(self.entry(store, &file))
        })?;
        self.note_query(Query::Lookup { parent, name, inode: entry.metadata.inode });
        Ok(entry)
    }

    /// Up to `limit` entries after the cookie `after`, oldest first. Cookie 0 starts with `.` and `..`.
    pub fn list(&self, caller: &dyn Caller, inode: InodeNo, after: u64, limit: usize) -> Result<Vec<Listed>> {
        let mut all: Vec<Listed> = Vec::new();
        loop {
            let (after, wanted) =
                (all.last().map_or(after, |last| last.cookie), PAGE_ENTRIES.min(limit - all.len()));
            let (directory, page) = self.view(caller, |store| {
                let directory = open_directory(store, caller, inode, Access::READ)?;
                listing(store, &directory, after, wanted).map(|page| (directory, page))
            })?;
            let is_last = page.len() < PAGE_ENTRIES;
            all.extend(page);
            if is_last {
                self.note_query(Query::List { inode });
                self.touch_accessed(caller, &directory);
                return Ok(all);
            }
        }
    }

    /// A page of a listing that [ends](super::position) whatever the caller changes between pages, with each file
    /// of a wanted kind looked up. `after` is 0, 2 to skip the dots, or a `cookie` from this function. A file whose inode is
    /// damaged or unreadable is listed without its entry. This is one transaction, so keep `limit` small.
    pub fn list_entries(
        &self,
        caller: &dyn Caller,
        inode: InodeNo,
        after: u64,
        limit: usize,
        is_wanted: impl Fn(FileKind) -> bool,
    ) -> Result<ListingPlus> {
        // The cache keeps no damaged block, so asking for one again would start the transaction over for ever.
        let damaged = std::cell::RefCell::new(std::collections::BTreeSet::new());
        let (directory, listing) = self.view(caller, |store| {
            let directory = open_directory(store, caller, inode, Access::READ | Access::EXECUTE)?;
            let listing = bounded_listing(store, &directory, after, limit)?;
            let file_of = |listed: &Listed| match store.named_file(listed.inode, listed.kind) {
                Err(Error::Damaged { block, .. }) => {
                    damaged.borrow_mut().insert(block);
                    Ok(None)
                }
                Err(Error::Disk(_)) => Ok(None),
                Err(Error::Uncached(block, _)) if damaged.borrow().contains(&block) => Ok(None),
                file => file.map(Some),
            };
            // Each file is tried before any failure counts, so that one restart loads all their blocks.
            let files = Vec::from_iter(
                listing.iter().map(|it| if is_wanted(it.kind) { file_of(it) } else { Ok(None) }),
            );
            let files = files.into_iter().collect::<Result<Vec<_>>>()?;
            let entries = files.iter().map(|file| file.as_ref().map(|file| self.entry(store, file)));
            Ok((directory, listing.into_iter().zip(entries).collect()))
        })?;
        self.note_query(Query::List { inode });
        self.touch_accessed(caller, &directory);
        Ok(listing)
    }

    pub fn read_link(&self, caller: &dyn Caller, inode: InodeNo) -> Result<Vec<u8>> {
        let (link, target) = self.view(caller, |store| {
            let link = store.file(inode)?;
            if link.kind() != FileKind::Symlink {
                return Err(Error::Invalid("not a symbolic link"));
            }
            store.link_target(&link).map(|target| (link, target))
        })?;
        self.touch_accessed(caller, &link);
        Ok(target)
    }
}

/// Up to `limit` entries after the position `after`. Each has its own position in place of its cookie.
fn bounded_listing(store: &Store, directory: &File, after: u64, limit: usize) -> Result<Vec<Listed>> {
    let mut position = ListingPosition::from_number(after, Cookie(directory.next_cookie.get()));
    let with_position = |dot: Listed| Listed { cookie: position.after_dots(dot.cookie).number(), ..dot };
    let mut listing: Vec<_> = dots(directory, position.passed).map(with_position).take(limit).collect();
    while listing.len() < limit {
        let ahead = position.ahead();
        store.scan_entries(directory, Cookie(ahead.start.0 - 1), |cookie, entry| {
            if !ahead.contains(&cookie) {
                return Some(());
            }
            let (name, cookie) = (entry.name.into(), position.after(cookie).number());
            listing.push(Listed { name, inode: entry.inode, kind: entry.kind, cookie });
            (listing.len() >= limit).then_some(())
        })?;
        if listing.len() < limit {
            let Some(older) = last_batch_before(store, directory, position.batch)? else { break };
            position = ListingPosition::start_of(older);
        }
    }
    Ok(listing)
}

/// The newest batch before `end` that has an entry. The tree is scanned only forwards, and in an old directory
/// most batches are empty, so this bisects.
fn last_batch_before(store: &Store, directory: &File, mut end: u64) -> Result<Option<u64>> {
    let (mut found, mut start) = (None, 0);
    while start < end {
        let middle = start.midpoint(end);
        let before_middle = Cookie(ListingPosition::start_of(middle).ahead().start.0 - 1);
        let first = store.scan_entries(directory, before_middle, |cookie, _| Some(cookie))?;
        match first.map(ListingPosition::batch_of).filter(|batch| (middle..end).contains(batch)) {
            Some(batch) => (found, start) = (Some(batch), batch + 1),
            None => end = middle,
        }
    }
    Ok(found)
}

/// Those of `.` and `..` that come after the cookie `after`.
fn dots(directory: &File, after: u64) -> impl Iterator<Item = Listed> {
    let dots = [(1, &b"."[..], directory.number), (DOTS, b"..", InodeNo(directory.parent.get()))];
    let dot = |(cookie, name, inode): (u64, &[u8], _)| Listed {
        name: name.into(),
        inode,
        kind: FileKind::Directory,
        cookie,
    };
    dots.into_iter().filter(move |(cookie, ..)| *cookie > after).map(dot)
}

pub fn listing(store: &Store, directory: &File, after: u64, limit: usize) -> Result<Vec<Listed>> {
    let mut listing: Vec<_> = dots(directory, after).collect();
    store.scan_entries(directory, Cookie(after), |cookie, entry| {
        let (name, cookie) = (entry.name.into(), cookie.0);
        listing.push(Listed { name, inode: entry.inode, kind: entry.kind, cookie });
        (listing.len() >= limit).then_some(())
    })?;
    listing.truncate(limit);
    Ok(listing)
}
