//! Checks and repairs an unmounted disk. It shares no allocator or lookup code with the file system, so a bug
//! there cannot hide itself from the check.
//!
//! - [`read`] parses blocks that may be damaged.
//! - [`scan`] cross-checks everything on the disk, and writes nothing.
//! - [`problem`] is the table of problem kinds and their remedies.
//! - [`mod@repair`] applies the remedies.
//!
//! Damage is reported as a [`Problem`], not as an error. A repair announces each file that it may change.

mod block_set;
mod problem;
pub mod read;
mod scan;
mod repair;
#[cfg(test)]
mod tests;

pub use block_set::blocks_in;
pub use problem::{Problem, Remedy, Subject};
pub use repair::repair;
pub use scan::{NameCache, Scan};

use crate::disk::Disk;
use crate::fs::error::Result;
use read::RawVolume;

/// A progress callback. It is given the name of a pass, the steps done and the total.
pub type OnProgress<'a> = &'a dyn Fn(&'static str, u64, u64);

/// How much of a disk is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Metadata,
    /// File data is read too, to find its bad sectors and check its sums. A repair also tries the writes of the next replay.
    Data,
}

/// The state of a file system.
pub struct Report {
    pub problems: Vec<Problem>,
    /// Committed records that the next mount will replay. They are not damage.
    pub journal_records: usize,
    pub inodes: u64,
    pub used_blocks: u64,
    pub file_blocks: u64,
    /// Blocks of data that lack a checksum on a disk that has them, as far as data was read. They are not damage.
    pub unsummed_blocks: u64,
}

/// Lists the problems in a disk's metadata, as it would be after journal replay. Nothing is written.
///
/// An error means that the disk has no usable superblock, or has stopped answering.
pub fn check(disk: &dyn Disk) -> Result<Vec<Problem>> {
    Ok(report(disk, Depth::Metadata, &|_, _, _| {})?.problems)
}

/// Like [`check`], with progress and totals.
pub fn report(disk: &dyn Disk, depth: Depth, progress: OnProgress) -> Result<Report> {
    Ok(Scan::run_to(depth, &open(disk, progress)?, progress)?.into_report())
}

/// Opens a disk to read it as a mount would see it.
///
/// If the journal's header is lost, nothing says whether the records are current, and replaying stale records
/// would undo newer work. So the disk is scanned with and without them, and the view with fewer problems
/// wins.
pub fn open<'a>(disk: &'a dyn Disk, progress: OnProgress) -> Result<RawVolume<'a>> {
    let mut volume = RawVolume::open(disk)?;
    if volume.journal.header.is_none() && !volume.journal.blocks.is_empty() {
        let with_replay = Scan::run(&volume, progress)?.problems.len();
        let replay = volume.journal.take_records();
        let without_replay = Scan::run(&volume, progress)?.problems.len();
        if with_replay < without_replay || (with_replay == without_replay && replay.damaged.is_empty()) {
            volume.journal = replay;
        }
    }
    Ok(volume)
}
