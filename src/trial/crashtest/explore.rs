//! Chooses the crashes to check: one for each distinct state if they are few enough, and else a seeded sample.

use anyhow::Result;
use fastrand::Rng;
use rustc_hash::FxHashSet;

use super::crash::Crash;
use super::recorded::Recorded;
use super::recording::{Effect, RunRecording};
use super::state::{CrashState, Fate};
use super::systematic::{KINDS, planned_cuts};
use super::tears::edge_tears;
use super::{CrashPromises, CrashRules, ext4};
use crate::trial::rig::pace::Pace;
use crate::trial::rig::report::{Coverage, Covered};

/// Once every pattern has had a turn, one state in this many is left for random draws.
const RANDOM_SHARE: usize = 8;
/// How many planned cases may be played for each state of the sample. Many lead to the same state.
const CASES_PER_STATE: usize = 20;
/// How many steps may be played in search of all the states.
const MAX_SEARCH_WORK: usize = 300_000;
/// A sample gives up after this many draws in a row that find nothing new.
const MAX_FRUITLESS_DRAWS: usize = 300;

/// Crashes that differ in their files or their output.
pub struct Selection {
    crashes: Vec<Crash>,
    rules: CrashRules,
    seen: FxHashSet<(u64, usize)>,
}

impl Selection {
    /// The harmless crash is first. Of the rest, any first part is a fair sample, since time may run out.
    pub fn choose(recorded: &Recorded, limit: usize) -> Result<(Vec<Crash>, Coverage)> {
        let Recorded { ref recording, rules, sandbox, .. } = *recorded;
        let begin = || {
            let mut selection = Self { crashes: Vec::new(), rules, seen: FxHashSet::default() };
            selection.add(recording, Crash::harmless(recording));
            selection
        };
        let (mut selection, seed) = (begin(), sandbox.plan.seed);
        let exhaustive = selection.add_all(recording, limit, &sandbox.pace).is_some();
        let mut coverage = Coverage { exhaustive, seed, ..Coverage::default() };
        if exhaustive {
            Rng::with_seed(seed).shuffle(&mut selection.crashes[1..]);
        } else {
            selection = begin();
            coverage.covered = selection.add_sample(recorded, limit)?;
            let unfinished = coverage.covered.iter().filter(|it| it.checked < it.total);
            coverage
                .not_covered
                .extend(unfinished.map(|it| format!("{} {}", it.total - it.checked, it.kind)));
            coverage
                .not_covered
                .push("other tears and combinations of losses, beyond the random draws".into());
        }
        coverage.states = selection.crashes.len();
        Ok((selection.crashes, coverage))
    }

    fn add(&mut self, recording: &RunRecording, crash: Crash) -> bool {
        let crash = self.rules.conform(recording, crash);
        let is_new = self.seen.insert((crash.state(recording).fingerprint(recording), crash.printed));
        self.crashes.extend(is_new.then_some(crash));
        is_new
    }

    /// Goes through the run with every state that it can be in. `None` if there are too many.
    fn add_all(&mut self, recording: &RunRecording, limit: usize, pace: &Pace) -> Option<()> {
        let mut work_left = MAX_SEARCH_WORK.max(limit.saturating_mul(100));
        let start = || vec![(CrashState::default(), Crash::at_the_start(0))];
        let (mut frontier, mut played) = (start(), 0);
        for cut in 0..=recording.steps.len() {
            pace.check().ok()?;
            if cut > 0 && recording.steps[cut - 1].effect.is_sync() {
                (frontier, played) = (start(), 0);
            }
            for index in std::mem::replace(&mut played, cut)..cut {
                let fates = if recording.is_at_risk(index, cut) {
                    fates(recording, index)?
                } else {
                    vec![Fate::Kept]
                };
                work_left = work_left.checked_sub(frontier.len() * fates.len())?;
                frontier = advance(recording, &frontier, index, cut, &fates, self.rules);
            }
            let outputs = recording.outputs_at(cut);
            for (state, crash) in &frontier {
                let crash = self.rules.conform(recording, Crash { cut, ..crash.clone() });
                let fingerprint = match self.rules.model {
                    CrashPromises::Posix => state.fingerprint(recording),
                    CrashPromises::Ext4 => {
                        work_left = work_left.checked_sub(cut / 4)?;
                        crash.state(recording).fingerprint(recording)
                    }
                };
                let new = outputs.iter().filter(|&&printed| self.seen.insert((fingerprint, printed)));
                self.crashes.extend(new.take(limit).map(|&printed| Crash { printed, ..crash.clone() }));
                (self.crashes.len() <= limit).then_some(())?;
            }
        }
        Some(())
    }

