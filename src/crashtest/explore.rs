//! Chooses the crashes to check: one for each distinct state if they are few enough, and else a seeded sample.

use std::collections::BTreeMap;
use std::ops::Range;

use fastrand::Rng;
use rustc_hash::FxHashSet;

use super::recording::{Effect, RunRecording, SECTOR_BYTES};
use super::state::{CrashState, Fate};
use crate::harness::interrupt;

/// A write of more sectors than this is torn at its first, middle and last seam only, unless by a sample.
const FEW_SECTORS: u64 = 4;
/// How many steps may be played in search of all the states.
const MAX_SEARCH_WORK: usize = 300_000;
/// A sample gives up after this many draws in a row that find nothing new.
const MAX_FRUITLESS_DRAWS: usize = 300;

/// One way for the power to go.
#[derive(Clone)]
pub struct Crash {
    /// How many steps the run had made.
    pub cut: usize,
    /// How many bytes it had printed.
    pub printed: usize,
    /// The steps that are not kept whole.
    pub losses: BTreeMap<usize, Fate>,
}

impl Crash {
    /// Each step that is at risk gets the fate that `choose` gives it.
    pub fn new(
        recording: &RunRecording,
        cut: usize,
        printed: usize,
        mut choose: impl FnMut(usize) -> Fate,
    ) -> Self {
        let mut crash = Self { cut, printed, losses: BTreeMap::new() };
        let mut state = CrashState::default();
        for index in 0..cut {
            let fate = if recording.is_at_risk(index, cut) { choose(index) } else { Fate::Kept };
            crash.note(index, state.apply(recording, index, cut, fate));
        }
        crash
    }

    /// Just after the run, with nothing lost.
    pub fn harmless(recording: &RunRecording) -> Self {
        Self { cut: recording.steps.len(), printed: recording.output.len(), losses: BTreeMap::new() }
    }

    /// Before the run's first step, with this much printed.
    pub fn at_the_start(printed: usize) -> Self {
        Self { cut: 0, printed, losses: BTreeMap::new() }
    }

    fn note(&mut self, index: usize, fate: Fate) {
        self.losses.extend((fate != Fate::Kept).then_some((index, fate)));
    }

    pub fn fate(&self, index: usize) -> Fate {
        self.losses.get(&index).cloned().unwrap_or(Fate::Kept)
    }

    pub fn state(&self, recording: &RunRecording) -> CrashState {
        let mut state = CrashState::default();
        for index in 0..self.cut {
            state.apply(recording, index, self.cut, self.fate(index));
        }
        state
    }
}

/// Crashes that differ in their files or their output. The harmless one is first, and the rest are in order of time.
pub struct Selection {
    pub crashes: Vec<Crash>,
    pub is_sample: bool,
    seen: FxHashSet<(u64, usize)>,
}

impl Selection {
    pub fn of(recording: &RunRecording, limit: usize, seed: u64) -> anyhow::Result<Self> {
        let begin = |is_sample| {
            let mut selection = Self { crashes: Vec::new(), is_sample, seen: FxHashSet::default() };
            selection.add(recording, Crash::harmless(recording));
            selection
        };
        let mut selection = begin(false);
        if selection.add_all(recording, limit).is_none() {
            selection = begin(true);
            selection.add_sample(recording, limit, &mut Rng::with_seed(seed))?;
        }
        selection.crashes[1..].sort_by_key(|crash| (crash.cut, crash.printed, crash.losses.len()));
        Ok(selection)
    }

    fn add(&mut self, recording: &RunRecording, crash: Crash) -> bool {
        let is_new = self.seen.insert((crash.state(recording).fingerprint(recording), crash.printed));
        self.crashes.extend(is_new.then_some(crash));
        is_new
    }

    /// Goes through the run with every state that it can be in. `None` if there are too many.
    fn add_all(&mut self, recording: &RunRecording, limit: usize) -> Option<()> {
        let mut work_left = MAX_SEARCH_WORK.max(limit.saturating_mul(100));
        let start = || vec![(CrashState::default(), Crash::at_the_start(0))];
        let (mut frontier, mut played) = (start(), 0);
        for cut in 0..=recording.steps.len() {
            interrupt::check().ok()?;
            if cut > 0 && matches!(recording.steps[cut - 1].effect, Effect::Fsync { .. }) {
                (frontier, played) = (start(), 0);
            }
            for index in std::mem::replace(&mut played, cut)..cut {
                let fates =
                    if recording.is_at_risk(index, cut) { fates(recording, index) } else { vec![Fate::Kept] };
                work_left = work_left.checked_sub(frontier.len() * fates.len())?;
                frontier = advance(recording, &frontier, index, cut, &fates);
            }
            let outputs = recording.outputs_at(cut);
            for (state, crash) in &frontier {
                let fingerprint = state.fingerprint(recording);
                let new = outputs.iter().filter(|&&printed| self.seen.insert((fingerprint, printed)));
                self.crashes.extend(new.take(limit).map(|&printed| Crash { cut, printed, ..crash.clone() }));
                (self.crashes.len() <= limit).then_some(())?;
            }
        }
        Some(())
    }

