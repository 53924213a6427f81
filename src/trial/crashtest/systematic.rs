//! The cases that a sample tries before it draws any at random.
//!
//! A *window* is the part of the run between two sync points. At its end the most is at risk, so that is where each of
//! its steps is lost alone, kept alone and torn. A step that the window's sync leaves at risk is also lost in the next
//! few windows, and at the last moment at which it can be.
//!
//! A later step of the window can hide the harm, as when it removes the torn file. And a tear can matter only once a
//! later window has relied on the write. So steps are also lost and torn at such other moments, with a smaller share.

use fastrand::Rng;

use super::crash::Crash;
use super::paths::StepWords;
use super::recording::{Effect, RunRecording};
use super::state::Fate;
use super::tears::edge_tears;
use crate::trial::rig::sample::in_turns;

const LATER_WINDOWS: usize = 4;
/// A step is also lost with the power going after each of this many of the next steps.
const LATER_STEPS: usize = 4;
/// The cases at other moments get a turn in one round of this many.
const ROUNDS_PER_OTHER_MOMENT: usize = 8;

/// What the coverage counts, in the order in which a round tries them.
pub const KINDS: [&str; 6] = [
    "steps lost alone",
    "losses of all names or all data",
    "tears",
    "steps kept alone",
    "cuts that lose nothing",
    "losses and tears at other moments",
];

#[derive(Clone)]
enum Mishap {
    LostAlone(usize),
    AllLost { names: bool, data: bool },
    Torn(usize, Fate),
    KeptAlone(usize),
    NothingLost,
}

pub struct PlannedCut {
    cut: usize,
    mishap: Mishap,
    is_at_other_moment: bool,
}

impl PlannedCut {
    /// Its place in [`KINDS`].
    pub fn kind(&self) -> usize {
        match self.mishap {
            _ if self.is_at_other_moment => 5,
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
                (Mishap::Torn(step, fate), _) if index == *step => fate.clone(),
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
    // Whether the last sync before a cut had other steps inside it. Those are still at risk, and easily overlooked.
    let follows_overlap = |cut: usize| {
        window_ends[..window_ends.partition_point(|&end| end < cut)]
            .last()
            .is_some_and(|&sync| steps[sync].began < sync)
    };
    let mut cases = Vec::new();
    // Two cases are one pattern if they do the same to like steps, and the power goes between like steps.
    let mut add = |cut: usize, step: usize, variant: u8, mishap| {
        let is_at_other_moment = match mishap {
            Mishap::LostAlone(_) => window_ends.binary_search(&cut).is_err(),
            Mishap::Torn(..) => cut != window_ends[window_ends.partition_point(|&end| end <= step)],
            _ => false,
        };
        let case = PlannedCut { cut, mishap, is_at_other_moment };
        let surroundings = (shape(cut - 1), shape(cut), printed(cut) > printed(step), follows_overlap(cut));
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
        let within = (index + 2..ends[0]).take(LATER_STEPS);
        for cut in within.chain(earlier.copied()).chain([last]) {
            add(cut, index, 0, Mishap::LostAlone(index));
        }
        add(ends[0], index, 0, Mishap::KeptAlone(index));
        let tears = match &step.effect {
            Effect::Write { span, .. } => span.telling_tears(),
            effect => (0..).zip(edge_tears(&effect.zeroed_edges())).collect(),
        };
        let mut cuts = vec![index + 1, ends[0], last];
        cuts.dedup();
        for (variant, fate) in tears {
            cuts.iter().for_each(|&cut| add(cut, index, variant + 1, Mishap::Torn(index, fate.clone())));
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
    let mut ordered = in_turns(cases, |_| (), random);
    for (round, _) in ordered.iter_mut().filter(|(_, case)| case.is_at_other_moment) {
        *round = (*round + 1) * ROUNDS_PER_OTHER_MOMENT;
    }
    // Each kind gets a share of a round that the budget cannot finish, and a lone loss the largest.
    ordered.sort_by_cached_key(|(round, case)| {
        (*round, random.u32(..if case.kind() == 0 { 1 << 16 } else { 1 << 18 }))
    });
    ordered
}
