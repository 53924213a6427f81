//! Collects what a command prints, up to a limit. Reading never blocks.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use parking_lot::Mutex;

/// A pipe, and all that has come through it. Unlike a file, it is not emptied by `> /dev/stdout`.
pub struct Capture {
    reader: PipeReader,
    writer: PipeWriter,
    bytes: Mutex<Vec<u8>>,
    pub(super) limit_bytes: usize,
}

impl Capture {
    pub fn new(limit_bytes: usize) -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        fcntl(&reader, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
        Ok(Self { reader, writer, bytes: Mutex::default(), limit_bytes })
    }

    pub fn writer(&self) -> io::Result<PipeWriter> {
        self.writer.try_clone()
    }

    /// Empties the pipe, and returns how many bytes have been printed in all. It stops at one byte past the limit.
    pub fn drain(&self) -> usize {
        let mut bytes = self.bytes.lock();
        let room = self.limit_bytes + 1 - bytes.len();
        // This fails with EAGAIN once the pipe is empty, and keeps what it has read.
        (&self.reader).take(room as u64).read_to_end(&mut bytes).ok();
        bytes.len()
    }

    /// Removes and returns all that has been printed.
    pub fn take(&self) -> Vec<u8> {
        self.drain();
        std::mem::take(&mut self.bytes.lock())
    }
}

impl AsFd for Capture {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}
