//! The disk on which an image is built: a file that has no name yet.
//!
//! After a crash there is no draft to recover. So its journal's records are dropped, which also keeps the image
//! sparse, and it is made durable only once, when it gets its name.
//!
//! The host takes about as long to store a small file as the file system does to make it. So writes are gathered, and
//! left to another thread. They keep their order, and a read or a flush waits for them.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, Sender};

use parking_lot::Mutex;

use crate::disk::{Disk, Geometry, Hints, Image, Sector, Tag};
use crate::fs::attach::prefixed;
use crate::fs::format::Layout;

const BATCH_BYTES: usize = 256 << 10;
const MAX_BATCHES_AWAY: usize = 8;

/// Makes `file` a disk of zeros.
pub fn blank_image(file: &File, geometry: Geometry) -> io::Result<Image> {
    let size_bytes = geometry.total_bytes();
    let sized = file.set_len(0).and_then(|()| file.set_len(size_bytes));
    sized.map_err(|error| prefixed(format_args!("the host refuses a file of {size_bytes} bytes"), error))?;
    Image::new(file.try_clone()?, 0, geometry)
}

pub struct Draft {
    image: Arc<Image>,
    records: Range<Sector>,
    queue: Mutex<Queue>,
}

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Where each run of `bytes` goes.
    runs: Vec<(Sector, Range<usize>)>,
}

/// The batches go round: full ones to the thread, and empty ones back.
struct Queue {
    filling: Batch,
    full: Sender<Batch>,
    emptied: Receiver<io::Result<Batch>>,
    away: usize,
    /// The file system gets over a failed write, but the image would not be whole.
    failure: Option<String>,
}

impl Draft {
    pub fn new(file: &File, layout: &Layout) -> io::Result<Self> {
        let records = layout.sector_of(layout.journal().start)..layout.sector_of(layout.journal().end);
        let image = Arc::new(blank_image(file, layout.geometry())?);
        let ((full, to_write), (written, emptied)) = (mpsc::channel::<Batch>(), mpsc::channel());
        let its_image = image.clone();
        let write_all =
            move || to_write.iter().try_for_each(|batch| written.send(batch.write_to(&its_image)).ok());
        std::thread::Builder::new().name("draft".into()).spawn(write_all)?;
        Ok(Self {
            image,
            records,
            queue: Queue { filling: Batch::default(), full, emptied, away: 0, failure: None }.into(),
        })
    }
}

impl Drop for Draft {
    /// The file may be used for another draft.
    fn drop(&mut self) {
        let queue = self.queue.get_mut();
        queue.emptied.iter().take(queue.away).for_each(drop);
    }
}

impl Batch {
    fn add(&mut self, first: Sector, bytes: &[u8], sector_bytes: usize) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(bytes);
        match self.runs.last_mut() {
            Some((last, run)) if last.0 + (run.len() / sector_bytes) as u64 == first.0 => {
                run.end += bytes.len()
            }
            _ => self.runs.push((first, start..self.bytes.len())),
        }
    }

    fn write_to(mut self, image: &Image) -> io::Result<Self> {
        self.runs
            .drain(..)
            .try_for_each(|(first, run)| image.write(first, &self.bytes[run], Tag::default()))?;
        self.bytes.clear();
        Ok(self)
    }
}

impl Queue {
    fn send(&mut self) {
        self.full.send(std::mem::take(&mut self.filling)).expect("the draft's thread has panicked");
        self.away += 1;
    }

    /// Waits until no more than `most` batches are yet to be written.
    fn wait(&mut self, most: usize) -> io::Result<()> {
        while self.away > most {
            self.away -= 1;
            match self.emptied.recv().expect("the draft's thread has panicked") {
                Ok(batch) => self.filling = batch,
                Err(error) => self.failure = Some(error.to_string()),
            }
        }
        self.failure.clone().map_or(Ok(()), |cause| Err(io::Error::other(cause)))
    }
}

impl Disk for Draft {
    fn geometry(&self) -> Geometry {
        self.image.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.flush()?;
        self.image.read(first, buffer, tag)
    }

    /// The failure of a write is reported by a later request, and by each flush from then on.
    fn write(&self, first: Sector, bytes: &[u8], _: Tag) -> io::Result<()> {
        if self.records.contains(&first) {
            return Ok(());
        }
        let mut queue = self.queue.lock();
        queue.filling.add(first, bytes, self.geometry().sector_bytes());
        if queue.filling.bytes.len() < BATCH_BYTES {
            return Ok(());
        }
        queue.send();
        queue.wait(MAX_BATCHES_AWAY)
    }

    fn flush(&self) -> io::Result<()> {
        let mut queue = self.queue.lock();
        if !queue.filling.runs.is_empty() {
            queue.send();
        }
        queue.wait(0)
    }

    /// The same on every host. Files are packed without gaps, as for a disk with a head.
    fn hints(&self) -> Hints {
        Hints { rewards_batching: true, ..Hints::MEMORY }
    }
}
