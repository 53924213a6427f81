//! Records writes and flushes, from which every disk that a power cut could leave can be built.
//!
//! Writes and flushes run one at a time, so the order of the recording is the order in which they took effect.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Disk, Geometry, Hints, Sector, Tag};

const MAX_RECORDED_BYTES: u64 = 4 << 30;
const DISCARDED: u8 = 0xdc;

/// A request that succeeded.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recorded {
    Write { first: Sector, bytes: Vec<u8>, tag: Tag },
    Flush,
}

#[derive(Default)]
struct RequestLog {
    requests: Vec<Recorded>,
    bytes: u64,
}

/// A disk that remembers what was done to it.
pub struct Recorder {
    disk: Arc<dyn Disk>,
    recording: Mutex<RequestLog>,
}

impl Recorder {
    /// Starts recording what is done to `disk`.
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        Self { disk, recording: Mutex::default() }
    }

    /// Whether a recorded write stands for a discard.
    pub fn is_discard(request: &Recorded) -> bool {
        matches!(request, Recorded::Write { bytes, .. } if bytes.iter().all(|&byte| byte == DISCARDED))
    }

    /// How many requests the recording holds.
    pub fn position(&self) -> usize {
        self.recording.lock().requests.len()
    }

    /// Hands over the recording and starts a new one.
    pub fn take(&self) -> Vec<Recorded> {
        std::mem::take(&mut *self.recording.lock()).requests
    }
}

impl Disk for Recorder {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.disk.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let mut recording = self.recording.lock();
        if recording.bytes + bytes.len() as u64 > MAX_RECORDED_BYTES {
            return Err(io::Error::other("the recording of writes has reached its limit of 4 GiB"));
        }
        self.disk.write(first, bytes, tag)?;
        recording.bytes += bytes.len() as u64;
        recording.requests.push(Recorded::Write { first, bytes: bytes.to_vec(), tag });
        Ok(())
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        // Junk is the worst that a disk may leave there. Zeros would pass for a hole in a file.
        self.write(first, &vec![DISCARDED; length_bytes], Tag::default())
    }

    fn flush(&self) -> io::Result<()> {
        let mut recording = self.recording.lock();
        self.disk.flush()?;
        recording.requests.push(Recorded::Flush);
        Ok(())
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }
}