    /// The planned cases, pattern by pattern, and then random ones. Returns how many of each kind were reached.
    fn add_sample(
        &mut self,
        Recorded { recording, words, sandbox, .. }: &Recorded,
        limit: usize,
    ) -> Result<Vec<Covered>> {
        let mut random = Rng::with_seed(sandbox.plan.seed);
        let mut covered = KINDS.map(|kind| Covered { kind, checked: 0, total: 0 });
        for (played, (round, case)) in planned_cuts(recording, words, &mut random).into_iter().enumerate() {
            sandbox.pace.check()?;
            covered[case.kind()].total += 1;
            let budget = if round == 0 { limit } else { limit - limit / RANDOM_SHARE };
            if self.crashes.len() < budget && played < limit * CASES_PER_STATE {
                self.add(recording, case.crash(recording));
                covered[case.kind()].checked += 1;
            }
        }
        let (planned, mut fruitless) = (self.crashes.len(), 0);
        while self.crashes.len() < limit && fruitless < MAX_FRUITLESS_DRAWS {
            sandbox.pace.check()?;
            fruitless = if self.add(recording, draw(recording, &mut random)) { 0 } else { fruitless + 1 };
        }
        let drawn = self.crashes.len() - planned;
        Ok(covered
            .into_iter()
            .chain([Covered { kind: "random draws", checked: drawn, total: drawn }])
            .collect())
    }
}

/// Each state with each fate of one more step.
fn advance(
    recording: &RunRecording,
    frontier: &[(CrashState, Crash)],
    index: usize,
    cut: usize,
    fates: &[Fate],
    rules: CrashRules,
) -> Vec<(CrashState, Crash)> {
    let mut next = Vec::new();
    for (before, fate) in frontier.iter().flat_map(|before| fates.iter().map(move |fate| (before, fate))) {
        let (mut state, mut crash) = before.clone();
        crash.note(index, state.apply(recording, index, cut, fate.clone()));
        next.push((state, crash));
    }
    next.sort_by_key(|(_, crash)| crash.losses.len());
    let mut seen = FxHashSet::default();
    // On ext4, the rest of the run can also tell where the journal ended.
    let journal_end =
        |crash: &Crash| (rules.model == CrashPromises::Ext4).then(|| ext4::journal_end(recording, crash, 0));
    next.retain(|(state, crash)| seen.insert((state.identity(recording), journal_end(crash))));
    next
}

/// What can become of a step, unless that is too much to list.
fn fates(recording: &RunRecording, index: usize) -> Option<Vec<Fate>> {
    match &recording.steps[index].effect {
        Effect::Write { span, .. } => span.all_fates(),
        effect => Some([vec![Fate::Kept, Fate::Lost], edge_tears(&effect.zeroed_edges())].concat()),
    }
}

/// A crash that harms one step, all of one file's, or each with some chance.
fn draw(recording: &RunRecording, random: &mut Rng) -> Crash {
    let cut = random.usize(..=recording.steps.len());
    let outputs = recording.outputs_at(cut);
    let printed = outputs[if random.bool() { 0 } else { random.usize(..outputs.len()) }];
    let at_risk: Vec<_> = (0..cut).filter(|&index| recording.is_at_risk(index, cut)).collect();
    let (victim, style, chance) = (random.choice(at_risk), random.u8(..3), random.f64());
    let owner = |index: usize| recording.steps[index].effect.owner();
    Crash::new(recording, cut, printed, |index| match style {
        0 if Some(index) == victim => harm(recording, index, random),
        1 if victim.is_some_and(|victim| owner(victim) == owner(index)) => Fate::Lost,
        2 if random.f64() < chance => harm(recording, index, random),
        _ => Fate::Kept,
    })
}

fn harm(recording: &RunRecording, index: usize, random: &mut Rng) -> Fate {
    match &recording.steps[index].effect {
        Effect::Write { span, .. } if random.u8(..3) > 0 => span.random_tear(random),
        effect => {
            let tears = edge_tears(&effect.zeroed_edges());
            random.choice(tears).filter(|_| random.bool()).unwrap_or(Fate::Lost)
        }
    }
}
