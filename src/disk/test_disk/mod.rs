//! The one disk of the unit tests: memory that can record, dawdle, stall, fail and lose power.
//!
//! Writes and flushes take effect one at a time, so the order of the recording is the order of their effects.

mod flaws;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Content, Disk, Geometry, Hints, MemoryDisk, Sector, Tag};
use flaws::Flaws;
pub use flaws::{Defect, Quirk};

const MAX_UNCOLLECTED_BYTES: u64 = 4 << 30;
const DISCARDED: u8 = 0xdc;

/// What reached the medium. Every disk that a power cut could leave can be built from a list of these.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recorded {
    Write { first: Sector, bytes: Vec<u8>, tag: Tag },
    Flush,
}

impl Recorded {
    /// Whether this is the write that stands for a discard.
    pub fn is_discard(&self) -> bool {
        matches!(self, Self::Write { bytes, .. } if bytes.iter().all(|&byte| byte == DISCARDED))
    }
}

#[derive(Default)]
struct Recording {
    requests: Vec<Recorded>,
    bytes: u64,
}

/// A plain disk until it is told otherwise.
pub struct TestDisk {
    geometry: Geometry,
    hints: Hints,
    pause: Duration,
    state: Mutex<State>,
    stall_ended: Condvar,
}

struct State {
    medium: Arc<MemoryDisk>,
    /// The medium as at the last flush, if the disk is volatile.
    durable: Option<MemoryDisk>,
    unflushed_bytes: usize,
    recording: Option<Recording>,
    flaws: Flaws,
    must_stall: Option<Box<dyn Fn(Tag) -> bool + Send>>,
    stalled_requests: usize,
}

impl TestDisk {
    pub fn new(medium: Arc<MemoryDisk>) -> Self {
        let geometry = medium.geometry();
        let state = Mutex::new(State {
            medium,
            durable: None,
            unflushed_bytes: 0,
            recording: None,
            flaws: Flaws::default(),
            must_stall: None,
            stalled_requests: 0,
        });
        Self { geometry, hints: Hints::MEMORY, pause: Duration::ZERO, state, stall_ended: Condvar::new() }
    }

    /// Says that it has a head and that requests wait, which asks for the cache, read-ahead and threads.
    pub fn slow(self) -> Self {
        Self { hints: Hints::SLOW, ..self }
    }

    /// Gives other threads time to overtake: a write takes effect late, and a flush returns late.
    pub fn pausing(self, pause: Duration) -> Self {
        Self { pause, ..self }
    }

    /// Remembers its writes and flushes: see [`Self::take`].
    pub fn recording(mut self) -> Self {
        self.state.get_mut().recording = Some(Recording::default());
        self
    }

    /// Remembers what was flushed: see [`Self::cut_power`].
    pub fn volatile(mut self) -> Self {
        let state = self.state.get_mut();
        state.durable = Some(state.medium.fork());
        self
    }

    pub fn with_defect(self, sectors: Range<u64>, defect: Defect) -> Self {
        self.damage(sectors, defect);
        self
    }

    /// Gives some sectors a defect, and the others none.
    pub fn damage(&self, sectors: Range<u64>, defect: Defect) {
        self.state.lock().flaws.defect = Some((sectors, defect));
    }

    pub fn mend(&self) {
        self.state.lock().flaws.defect = None;
    }

    pub fn arm(&self, quirk: Quirk) {
        self.state.lock().flaws.quirk = quirk;
    }

    /// What the request was for that [`Quirk::Fails`] has failed. A flush is the journal's.
    pub fn failed(&self) -> Option<Content> {
        self.state.lock().flaws.failed
    }