    /// Up to half of the sample is four extreme cases: lose all unsynced names, all unsynced data, both, or nothing.
    /// They are tried first at the end of the run and around each fsync, rename and output, where bugs show most
    /// often. The rest of the sample is drawn at random.
    fn add_sample(&mut self, recording: &RunRecording, limit: usize, random: &mut Rng) -> anyhow::Result<()> {
        let mut cuts: Vec<_> = (0..=recording.steps.len()).collect();
        random.shuffle(&mut cuts);
        cuts.sort_by_key(|&cut| (cut < recording.steps.len(), !is_telling(recording, cut)));
        let extremes = cuts.iter().flat_map(|&cut| {
            [(true, true), (false, true), (true, false), (false, false)].map(|lost| (cut, lost))
        });
        for (cut, (loses_names, loses_data)) in extremes.take(limit.saturating_mul(2)) {
            interrupt::check()?;
            if self.crashes.len() >= limit.div_ceil(2) {
                break;
            }
            let is_lost = |index: usize| match recording.steps[index].effect {
                Effect::Names { .. } => loses_names,
                _ => loses_data,
            };
            let choose = |index| if is_lost(index) { Fate::Lost } else { Fate::Kept };
            self.add(recording, Crash::new(recording, cut, recording.outputs_at(cut)[0], choose));
        }
        let mut fruitless = 0;
        while self.crashes.len() < limit && fruitless < MAX_FRUITLESS_DRAWS {
            interrupt::check()?;
            fruitless = if self.add(recording, draw(recording, random)) { 0 } else { fruitless + 1 };
        }

        Ok(())
    }
}

/// Whether the run has just printed something or renamed a file, or is about to fsync.
fn is_telling(recording: &RunRecording, cut: usize) -> bool {
    let (last, next) = (cut.checked_sub(1).map(|last| &recording.steps[last]), recording.steps.get(cut));
    last.zip(next).is_some_and(|(last, next)| {
        last.printed_before < next.printed_before
            || matches!(&last.effect, Effect::Names { edits, .. } if edits.len() > 1)
            || matches!(next.effect, Effect::Fsync { .. })
    })
}

/// Each state with each fate of one more step.
fn advance(
    recording: &RunRecording,
    frontier: &[(CrashState, Crash)],
    index: usize,
    cut: usize,
    fates: &[Fate],
) -> Vec<(CrashState, Crash)> {
    let mut next = Vec::new();
    for (before, fate) in frontier.iter().flat_map(|before| fates.iter().map(move |fate| (before, fate))) {
        let (mut state, mut crash) = before.clone();
        crash.note(index, state.apply(recording, index, cut, fate.clone()));
        next.push((state, crash));
    }
    next.sort_by_key(|(_, crash)| crash.losses.len());
    let mut seen = FxHashSet::default();
    next.retain(|(state, _)| seen.insert(state.identity(recording)));
    next
}

/// The sectors that begin inside a write.
fn seams(written: &Range<u64>) -> Range<u64> {
    written.start / SECTOR_BYTES + 1..written.end.div_ceil(SECTOR_BYTES)
}

fn torn_at(seam: u64) -> [Fate; 2] {
    [Fate::Torn(0..seam * SECTOR_BYTES), Fate::Torn(seam * SECTOR_BYTES..u64::MAX)]
}

/// What can become of a step, starting with its being kept.
fn fates(recording: &RunRecording, index: usize) -> Vec<Fate> {
    let mut fates = vec![Fate::Kept, Fate::Lost];
    if let Effect::Write { written, grows, .. } = &recording.steps[index].effect {
        let Range { start, end } = seams(written);
        let chosen = if end - start < FEW_SECTORS {
            (start..end).collect()
        } else {
            vec![start, start.midpoint(end), end - 1]
        };
        fates.extend(chosen.into_iter().flat_map(torn_at).chain(grows.then_some(Fate::SizeOnly)));
    }
    fates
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
        Effect::Write { written, .. } if !seams(written).is_empty() && random.bool() => {
            torn_at(random.u64(seams(written)))[random.usize(..2)].clone()
        }
        Effect::Write { grows: true, .. } if random.u8(..3) == 0 => Fate::SizeOnly,
        _ => Fate::Lost,
    }
}
