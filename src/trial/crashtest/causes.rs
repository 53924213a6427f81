//! Sorts failing states by their cause, so that each is reported once.
//!
//! A failure is simplified until only the losses that it needs are left. Its cause is the shapes of those steps: the
//! same call on a like file by the same program. A failure that loses all that a known cause does is put down to it.
//! All checks that had to be stopped are one cause, since each try at simplifying one would cost its time limit.

use std::collections::BTreeSet;

use anyhow::Result;

use super::crash::Crash;
use super::recorded::{FailedCheck, Recorded};
use super::recording::Effect;
use super::state::Fate;
use super::{CrashPromises, ext4};
use crate::trial::harness::shrink::{ShrinkLimit, shrink};

/// How many more checks may be spent on making failures simpler: on each, and on all.
const MAX_CHECKS_EACH: usize = 40;
const MAX_CHECKS: usize = 200;
const MAX_CAUSES: usize = 50;
/// Once the trial has been stopped, failures cannot be simplified, and the user is waiting.
const MAX_CAUSES_WHEN_STOPPED: usize = 3;
/// An attempt that leads to the same state costs no check, but takes time in a long run.
const SHRINK_LIMIT: ShrinkLimit = ShrinkLimit::Attempts(1000);
/// How many of a cause's states are tried in the form that ext4 could leave.
const MAX_EXT4_CHECKS: usize = 4;

pub struct Cause<'a> {
    /// The run or the recovery of the smallest failure.
    pub recorded: &'a Recorded<'a>,
    pub smallest: FailedCheck,
    pub states: usize,
    /// Those of its failing states that are crashes of `recorded`.
    crashes: Vec<Crash>,
    /// `None` for a check that had to be stopped.
    shapes: Option<BTreeSet<u64>>,
}

impl Cause<'_> {
    fn explains(&self, recorded: &Recorded, crash: &Crash, shapes: &Option<BTreeSet<u64>>) -> bool {
        match (&self.shapes, shapes) {
            (Some(own), Some(other)) if own.is_empty() => {
                let is_then = |it: &Crash| (it.cut, it.printed) == (crash.cut, crash.printed);
                other.is_empty() || std::ptr::eq(self.recorded, recorded) && self.crashes.iter().any(is_then)
            }
            (Some(own), Some(other)) => own.is_subset(other),
            (own, other) => own == other,
        }
    }

    fn add(&mut self, recorded: &Recorded, crash: Crash) {
        self.states += 1;
        self.crashes.extend(std::ptr::eq(self.recorded, recorded).then_some(crash));
    }

    /// Whether the check fails in a state with this cause that ext4 can leave, unless there was no time to find out.
    pub fn shows_on_ext4(&self) -> Result<Option<bool>> {
        let (recorded, mut nearby) = (self.recorded, Vec::new());
        let is_possible =
            |(run, crash): &(&Recorded, Crash)| ext4::conform(&run.recording, crash).losses == crash.losses;
        if !recorded.first.as_ref().is_none_or(is_possible) {
            return Ok(Some(false));
        }
        // A state that loses more than this cause may fail for the sake of another.
        let shapes = recorded.shapes(&self.smallest.crash);
        let plain = self.crashes.iter().filter(|crash| recorded.shapes(crash) == shapes);
        for crash in [&self.smallest.crash].into_iter().chain(plain) {
            let near = ext4::conform(&recorded.recording, crash);
            if near.losses == crash.losses {
                return Ok(Some(true));
            }
            let lost = BTreeSet::from_iter(near.losses.keys().map(|&index| recorded.words[index].shape));
            nearby.extend(shapes.is_subset(&lost).then_some(near));
        }
        recorded.fails_in_any(nearby.into_iter().take(MAX_EXT4_CHECKS))
    }
}

/// The causes, smallest first. Failures that are left when a limit is reached are in none.
pub fn causes<'a>(mut failures: Vec<(&'a Recorded<'a>, FailedCheck)>) -> Result<Vec<Cause<'a>>> {
    let size = |recorded: &Recorded, crash: &Crash| {
        let first = recorded.first.as_ref().map(|(_, crash)| (crash.losses.len(), crash.cut));
        let tears = crash.losses.values().filter(|&fate| *fate != Fate::Lost).count();
        (recorded.blamed(crash).len(), first, crash.cut, crash.losses.len(), crash.printed, tears)
    };
    failures.sort_by_cached_key(|(recorded, failure)| size(recorded, &failure.crash));
    let (mut causes, mut checks_left) = (Vec::<Cause>::new(), MAX_CHECKS);
    for (recorded, failure) in failures {
        let shapes_of = |it: &FailedCheck| (!it.checked.was_stopped()).then(|| recorded.shapes(&it.crash));
        let (crash, shapes) = (failure.crash.clone(), shapes_of(&failure));
        let max_causes = if recorded.sandbox.pace.is_over() { MAX_CAUSES_WHEN_STOPPED } else { MAX_CAUSES };
        if let Some(cause) = causes.iter_mut().find(|cause| cause.explains(recorded, &crash, &shapes)) {
            cause.add(recorded, crash);
        } else if shapes.is_none() || checks_left > 0 && causes.len() < max_causes {
            let smallest = recorded.simplify(failure, &mut checks_left)?;
            let shapes = shapes_of(&smallest);
            match causes.iter_mut().find(|cause| cause.shapes == shapes) {
                Some(cause) => cause.add(recorded, crash),
                None => causes.push(Cause { recorded, smallest, states: 1, crashes: vec![crash], shapes }),
            }
        }
    }
    causes.sort_by_cached_key(|cause| size(cause.recorded, &cause.smallest.crash));
    Ok(causes)
}

impl Recorded<'_> {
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
        if failure.checked.was_stopped() {
            return Ok(failure);
        }
        let (losses, mut checks) = (Vec::from_iter(failure.crash.losses.keys().copied()), 0..MAX_CHECKS_EACH);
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
            let milder = self.failure_of(&milder)?.filter(|milder| !milder.checked.was_stopped());
            Ok(milder.map(|milder| failure = milder).is_some())
        };
        let outcome = match still_fails(&[]) {
            Ok(false) => shrink(losses, SHRINK_LIMIT, still_fails).map(drop),
            outcome => outcome.map(drop),
        };
        self.sandbox.pace.unless_over(outcome)?;
        Ok(failure)
    }
}
