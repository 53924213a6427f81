//! `cat` and `r`, which read a file as it was at one moment, and `w`, `i` and `d`, which are all or nothing.

use std::io::{self, Write};

use super::Files;
use crate::course::file_server::protocol::refusal::{About, Outcome};
use crate::fs::{FollowLast, Snapshot};

const PIECE_BYTES: u64 = 1 << 20;

/// Part of a file, on its way to a client. Its first piece is read already, so that an I/O error
/// in a small file can still be answered with `No`.
pub struct Excerpt<'a> {
    snapshot: Snapshot<'a>,
    first_piece: Vec<u8>,
    offset: u64,
    pub length_bytes: u64,
}

impl Excerpt<'_> {
    /// After a failure the reply cannot be finished, and the connection has to close.
    pub fn send(self, output: &mut impl Write) -> io::Result<()> {
        output.write_all(&self.first_piece)?;
        let (mut next, end) = (self.offset + self.first_piece.len() as u64, self.offset + self.length_bytes);
        while next < end {
            let piece =
                self.snapshot.read(next, (end - next).min(PIECE_BYTES) as usize).map_err(io::Error::other)?;
            if piece.is_empty() {
                return Err(io::Error::other("the file was truncated while it was being sent"));
            }
            output.write_all(&piece)?;
            next += piece.len() as u64;
        }
        Ok(())
    }
}

impl<'volume> Files<'volume, '_> {
    pub fn read(&self, path: &[u8], offset: u64, length_bytes: u64) -> Outcome<Excerpt<'volume>> {
        let file = self.find(path, FollowLast::Yes)?;
        let snapshot = self.file_system.snapshot(self.user, file.reference.inode()).about(path)?;
        let offset = offset.min(snapshot.size());
        let wanted_bytes = length_bytes.min(snapshot.size() - offset);
        let first_piece = snapshot.read(offset, wanted_bytes.min(PIECE_BYTES) as usize).about(path)?;
        // A program on the mount may have truncated the file since.
        let read_bytes = first_piece.len() as u64;
        let length_bytes = if read_bytes < PIECE_BYTES { read_bytes } else { wanted_bytes };
        Ok(Excerpt { snapshot, first_piece, offset, length_bytes })
    }

    pub fn replace_range(&self, path: &[u8], offset: u64, removed_bytes: u64, data: &[u8]) -> Outcome {
        let file = self.find(path, FollowLast::Yes)?.reference;
        self.file_system.replace_range(self.user, file.inode(), offset, removed_bytes, data).about(path)?;
        self.sync(file.inode())
    }
}
