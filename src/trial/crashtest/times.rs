//! The times of files. They go with the steps that set them, so a cut keeps those of the steps that it keeps.
//!
//! Two states that differ only in times which the run did not set on purpose count as one.

use std::time::SystemTime;

use rustc_hash::FxHashMap;

use super::crash::Crash;
use super::recording::{FileNumber, RunRecording};
use super::state::Fate;
use crate::fs::Metadata;

/// A file's times of access, of modification and of change.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Times(pub [SystemTime; 3]);

/// The times of one file that a step has moved.
pub struct TimeChange(FileNumber, [Option<SystemTime>; 3]);

impl From<&Metadata> for Times {
    fn from(metadata: &Metadata) -> Self {
        Self([metadata.accessed, metadata.modified, metadata.changed])
    }
}

impl Times {
    /// Becomes `new`, and returns what has changed, if anything.
    pub fn advance(&mut self, node: FileNumber, new: Self) -> Option<TimeChange> {
        let old = std::mem::replace(self, new);
        let moved = [0, 1, 2].map(|which| Some(new.0[which]).filter(|&time| time != old.0[which]));
        (old != new).then_some(TimeChange(node, moved))
    }
}

/// The times of the files whose times a crash leaves other than they were at first.
pub fn after(recording: &RunRecording, crash: &Crash) -> FxHashMap<FileNumber, Times> {
    let mut all = FxHashMap::default();
    let kept = (0..crash.cut).filter(|index| crash.losses.get(index) != Some(&Fate::Lost));
    for TimeChange(node, moved) in kept.flat_map(|index| &recording.steps[index].times) {
        let Times(times) = all.entry(*node).or_insert(recording.origin(*node).times);
        *times = [0, 1, 2].map(|which| moved[which].unwrap_or(times[which]));
    }
    all
}
