//! Finding files by their numbers alone: for open_by_handle_at(2) and NFS, and to go through them all.
//!
//! A file handle is an inode number and a generation. It may come back at any time, so nothing references its
//! inode, whose block may by now hold anything. The kernel compares the generation.

use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, FileKind, InodeNo};
use crate::fs::ops::{Entry, FileSystem, InodeRef};

impl FileSystem {
    /// The file that has this number now, if it has a name. Any number may be asked for.
    pub fn find_by_number(&self, number: InodeNo) -> Result<Entry> {
        self.volume.transact(|store| {
            let file = store.file_if_any(number)?.filter(|file| file.links > 0).ok_or(Error::NotFound)?;
            // The user table has a link but no name, and only the file server may open it.
            if store.ledger()?.user_table == number.0 {
                return Err(Error::NotFound);
            }
            Ok(self.entry(store, &file))
        })
    }

    /// Every regular file that has a link, in the order of their inodes, which is roughly that of their data.
    /// It reads no directory. An error stands for the files that damage hides, and the rest still follow.
    pub fn regular_files(&self) -> impl Iterator<Item = Result<InodeRef>> {
        fn spread<T>(items: Result<Vec<T>>) -> Vec<Result<T>> {
            items.map_or_else(|error| vec![Err(error)], |items| items.into_iter().map(Ok).collect())
        }
        let blocks_of = |group| spread(self.volume.transact(|store| store.inode_blocks(group)));
        let files_in = |block: Result<BlockNo>| spread(block.and_then(|block| self.regular_files_in(block)));
        self.layout().groups().flat_map(blocks_of).flat_map(files_in)
    }

    fn regular_files_in(&self, block: BlockNo) -> Result<Vec<InodeRef>> {
        let size = self.block_size();
        self.volume.transact(|store| {
            let slots = size.inode_slots().map(|slot| store.file_if_any(size.inode_at(block, slot)));
            let files = slots.collect::<Result<Vec<_>>>()?.into_iter().flatten();
            let regular = files.filter(|file| file.kind() == FileKind::File && file.links > 0);
            Ok(regular.map(|file| self.reference(file.number)).collect())
        })
    }
}
