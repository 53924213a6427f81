//! Cuts the power a second time, while the program recovers from the first.
//!
//! The recovery is recorded on each state that has passed the check, and its cuts are chosen as the run's are. All of
//! them share one budget of states, in which like cuts of like recoveries take turns.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::Result;
use fastrand::Rng;
use rustc_hash::FxHashSet;

use super::crash::Crash;
use super::explore::Selection;
use super::recorded::Recorded;
use super::recorder::MAX_KEPT_BYTES;
use super::state::Fate;
use super::tap::TapOptions;
use crate::trial::rig::hold::Hold;
use crate::trial::rig::job::Act;
use crate::trial::rig::memory::TrialDisk;
use crate::trial::rig::sample::in_turns;

/// A recovery that takes the same steps as an earlier one is given this share of the states to choose from.
const REPEAT_SHARE: usize = 8;
/// Recoveries are recorded until this share of the trial's time has passed.
const TIME_SHARE: f64 = 0.7;

#[derive(Default)]
pub struct SecondCuts<'a> {
    /// Those that changed files.
    pub recoveries: Vec<Recorded<'a>>,
    /// In the order in which to try them, each with the place of its recovery.
    pub chosen: Vec<(usize, Crash)>,
    /// How many there were to choose from.
    pub total: usize,
    /// Whether those were all the cuts of every recovery.
    pub is_exhaustive: bool,
    /// On how many states no recovery was recorded, for lack of time or memory.
    pub unrecorded: usize,
}

impl<'a> SecondCuts<'a> {
    pub fn choose(run: &'a Recorded<'a>, first_cuts: &[&Crash], hold: &Arc<Hold>) -> Result<Self> {
        let (plan, pace) = (run.sandbox.plan, &run.sandbox.pace);
        let mut cuts = Self { is_exhaustive: true, unrecorded: first_cuts.len(), ..Self::default() };
        let (mut cases, mut known, mut kept_bytes) = (Vec::new(), FxHashSet::default(), 0);
        for first in first_cuts {
            if pace.has_used(TIME_SHARE) || kept_bytes > MAX_KEPT_BYTES {
                break;
            }
            let Some(recorded) = pace.unless_over(record(run, first, hold))? else { break };
            let Some((recovery, bytes)) = recorded else {
                cuts.unrecorded -= 1;
                continue;
            };
            let is_new = known.insert(Vec::from_iter(recovery.words.iter().map(|words| words.shape)));
            let limit = if is_new { plan.max_states } else { (plan.max_states / REPEAT_SHARE).max(2) };
            let Some((crashes, coverage)) = pace.unless_over(Selection::choose(&recovery, limit))? else {
                break;
            };
            cuts.is_exhaustive &= coverage.exhaustive;
            // With nothing of the recovery kept, the state is the first cut's.
            let keeps_any = |crash: &Crash| (0..crash.cut).any(|index| crash.fate(index) != Fate::Lost);
            let changing = crashes.into_iter().filter(keeps_any).enumerate();
            let place = cuts.recoveries.len();
            cases.extend(changing.map(|(rank, crash)| (pattern(&recovery, &crash), (rank, place, crash))));
            cuts.recoveries.push(recovery);
            (cuts.unrecorded, kept_bytes) = (cuts.unrecorded - 1, kept_bytes + bytes);
        }
        cuts.total = cases.len();
        let ordered = in_turns(cases, |&(rank, ..)| rank, &mut Rng::with_seed(plan.seed)).into_iter();
        cuts.chosen = ordered.take(plan.max_states).map(|(_, (_, place, crash))| (place, crash)).collect();
        cuts.is_exhaustive &= cuts.unrecorded == 0 && cuts.chosen.len() == cuts.total;
        Ok(cuts)
    }
}

/// The recovery from one crash and the memory that it takes, unless it changes nothing.
fn record<'a>(
    run: &'a Recorded<'a>,
    first: &Crash,
    hold: &Arc<Hold>,
) -> Result<Option<(Recorded<'a>, usize)>> {
    let (sandbox, before) = (run.sandbox, run.aftermath(first)?.disk.close()?);
    let (live, own_bytes) =
        (TrialDisk::copy_of(&before)?, before.stored_bytes() - sandbox.disk.stored_bytes());
    let options = TapOptions { act: Act::Recovery, ..super::tap_options(sandbox.plan, run.rules, hold) };
    let (mut recovery, end) = Recorded::new(&sandbox.alone()?, before, &live, run.rules, options)?;
    recovery.first = Some((run, first.clone()));
    let bytes = own_bytes as usize + recovery.recording.kept_bytes;
    end.has_changed_files.then(|| Ok((recovery.narrated()?, bytes))).transpose()
}

/// Equal for cuts that come after like steps, and do like harm.
fn pattern(recovery: &Recorded, crash: &Crash) -> impl std::hash::Hash + Eq + use<> {
    let shape = |index: usize| recovery.words[index].shape;
    let harm = crash.losses.iter().map(|(&index, fate)| (shape(index), *fate == Fate::Lost));
    (shape(crash.cut - 1), BTreeSet::from_iter(harm))
}
