//! An image: the bare sectors in a sparse file or on a block device.
//!
//! Touching a mapped page that the host cannot supply raises SIGBUS. So bytes are copied by system
//! calls, which return errors.
//!
//! Once another program has truncated the file, every request fails, for good. The length alone cannot
//! tell: a later write, ours or that program's, makes the file grow again, with zeros for what was lost.

mod canary;
mod discard;
mod host;

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use nix::errno::Errno;
use nix::sys::statfs::{TMPFS_MAGIC, fstatfs};
use nix::unistd::{Whence, lseek};
use parking_lot::Mutex;

use super::{Disk, Geometry, Hints, Sector, Tag};
use canary::Canary;

use crate::{proc, signals};

const WORD_BYTES: u64 = size_of::<u32>() as u64;
const LARGEST_PAGE_BYTES: u64 = 64 << 10;

nix::ioctl_read_bad!(is_read_only_device, nix::request_code_none!(0x12, 94), libc::c_int);

/// A disk that takes no time, kept in a file of the host.
pub struct Image {
    file: File,
    /// Where in the file the disk starts.
    offset: u64,
    geometry: Geometry,
    /// On the last page. Missing for a device, and where the host refuses to map the file.
    canary: Option<Canary>,
    is_truncated: AtomicBool,
    is_device: bool,
    in_memory: bool,
    /// The host drops the pages of a failed flush and says so once, so no later flush may succeed.
    flush_failure: Mutex<Option<String>>,
}

impl Image {
    /// Uses the part of `file` that starts at `offset`, and no other.
    pub fn new(file: File, offset: u64, geometry: Geometry) -> io::Result<Self> {
        let is_device = !file.metadata()?.is_file();
        let in_memory = !is_device && fstatfs(&file)?.filesystem_type() == TMPFS_MAGIC;
        let last_word = ((offset + geometry.total_bytes()) / WORD_BYTES - 1) * WORD_BYTES;
        let canary = if is_device { None } else { Canary::new(&file, last_word).ok() };
        let (is_truncated, flush_failure) = Default::default();
        Ok(Self { file, offset, geometry, canary, is_truncated, is_device, in_memory, flush_failure })
    }

    /// Fails if writes to `file` would, though it could be opened for them.
    pub fn check_writable(file: &File) -> io::Result<()> {
        if file.metadata()?.is_file() {
            return signals::allow_writes_throughout(file);
        }
        let mut is_read_only = 0;
        // SAFETY: BLKROGET stores one integer, which outlives the call.
        unsafe { is_read_only_device(file.as_raw_fd(), &mut is_read_only) }?;
        if is_read_only == 0 { Ok(()) } else { Err(Errno::EROFS.into()) }
    }

    /// Puts a writable open file in the place of the one that it has.
    pub fn reopen_for_writing(&self) -> io::Result<()> {
        let number = self.file.as_raw_fd();
        let writable = File::options().read(true).write(true).open(proc::path_of(&number))?;
        Self::check_writable(&writable)?;
        // SAFETY: both descriptors are open, and `number` stays open on the same file without a gap.
        Errno::result(unsafe { libc::dup3(writable.as_raw_fd(), number, libc::O_CLOEXEC) })?;
        Ok(())
    }

    /// Whether [`Image::next_data`] and [`Image::next_hole`] can be trusted.
    pub fn has_holes(&self) -> bool {
        !self.is_device && self.check_whole(&(0..self.geometry.total_bytes())).is_ok()
    }

    /// The first of the disk's bytes, from `offset` on, that may not be in a hole. It may lie past the end.
    pub fn next_data(&self, offset: u64) -> u64 {
        match lseek(&self.file, (self.offset + offset) as i64, Whence::SeekData) {
            Err(Errno::ENXIO) => u64::MAX,
            found => found.map_or(offset, |data| data as u64 - self.offset),
        }
    }

    /// The first byte, from `offset` on, that is known to be in a hole. It may lie past the end.
    pub fn next_hole(&self, offset: u64) -> u64 {
        let found = lseek(&self.file, (self.offset + offset) as i64, Whence::SeekHole);
        found.map_or(u64::MAX, |hole| hole as u64 - self.offset)
    }

    /// Fails if a truncation may have removed `bytes`, or if any truncation was noticed earlier.
    fn check_whole(&self, bytes: &Range<u64>) -> io::Result<()> {
        let is_whole = match &self.canary {
            _ if self.is_truncated.load(Relaxed) => false,
            Some(canary) if !canary.is_alive() => false,
            // The canary outlives a truncation inside its own page, which only the length shows.
            Some(_) if bytes.end + LARGEST_PAGE_BYTES <= self.geometry.total_bytes() => true,
            // Unlike fstat, lseek does not make the host record a fresh time for the next write.
            _ => (&self.file).seek(SeekFrom::End(0))? >= self.offset + self.geometry.total_bytes(),
        };
        if is_whole { Ok(()) } else { Err(self.note_truncation()) }
    }

    fn note_truncation(&self) -> io::Error {
        let why = "another program has truncated the image";
        if !self.is_truncated.swap(true, Relaxed) {
            log::error!("{why}; nothing more is read from it or written to it");
        }
        io::Error::other(why)
    }
}

impl Disk for Image {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let bytes = self.geometry.byte_range(first, buffer.len())?;
        match self.file.read_exact_at(buffer, self.offset + bytes.start) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(self.note_truncation()),
            // The check comes last, so that it also sees a truncation during the read.
            result => result.and_then(|()| self.check_whole(&bytes)),
        }
    }

    fn write(&self, first: Sector, bytes: &[u8], _: Tag) -> io::Result<()> {
        let place = self.geometry.byte_range(first, bytes.len())?;
        // The check comes first, since the file may hold something else by now. If the truncation slips
        // in between, the next request fails.
        self.check_whole(&place)?;
        self.file.write_all_at(bytes, self.offset + place.start)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        let place = self.geometry.byte_range(first, length_bytes)?;
        self.check_whole(&place)?;
        discard::discard(&self.file, self.is_device, self.offset + place.start..self.offset + place.end)
    }

    fn flush(&self) -> io::Result<()> {
        let mut failure = self.flush_failure.lock();
        if let Some(cause) = &*failure {
            return Err(io::Error::other(format!("an earlier flush of the image failed: {cause}")));
        }
        self.file.sync_data().inspect_err(|error| *failure = Some(error.to_string()))?;
        self.check_whole(&(0..self.geometry.total_bytes()))
            .inspect_err(|error| *failure = Some(error.to_string()))
    }

    fn hints(&self) -> Hints {
        Hints { flushes_wait: !self.in_memory, ..Hints::MEMORY }
    }
}
