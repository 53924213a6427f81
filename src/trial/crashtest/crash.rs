//! A power cut: when it came, and what it did to each step before it.

use std::collections::BTreeMap;

use super::recording::RunRecording;
use super::state::{CrashState, Fate};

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

    pub fn note(&mut self, index: usize, fate: Fate) {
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
