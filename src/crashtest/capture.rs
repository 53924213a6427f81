//! Collects what a command prints.

use std::io::{self, PipeReader, PipeWriter, Read};
use std::os::fd::{AsFd, BorrowedFd};

use parking_lot::Mutex;
use rustix::fs::{OFlags, fcntl_setfl};

pub const MAX_OUTPUT_BYTES: usize = 16 << 20;

/// A pipe, and all that has come through it. Unlike a file, it is not emptied by `> /dev/stdout`.
pub struct Capture {
    reader: PipeReader,
    writer: PipeWriter,
    bytes: Mutex<Vec<u8>>,
}

impl Capture {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = io::pipe()?;
        fcntl_setfl(&reader, OFlags::NONBLOCK)?;
        Ok(Self { reader, writer, bytes: Mutex::default() })
    }

    pub fn writer(&self) -> io::Result<PipeWriter> {
        self.writer.try_clone()
    }

    /// Empties the pipe, and returns how many bytes have been printed in all. It stops at one byte past the limit.
    pub fn drain(&self) -> usize {
        let mut bytes = self.bytes.lock();
        let room = MAX_OUTPUT_BYTES + 1 - bytes.len();
        // This ends in an error when the pipe is empty, and keeps what it has read.
        (&self.reader).take(room as u64).read_to_end(&mut bytes).ok();
        bytes.len()
    }

    pub fn bytes(&self) -> Vec<u8> {
        self.drain();
        self.bytes.lock().clone()
    }
}

impl AsFd for Capture {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}
