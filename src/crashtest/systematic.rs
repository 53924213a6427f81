//! The cases that a sample tries before it draws any at random.
//!
//! A *window* is the part of the run between two sync points. At its end the most is at risk, so that is where each of
//! its steps is lost alone, kept alone and torn. A step that the window's sync leaves at risk is also lost in the next
//! few windows, and at the last moment at which it can be.

use fastrand::Rng;

use super::crash::Crash;
use super::paths::StepWords;
use super::recording::{Effect, RunRecording};
use super::state::Fate;
use super::tears::Tear;
use crate::trial::sample::in_turns;

const LATER_WINDOWS: usize = 4;

/// What the coverage counts, in the order in which a round tries them.
pub const KINDS: [&str; 5] = [
    "steps lost alone",
    "losses of all names or all data",
    "tears",
    "steps kept alone",
    "cuts that lose nothing",
];

#[derive(Clone)]
enum Mishap {
    LostAlone(usize),
    AllLost { names: bool, data: bool },
    Torn(usize, Tear),
    KeptAlone(usize),
    NothingLost,
}

pub struct PlannedCut {
    cut: usize,
    mishap: Mishap,
}

impl PlannedCut {
    /// Its place in [`KINDS`].
    pub fn kind(&self) -> usize {
        match self.mishap {
            Mishap::LostAlone(_) => 0,
            Mishap::AllLost { .. } => 1,
            Mishap::Torn(..) => 2,
            Mishap::KeptAlone(_) => 3,
            Mishap::NothingLost => 4,
        }
    }

    /// With the longest output, which promises the most.
    pub fn crash(&self, recording: &RunRecording) -> Crash {
        let lost_if = |is_lost| if is_lost { Fate::Lost } else { Fate::Kept };
        let foundation =
            if let Mishap::KeptAlone(step) = self.mishap { recording.foundation(step) } else { [].into() };
        Crash::new(recording, self.cut, recording.outputs_at(self.cut)[0], |index| {
            match (&self.mishap, &recording.steps[index].effect) {
                (&Mishap::LostAlone(step), _) => lost_if(index == step),
                (Mishap::KeptAlone(_), _) => lost_if(!foundation.contains(&index)),
                (&Mishap::AllLost { names, .. }, Effect::Names { .. }) => lost_if(names),
                (&Mishap::AllLost { data, .. }, _) => lost_if(data),
                (Mishap::Torn(step, tear), Effect::Write { span, .. }) if index == *step => {
                    span.fate_of(tear)
                }
                _ => Fate::Kept,
            }
        })
    }
}

/// Every case with its round, in the order in which to try them.
pub fn planned_cuts(
    recording: &RunRecording,
    words: &[StepWords],
    random: &mut Rng,
) -> Vec<(usize, PlannedCut)> {
    let steps = &recording.steps;
    let window_ends =
        Vec::from_iter((0..=steps.len()).filter(|&cut| steps.get(cut).is_none_or(|it| it.effect.is_sync())));
    let shape = |index: usize| words.get(index).map(|words| words.shape);
    let printed = |index: usize| steps.get(index).map_or(recording.output.len(), |step| step.printed_before);
    let mut cases = Vec::new();
    // Two cases are one pattern if they do the same to like steps, and the power goes between like steps.
    let mut add = |cut: usize, step: usize, variant: u8, mishap| {
        let case = PlannedCut { cut, mishap };
        let surroundings = (shape(cut - 1), shape(cut), printed(cut) > printed(step));
        cases.push(((case.kind(), variant, shape(step), surroundings), case));
    };
    for (index, step) in steps.iter().enumerate() {
        add(index + 1, index, 0, Mishap::NothingLost);
        if step.effect.is_sync() {
            continue;
        }
        let last = step.pinned_by.unwrap_or(steps.len());
        let ends = &window_ends[window_ends.partition_point(|&cut| cut <= index)..];
        let earlier = ends.iter().take(LATER_WINDOWS).filter(|&&cut| cut < last);
        earlier.chain([&last]).for_each(|&cut| add(cut, index, 0, Mishap::LostAlone(index)));
        add(ends[0], index, 0, Mishap::KeptAlone(index));
        if let Effect::Write { span, .. } = &step.effect {
            for (variant, tear) in span.telling_tears() {
                add(ends[0], index, variant, Mishap::Torn(index, tear));
            }
        }
    }
    let follows_rename =
        |cut: usize| matches!(&steps[cut - 1].effect, Effect::Names { edits } if edits.len() > 1);
    for cut in (1..=steps.len()).filter(|&cut| window_ends.binary_search(&cut).is_ok() || follows_rename(cut))
    {
        for (variant, (names, data)) in (0..).zip([(true, true), (true, false), (false, true)]) {
            add(cut, cut - 1, variant, Mishap::AllLost { names, data });
        }
    }
    // Each kind gets a share of a round that the budget cannot finish, and a lone loss the largest.
    let mut ordered = in_turns(cases, |_| (), random);
    ordered.sort_by_cached_key(|(round, case)| {
        (*round, random.u32(..if case.kind() == 0 { 1 << 16 } else { 1 << 18 }))
    });
    ordered
}
