//! What a failed fsync costs a file.
//!
//! When write-back fails, Linux marks the pages clean all the same. They read back from memory, the next fsync
//! finds nothing to do and succeeds, and the disk keeps what it had. Only another change to a page makes it dirty
//! again, and then all of it is written.
//!
//! The live file system plays the part of the memory, and keeps all that was written. This module remembers what the
//! disk has under each dirty page, and puts that back once the run is over.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::{Range, RangeInclusive};

use rustc_hash::FxHashMap;

use crate::fs::error::Result;
use crate::fs::format::InodeNo;
use crate::fs::name_index::Onlooker;
use crate::fs::wait::Wait;
use crate::fs::{FileSystem, Restorer, SetMetadata, SetTime};

const PAGE_BYTES: u64 = 4096;

/// What the disk has under some pages of a file, by page number. Zeros follow the bytes, up to the page's end.
#[derive(Default)]
struct OldPages(BTreeMap<u64, Vec<u8>>);

fn pages_touching(bytes: &Range<u64>) -> RangeInclusive<u64> {
    assert!(!bytes.is_empty());
    bytes.start / PAGE_BYTES..=(bytes.end - 1) / PAGE_BYTES
}

/// The pages that were written since their files' last fsync.
#[derive(Default)]
pub struct UnsyncedPages(FxHashMap<InodeNo, OldPages>);

impl UnsyncedPages {
    /// Call before `bytes` are written.
    pub fn write(&mut self, live: &FileSystem, inode: InodeNo, bytes: Range<u64>) -> Result<()> {
        let OldPages(pages) = self.0.entry(inode).or_default();
        for page in pages_touching(&bytes) {
            if let Entry::Vacant(clean) = pages.entry(page) {
                clean.insert(live.read(
                    &Onlooker(Wait::Allowed),
                    inode,
                    page * PAGE_BYTES,
                    PAGE_BYTES as usize,
                )?);
            }
        }
        Ok(())
    }

    /// A truncation or a punched hole changes metadata, and so arrives even if the data does not.
    pub fn zero(&mut self, inode: InodeNo, bytes: &Range<u64>) {
        let Some(OldPages(pages)) = self.0.get_mut(&inode) else { return };
        for (page, old) in pages.range_mut(pages_touching(bytes)) {
            let within =
                |offset: u64| offset.saturating_sub(page * PAGE_BYTES).min(old.len() as u64) as usize;
            let part = within(bytes.start)..within(bytes.end);
            old[part].fill(0);
        }
    }

    /// The file was fsynced, or its inode is now another file's.
    pub fn forget(&mut self, inode: InodeNo) {
        self.0.remove(&inode);
    }

    /// The file's fsync has failed.
    pub fn lose(&mut self, inode: InodeNo) -> LostPages {
        LostPages { inode, pages: self.0.remove(&inode).unwrap_or_default() }
    }
}

/// Pages that are clean in memory, and that the disk never got.
pub struct LostPages {
    pub inode: InodeNo,
    pages: OldPages,
}

impl LostPages {
    /// `bytes` were changed, so their pages will be written after all.
    pub fn make_dirty(&mut self, bytes: &Range<u64>) {
        self.pages.0.extract_if(pages_touching(bytes), |_, _| true).for_each(drop);
    }

    /// Gives the file what the disk has. As on ext4, it keeps its size and its times, which are metadata.
    pub fn take_from(self, files: &FileSystem) -> Result<()> {
        let file = files.metadata(self.inode)?;
        for (page, mut old) in self.pages.0 {
            let start = page * PAGE_BYTES;
            old.resize(file.size.saturating_sub(start).min(PAGE_BYTES) as usize, 0);
            files.write(&Restorer, self.inode, start, &old)?;
        }
        let times = SetMetadata { modified: Some(SetTime::To(file.modified)), ..SetMetadata::default() };
        files.set_metadata(&Restorer, self.inode, &times)?;
        Ok(())
    }
}
