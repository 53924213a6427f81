//! The bytes whose last write the server refused. Reading them fails, because they hold old contents.

use std::ops::Range;

use parking_lot::Mutex;
use rangemap::{RangeMap, RangeSet};

use super::link::LinkError;

/// Each range comes with its refusal. No range that is passed in may be empty.
#[derive(Default)]
pub struct RefusedWrites(Mutex<RangeMap<u64, LinkError>>);

impl RefusedWrites {
    pub fn insert(&self, bytes: Range<u64>, refusal: LinkError) {
        self.0.lock().insert(bytes, refusal);
    }

    /// Forgets the refusals of `bytes`, which are being written again.
    pub fn remove(&self, bytes: Range<u64>) {
        self.0.lock().remove(bytes);
    }

    /// Carries the refusals of a lost link over to its successor.
    pub fn inherit(&self, earlier: &Self) {
        self.0.lock().clone_from(&earlier.0.lock());
    }

    /// Fails if any of `bytes` was refused.
    pub fn check(&self, bytes: &Range<u64>) -> Result<(), LinkError> {
        self.0.lock().overlapping(bytes).next().map_or(Ok(()), |(_, refusal)| Err(refusal.clone()))
    }

    /// Fails if anything outside `excused` was refused.
    pub fn check_all_but(&self, excused: &RangeSet<u64>) -> Result<(), LinkError> {
        let refusals = self.0.lock();
        let unexcused = refusals.iter().find(|(bytes, _)| excused.gaps(bytes).next().is_some());
        unexcused.map_or(Ok(()), |(_, refusal)| Err(refusal.clone()))
    }
}
