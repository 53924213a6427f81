//! The [`Disk`] trait and the simulated drive. Nothing here knows about files.
//!
//! What a file system may assume of any disk:
//! - one sector is written whole or not at all;
//! - a read sees every write that returned before it began;
//! - a flush makes every write that returned before it durable;
//! - until then any of them may be lost, reordered, or torn between sectors.
//!
//! The drive is made of layers, each a [`Disk`] around another. A request goes through [`Drive`],
//! [`Faults`] and [`PowerSwitch`] to a medium: an [`Image`], a [`MemoryDisk`] or a network.

mod geometry;
mod tag;
mod hints;
mod memory;
mod image;
mod platter;
mod mechanics;
mod scheduler;
mod arm;
mod counters;
pub mod trace;
mod drive;
mod fault;
mod power;
pub mod remote;
#[cfg(test)]
mod test_disk;
#[cfg(test)]
mod tests;

use std::io;

pub use counters::{Counters, Totals};
pub use drive::{Drive, DriveListener, Served};
pub use fault::{Fault, FaultKind, FaultStatus, Faults, Place, When};
pub use geometry::{Geometry, Sector};
pub use hints::Hints;
pub use image::Image;
pub use mechanics::{Clock, Mechanics, Timing};
pub use memory::MemoryDisk;
pub use power::PowerSwitch;
pub use scheduler::{Queue, Scheduler};
pub use tag::{Content, Tag};
#[cfg(test)]
pub use test_disk::{Defect, Quirk, Recorded, TestDisk};
pub use trace::Trace;

/// The three things that a disk can be asked to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Operation {
    Read,
    Write,
    Flush,
}

/// The answer to [`Disk::before_logging`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Logging {
    Proceed,
    /// A flush is going to lie about this file. A record has one checksum, so a drive cannot lose one file's
    /// part of it and keep the rest: the blocks have to be written in place.
    Declined,
}

/// Numbered sectors that any number of threads read and write. Lengths are whole sectors.
pub trait Disk: Send + Sync {
    /// The disk's shape, which never changes.
    fn geometry(&self) -> Geometry;

    /// Fills `buffer` from consecutive sectors.
    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()>;

    /// Stores `bytes` in consecutive sectors. A server may refuse the write after this has returned. For
    /// [`Content::Data`], only [`Disk::confirm`] reports that. For all else the next flush does.
    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()>;

    /// Waits for the outcome of a write of file data. It is reported apart from the flush, so that a bad
    /// sector costs the file that lies on it and no other.
    fn confirm(&self, _first: Sector, _length_bytes: usize) -> io::Result<()> {
        Ok(())
    }

    /// Shows the disk one file's blocks, each with its final sector, as they enter the journal. A journal
    /// record mixes many files, so this is where a fault that is aimed at one of them can strike it alone.
    fn before_logging(&self, _blocks: &mut [(Sector, &mut [u8])], _tag: Tag) -> io::Result<Logging> {
        Ok(Logging::Proceed)
    }

    /// Whether a fault is to spoil file data above the file system's checksums. It strikes in [`Disk::before_logging`].
    fn forges_writes(&self) -> bool {
        false
    }

    /// Whether such a fault has spoilt a read of any of these sectors, which is then to reach the program.
    fn has_forged_read(&self, _first: Sector, _length_bytes: usize) -> bool {
        false
    }

    /// Says that some sectors hold nothing of value, so that the disk may give their space back. It counts as a
    /// write of unknown bytes, which a later write replaces. A disk that cannot discard gives `Unsupported`.
    fn discard(&self, _first: Sector, _length_bytes: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    /// Makes every earlier write durable.
    fn flush(&self) -> io::Result<()>;

    /// What requests cost at present. A layer starts from the hints of the disk inside it.
    fn hints(&self) -> Hints;

    /// Reports a read that a cache answered, so that a trace holds every reference. Only [`Drive`] uses it.
    fn note_cache_hit(&self, _first: Sector, _length_bytes: usize, _tag: Tag) {}
}
