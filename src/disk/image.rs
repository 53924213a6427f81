//! An image: the bare sectors in a sparse file or on a block device.
//!
//! Touching a mapped page that the host cannot supply raises SIGBUS. So bytes are copied by system
//! calls, which return errors, and a range of the map is lent only once the kernel has supplied it.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use memmap2::{Advice, Mmap, MmapOptions};
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use parking_lot::Mutex;

use super::{Disk, Geometry, Hints, Sector, Tag};

/// Less than this is copied sooner than its pages are mapped.
const MIN_LENT_BYTES: usize = 64 << 10;

/// A disk that takes no time, kept in a file of the host.
pub struct Image {
    file: File,
    geometry: Geometry,
    /// Missing where the host refuses to map the file. Nothing is lent then.
    map: Option<Mmap>,
    is_device: bool,
    in_memory: bool,
    /// The host drops the pages of a failed flush and says so once, so no later flush may succeed.
    flush_failure: Mutex<Option<String>>,
}

impl Image {
    /// Uses `file`, which is at least as long as `geometry` says.
    pub fn new(file: File, geometry: Geometry) -> io::Result<Self> {
        let is_device = !file.metadata()?.is_file();
        let in_memory = !is_device && fstatfs(&file)?.filesystem_type() == TMPFS_MAGIC;
        let map = usize::try_from(geometry.total_bytes()).ok().and_then(|length| {
            // SAFETY: the map is read-only and reached only through `lend`. The image's lock keeps
            // other writers away, and a borrower does not write the sectors that it has borrowed.
            unsafe { MmapOptions::new().len(length).map(&file) }.ok()
        });
        Ok(Self { file, geometry, map, is_device, in_memory, flush_failure: Mutex::new(None) })
    }

    fn sync(&self) -> io::Result<()> {
        self.file.sync_data()?;
        if !self.is_device && self.file.metadata()?.len() < self.geometry.total_bytes() {
            return Err(cut_short());
        }
        Ok(())
    }
}

fn cut_short() -> io::Error {
    io::Error::other("another program has truncated the image")
}

impl Disk for Image {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let bytes = self.geometry.byte_range(first, buffer.len())?;
        match self.file.read_exact_at(buffer, bytes.start) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(cut_short()),
            result => result,
        }
    }

    fn write(&self, first: Sector, bytes: &[u8], _: Tag) -> io::Result<()> {
        self.file.write_all_at(bytes, self.geometry.byte_range(first, bytes.len())?.start)
    }

    fn flush(&self) -> io::Result<()> {
        let mut failure = self.flush_failure.lock();
        if let Some(cause) = &*failure {
            return Err(io::Error::other(format!("an earlier flush of the image failed: {cause}")));
        }
        self.sync().inspect_err(|error| *failure = Some(error.to_string()))
    }

    fn lend(&self, first: Sector, length_bytes: usize, _: Tag) -> Option<io::Result<&[u8]>> {
        let map = self.map.as_ref().filter(|_| length_bytes >= MIN_LENT_BYTES)?;
        let start = self.geometry.byte_range(first, length_bytes).ok()?.start as usize;
        map.advise_range(Advice::PopulateRead, start, length_bytes).ok()?;
        Some(Ok(&map[start..start + length_bytes]))
    }

    fn hints(&self) -> Hints {
        Hints { flushes_wait: !self.in_memory, ..Hints::MEMORY }
    }
}
