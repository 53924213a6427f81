//! The states that `faulttest` judges. In each the run has ended, and something of what it wrote is missing.

use anyhow::Result;
use rustc_hash::FxHashSet;

use super::crash::Crash;
use super::ext4;
use super::recorded::Recorded;
use super::recording::{Effect, Moment};
use super::state::{Fate, Growth, Source};
use super::tears::PAGE_BYTES;

/// How many of the last steps at risk are each lost alone.
const MAX_LONE_LOSSES: usize = 6;

/// What a cut after the run takes, of all that was not synced.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Loss {
    AllData,
    AllNames,
    Everything,
    OneWrite,
    OneName,
}

impl Loss {
    pub const ALL: [Self; 5] =
        [Self::AllData, Self::AllNames, Self::Everything, Self::OneWrite, Self::OneName];
}

/// A block that has what it had before its last write, as when a drive drops a write and says nothing.
pub struct StaleBlock {
    pub path: Vec<u8>,
    pub offset: u64,
    pub crash: Crash,
}

impl Recorded<'_> {
    /// A restart in good order. If the journal has failed, the disk has only what was committed.
    pub fn restart(&self, has_failed_journal: bool) -> Crash {
        let Crash { cut, printed, .. } = Crash::harmless(&self.recording);
        self.restart_at(Moment { began: cut, printed }, has_failed_journal)
    }

    /// The same, had the run stopped at its first call that failed.
    pub fn restart_at_the_error(&self, has_failed_journal: bool) -> Option<Crash> {
        Some(self.restart_at(self.recording.first_refusal?, has_failed_journal))
    }

    fn restart_at(&self, Moment { began: cut, printed }: Moment, has_failed_journal: bool) -> Crash {
        match has_failed_journal {
            true => {
                ext4::conform(&self.recording, &Crash::new(&self.recording, cut, printed, |_| Fate::Lost))
            }
            false => Crash { cut, printed, losses: Default::default() },
        }
    }

    /// The cuts after the run that lose something, in ways that `is_wanted`, and that differ in their files.
    pub fn cuts_after_the_end(&self, is_wanted: impl Fn(Loss) -> bool) -> Vec<Crash> {
        let (recording, end) = (&self.recording, Crash::harmless(&self.recording));
        let is_name = |index: usize| matches!(recording.steps[index].effect, Effect::Names { .. });
        let losing =
            |is_lost: &dyn Fn(usize) -> bool| {
                Crash::new(recording, end.cut, end.printed, |index| {
                    if is_lost(index) { Fate::Lost } else { Fate::Kept }
                })
            };
        let at_risk = (0..end.cut).rev().filter(|&index| recording.is_at_risk(index, end.cut));
        let lone = at_risk.take(MAX_LONE_LOSSES).map(|step| {
            (if is_name(step) { Loss::OneName } else { Loss::OneWrite }, losing(&|index| index == step))
        });
        let whole = [
            (Loss::AllData, losing(&|index| !is_name(index))),
            (Loss::AllNames, losing(&is_name)),
            (Loss::Everything, losing(&|_| true)),
        ];
        let fingerprint = |crash: &Crash| crash.state(recording).fingerprint(recording);
        let mut seen = FxHashSet::from_iter([fingerprint(&end)]);
        let wanted = lone.chain(whole).filter_map(|(loss, crash)| is_wanted(loss).then_some(crash));
        wanted.filter(|crash| seen.insert(fingerprint(crash))).collect()
    }

    /// The steps that a crash loses, in words.
    pub fn losses_in_words(&self, crash: &Crash) -> Result<Vec<String>> {
        let words = self.paths()?.narrate(&self.recording);
        Ok(crash.losses.keys().map(|&index| words[index].action.clone()).collect())
    }

    /// Each block that the run has written and left in a file.
    pub fn stale_blocks(&self) -> Result<Vec<StaleBlock>> {
        let (recording, end) = (&self.recording, Crash::harmless(&self.recording));
        let (state, mut paths, mut blocks) = (end.state(recording), self.paths()?, Vec::new());
        recording.steps.iter().for_each(|step| paths.follow(&step.effect));
        for node in state.visible(recording) {
            for (bytes, source) in state.files.get(&node).iter().flat_map(|file| file.contents.iter()) {
                let Source::RunStep(step) = *source else { continue };
                for offset in (bytes.start - bytes.start % PAGE_BYTES..bytes.end).step_by(PAGE_BYTES as usize)
                {
                    let fate = Fate::Torn {
                        arrived: vec![0..offset, offset + PAGE_BYTES..u64::MAX],
                        growth: Growth::Whole,
                    };
                    let crash = Crash { losses: [(step, fate)].into(), ..end.clone() };
                    blocks.push(StaleBlock { path: paths.of(node), offset, crash });
                }
            }
        }
        Ok(blocks)
    }
}
