//! Checking and repair. It shares no allocator or lookup code with the file system that it checks.
//!
//! - [`read`] gets what it can from bytes that may be damaged.
//! - [`survey`] compares all that is on the disk, and changes nothing.
//! - [`problem`] is the table of what can be wrong, and what to do about it.
//! - [`mod@repair`] does it.

mod block_set;
mod problem;
pub mod read;
mod survey;
mod repair;
#[cfg(test)]
mod tests;

pub use problem::{Problem, Remedy, Subject};
pub use repair::repair;
pub use survey::{Names, Survey};

use crate::disk::Disk;
use crate::error::Result;
use read::Volume;

/// Hears how many steps of some work are done, and how many there are.
pub type Progress<'a> = &'a dyn Fn(&'static str, u64, u64);

/// How much of a disk is tried.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Depth {
    Metadata,
    /// File data is read too, to find its bad sectors. A repair also tries the writes of the next replay.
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
}

/// All that is wrong with a disk's metadata, as it would be once its journal is replayed. Nothing is written.
///
/// An error means that there was nothing to check, or that the disk stopped answering.
pub fn check(disk: &dyn Disk) -> Result<Vec<Problem>> {
    Ok(report(disk, Depth::Metadata, &|_, _, _| {})?.problems)
}

/// Like [`check`], with progress and totals.
pub fn report(disk: &dyn Disk, depth: Depth, progress: Progress) -> Result<Report> {
    Ok(Survey::take_to(depth, &open(disk, progress)?, progress)?.into_report())
}

/// Opens a disk to read it as a mount would see it.
///
/// Without the journal's header nothing says whether its records still count, and replaying void ones would
/// undo newer work. So both ways are tried.
pub fn open<'a>(disk: &'a dyn Disk, progress: Progress) -> Result<Volume<'a>> {
    let mut volume = Volume::open(disk)?;
    if volume.journal.header.is_none() && !volume.journal.blocks.is_empty() {
        let with_replay = Survey::take(&volume, progress)?.problems.len();
        let replay = volume.journal.take_records();
        let without_replay = Survey::take(&volume, progress)?.problems.len();
        if with_replay < without_replay || (with_replay == without_replay && replay.damaged.is_empty()) {
            volume.journal = replay;
        }
    }
    Ok(volume)
}
