//! Finding a file by its number alone, for open_by_handle_at(2) and NFS.
//!
//! A file handle is an inode number and a generation. It may come back at any time, so nothing references its
//! inode, whose block may by now hold anything. The kernel compares the generation.

use crate::fs::error::{Error, Result};
use crate::fs::format::InodeNo;
use crate::fs::ops::{Entry, FileSystem};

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
}
