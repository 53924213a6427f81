//! Says which fsync was missing, and advises adding it only if that would help.
//!
//! An fsync takes time, and the power can go before it returns. So before one is advised, the check is run on the
//! states that would be left with it: those of a cut right after the step.

use anyhow::Result;

use super::crash::Crash;
use super::recorded::Recorded;
use super::recording::Effect;
use super::state::Fate;
use crate::text::Escaped;
use crate::trial::rig::report::abridged;

/// After how many of the blamed steps an fsync is tried, and in how many ways each is torn for that.
const MAX_TRIED_STEPS: usize = 3;
const MAX_TRIED_TEARS: usize = 6;

impl Recorded<'_> {
    /// What lacked an fsync, by the name that it had at the lost step.
    pub(super) fn unsynced(&self, crash: &Crash, blamed: &[usize]) -> Result<Vec<String>> {
        let (mut names, mut paths) = (Vec::new(), self.paths()?);
        for (index, step) in self.recording.steps[..crash.cut].iter().enumerate() {
            if blamed.binary_search(&index).is_ok() {
                let kind = if matches!(step.effect, Effect::Names { .. }) { "the directory " } else { "" };
                let owners = self.recording.unsynced_owners(index, crash.cut).into_iter();
                names.extend(owners.map(|owner| format!("{kind}{}", Escaped(&paths.of(owner)))));
            }
            paths.follow(&step.effect);
        }
        names.sort();
        names.dedup();
        Ok(abridged(names))
    }

    pub(super) fn advice(&self, crash: &Crash, blamed: &[usize]) -> Result<Vec<String>> {
        if blamed.is_empty() {
            return Ok(vec![
                "No fsync can prevent this: the program has to recover from stopping here.".into(),
            ]);
        }
        let unsynced = self.unsynced(crash, blamed)?.join(" or ");
        let mut sentences = vec![format!("No fsync of {unsynced} had made that durable.")];
        if self.fails_in_any([Crash { losses: Default::default(), ..crash.clone() }])? != Some(false) {
            return Ok(sentences);
        }
        for &step in blamed.iter().rev().take(MAX_TRIED_STEPS) {
            match self.fails_in_any(self.left_despite_an_fsync(crash, step))? {
                None => return Ok(sentences),
                Some(true) => {}
                Some(false) => {
                    let owner = if blamed.len() > 1 {
                        self.unsynced(crash, &[step])?.join(" and ")
                    } else {
                        String::new()
                    };
                    sentences.push(self.remedy(crash, step, &owner));
                    return Ok(sentences);
                }
            }
        }
        sentences
            .push("Another fsync would not prevent this, since the power can go before it returns.".into());
        Ok(sentences)
    }

    /// What can become of a crash if an fsync follows `step`: it keeps the step, or comes before the fsync returns.
    fn left_despite_an_fsync(&self, crash: &Crash, step: usize) -> Vec<Crash> {
        let (recording, effect) = (&self.recording, &self.recording.steps[step].effect);
        let tears = if let Effect::Write { span, .. } = effect { span.telling_tears() } else { Vec::new() };
        let fates = [crash.fate(step), Fate::Lost]
            .into_iter()
            .chain(tears.into_iter().map(|it| it.1).take(MAX_TRIED_TEARS));
        let with = |cut, printed, fate: Fate| {
            let choose = |index| if index == step { fate.clone() } else { crash.fate(index) };
            self.rules.conform(recording, Crash::new(recording, cut, printed, choose))
        };
        let mut left =
            Vec::from_iter(fates.map(|fate| with(step + 1, recording.steps[step].printed_before, fate)));
        left.dedup_by(|a, b| a.losses == b.losses);
        left.extend((crash.losses.len() > 1).then(|| with(crash.cut, crash.printed, Fate::Kept)));
        left
    }

    /// `owner` is empty if the sentence before has named just that.
    fn remedy(&self, crash: &Crash, index: usize, owner: &str) -> String {
        let (steps, number) = (&self.recording.steps, index + 1);
        let is_too_early = |&later: &usize| {
            let is_of_it = matches!(steps[later].effect, Effect::Sync)
                || steps[later].effect.owner() == steps[index].effect.owner();
            steps[later].began <= index && is_of_it
        };
        let is_overtaking =
            |&later: &usize| !steps[later].effect.is_sync() && crash.fate(later) == Fate::Kept;
        let under_way = steps[index].pinned_by.filter(|&fsync| steps[fsync].began <= crash.cut);
        let fsync = if owner.is_empty() { "that fsync".into() } else { format!("an fsync of {owner}") };
        let has_printed = crash.printed > steps[index].printed_before;
        match ((number..crash.cut).find(is_too_early), (number..crash.cut).rfind(is_overtaking), under_way) {
            (Some(early), ..) => format!(
                "The sync of step {} began before step {number}, and so did not save it. Wait for one that begins later.",
                early + 1
            ),
            (None, _, Some(fsync)) if has_printed => {
                format!(
                    "The sync of step {} had not returned. Wait for it before reporting success.",
                    fsync + 1
                )
            }
            (None, Some(later), _) => {
                format!("Step {} overtook it. Add {fsync} right after step {number}.", later + 1)
            }
            (None, None, _) => {
                format!("Add {fsync} right after step {number}, before the run reports success.")
            }
        }
    }
}
