//! Sorts failing states by their cause, so that each is reported once.
//!
//! A failure is simplified until only the losses that it needs are left. Its cause is the shapes of those steps: the
//! same call on a like file by the same program. A failure that loses all that a known cause does is put down to it.

use std::collections::BTreeSet;

use anyhow::Result;

use super::crash::Crash;
use super::recording::Effect;
use super::state::Fate;
use super::{CrashPromises, CrashTrial, FailedCheck, ext4};
use crate::trial::harness::shrink::{ShrinkLimit, shrink};

/// How many more checks may be spent on making failures simpler: on each, and on all.
const MAX_CHECKS_EACH: usize = 40;
const MAX_CHECKS: usize = 200;
const MAX_CAUSES: usize = 50;
/// An attempt that leads to the same state costs no check, but takes time in a long run.
const SHRINK_LIMIT: ShrinkLimit = ShrinkLimit::Attempts(1000);
/// How many of a cause's states are tried in the form that ext4 could leave.
const MAX_EXT4_CHECKS: usize = 4;

pub struct Cause {
    pub smallest: FailedCheck,
    /// All its failing states.
    pub crashes: Vec<Crash>,
    shapes: BTreeSet<u64>,
}

impl CrashTrial<'_> {
    /// The causes, smallest first. Failures that are left when a limit is reached are in none.
    pub(super) fn causes(&self, mut failures: Vec<FailedCheck>) -> Result<Vec<Cause>> {
        let size = |crash: &Crash| (self.blamed(crash).len(), crash.cut, crash.losses.len(), crash.printed);
        failures.sort_by_cached_key(|failure| size(&failure.crash));
        let (mut causes, mut checks_left) = (Vec::<Cause>::new(), MAX_CHECKS);
        for failure in failures {
            let (crash, shapes) = (failure.crash.clone(), self.shapes(&failure.crash));
            let explains = |cause: &&mut Cause| match cause.shapes.is_empty() {
                true => {
                    shapes.is_empty()
                        || cause.crashes.iter().any(|it| (it.cut, it.printed) == (crash.cut, crash.printed))
                }
                false => cause.shapes.is_subset(&shapes),
            };
            if let Some(cause) = causes.iter_mut().find(explains) {
                cause.crashes.push(crash);
            } else if checks_left > 0 && causes.len() < MAX_CAUSES {
                let smallest = self.simplify(failure, &mut checks_left)?;
                let shapes = self.shapes(&smallest.crash);
                match causes.iter_mut().find(|cause| cause.shapes == shapes) {
                    Some(cause) => cause.crashes.push(crash),
                    None => causes.push(Cause { smallest, crashes: vec![crash], shapes }),
                }
            }
        }
        causes.sort_by_cached_key(|cause| size(&cause.smallest.crash));
        Ok(causes)
    }

    /// The lost steps, without those that only follow from the loss of another.
    pub(super) fn blamed(&self, crash: &Crash) -> Vec<usize> {
        let last = match self.rules.model {
            CrashPromises::Posix => crash.cut,
            CrashPromises::Ext4 => ext4::journal_end(&self.recording, crash, 0),
        };
        let follows = |index: usize| {
            let Effect::Names { edits } = &self.recording.steps[index].effect else { return false };
            edits
                .iter()
                .flat_map(|edit| &edit.needs)
                .any(|need| need.step != index && crash.losses.contains_key(&need.step))
        };
        crash.losses.range(..=last).map(|(&index, _)| index).filter(|&index| !follows(index)).collect()
    }

    fn shapes(&self, crash: &Crash) -> BTreeSet<u64> {
        self.blamed(crash).into_iter().map(|index| self.words[index].shape).collect()
    }

    /// Takes back the losses without which the check still fails, so that those left are to blame.
    fn simplify(&self, mut failure: FailedCheck, checks_left: &mut usize) -> Result<FailedCheck> {
        let losses = Vec::from_iter(failure.crash.losses.keys().copied());
        // A check that hangs would cost its whole time limit at each attempt.
        let mut checks = 0..if failure.checked.ending.status().is_some() { MAX_CHECKS_EACH } else { 0 };
        let mut still_fails = |lost: &[usize]| {
            let crash = &failure.crash;
            let fate =
                |index| if lost.binary_search(&index).is_ok() { crash.fate(index) } else { Fate::Kept };
            let milder = self
                .rules
                .conform(&self.recording, Crash::new(&self.recording, crash.cut, crash.printed, fate));
            // A step stays lost while one that it builds on is.
            if milder.losses == crash.losses || checks.next().is_none() {
                return Ok(false);
            }
            *checks_left = checks_left.saturating_sub(1);
            Ok(self.failure_of(&milder)?.map(|milder| failure = milder).is_some())
        };
        if !still_fails(&[])? {
            shrink(losses, SHRINK_LIMIT, still_fails)?;
        }
        Ok(failure)
    }

    /// Whether the check fails in a state with this cause that ext4 can leave.
    pub(super) fn shows_on_ext4(&self, cause: &Cause) -> Result<bool> {
        let mut nearby = Vec::new();
        // A state that loses more than this cause may fail for the sake of another.
        let plain = cause.crashes.iter().filter(|crash| self.shapes(crash) == cause.shapes);
        for crash in [&cause.smallest.crash].into_iter().chain(plain) {
            let near = ext4::conform(&self.recording, crash);
            if near.losses == crash.losses {
                return Ok(true);
            }
            let lost = BTreeSet::from_iter(near.losses.keys().map(|&index| self.words[index].shape));
            nearby.extend(cause.shapes.is_subset(&lost).then_some(near));
        }
        for near in nearby.iter().take(MAX_EXT4_CHECKS) {
            if self.failure_of(near)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