    /// Makes the reads and writes whose tags are chosen wait until the result is dropped.
    #[must_use]
    pub fn stall(&self, is_chosen: impl Fn(Tag) -> bool + Send + 'static) -> Stall<'_> {
        self.state.lock().must_stall = Some(Box::new(is_chosen));
        Stall(self)
    }

    /// How many requests have ever met a stall.
    pub fn stalled_requests(&self) -> usize {
        self.state.lock().stalled_requests
    }

    /// How many requests the recording holds.
    pub fn position(&self) -> usize {
        self.state.lock().recording.as_ref().expect("the disk records").requests.len()
    }

    /// Hands over the recording and starts a new one.
    pub fn take(&self) -> Vec<Recorded> {
        std::mem::take(self.state.lock().recording.as_mut().expect("the disk records")).requests
    }

    pub fn unflushed_bytes(&self) -> usize {
        self.state.lock().unflushed_bytes
    }

    /// Loses every write since the last flush.
    pub fn cut_power(&self) {
        let mut state = self.state.lock();
        state.medium = Arc::new(state.durable.as_ref().expect("the disk is volatile").fork());
    }

    /// The sectors themselves, behind any flaw.
    pub fn medium(&self) -> Arc<MemoryDisk> {
        self.state.lock().medium.clone()
    }

    /// An independent copy of the sectors, with their flaws.
    pub fn fork(&self) -> Self {
        let mut copy = Self::new(Arc::new(self.medium().fork()));
        copy.state.get_mut().flaws = self.state.lock().flaws.clone();
        copy
    }

    /// Waits out a stall.
    fn admit(&self, tag: Tag) -> MutexGuard<'_, State> {
        let is_stalled = |state: &mut State| state.must_stall.as_ref().is_some_and(|chooses| chooses(tag));
        let mut state = self.state.lock();
        state.stalled_requests += usize::from(is_stalled(&mut state));
        self.stall_ended.wait_while(&mut state, is_stalled);
        state
    }

    fn sectors(&self, first: Sector, length_bytes: usize) -> Range<u64> {
        first.0..first.0 + (length_bytes / self.geometry.sector_bytes()) as u64
    }
}

/// A stall, which lasts as long as this does.
pub struct Stall<'a>(&'a TestDisk);

impl Drop for Stall<'_> {
    fn drop(&mut self) {
        self.0.state.lock().must_stall = None;
        self.0.stall_ended.notify_all();
    }
}

impl State {
    fn store(&mut self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.medium.write(first, bytes, tag)?;
        self.unflushed_bytes += bytes.len();
        if let Some(recording) = &mut self.recording {
            recording.bytes += bytes.len() as u64;
            assert!(recording.bytes <= MAX_UNCOLLECTED_BYTES, "the recording of writes has grown too long");
            recording.requests.push(Recorded::Write { first, bytes: bytes.to_vec(), tag });
        }
        Ok(())
    }

    fn make_durable(&mut self) {
        self.unflushed_bytes = 0;
        if let Some(durable) = &mut self.durable {
            *durable = self.medium.fork();
        }
        if let Some(recording) = &mut self.recording {
            recording.requests.push(Recorded::Flush);
        }
    }
}

impl Disk for TestDisk {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        let state = self.admit(tag);
        state.flaws.read(self.sectors(first, buffer.len())).inspect_err(|_| buffer.fill(0xff))?;
        let medium = state.medium.clone();
        drop(state);
        medium.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        thread::sleep(self.pause * ((first.0 + u64::from(*bytes.first().unwrap_or(&0))) % 4) as u32);
        let mut state = self.admit(tag);
        let Some((stored_sectors, outcome)) = state.flaws.write(self.sectors(first, bytes.len()), tag) else {
            return state.store(first, bytes, tag);
        };
        if stored_sectors > 0 {
            state.store(first, &bytes[..stored_sectors as usize * self.geometry.sector_bytes()], tag)?;
        }
        outcome
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        thread::sleep(self.pause);
        // Junk is the worst that a disk may leave there. Zeros would pass for a hole in a file.
        self.state.lock().store(first, &vec![DISCARDED; length_bytes], Tag::default())
    }

    fn flush(&self) -> io::Result<()> {
        let mut state = self.state.lock();
        state.flaws.count(Content::Journal)?;
        if state.flaws.quirk != Quirk::IgnoresFlushes {
            state.make_durable();
            drop(state);
            thread::sleep(3 * self.pause);
        }
        Ok(())
    }

    fn hints(&self) -> Hints {
        self.hints
    }
}
