//! Tells a cause in terms of files: when the power went, what that lost, and which fsync would have saved it.

use anyhow::Result;
use serde_json::json;

use super::causes::Cause;
use super::crash::Crash;
use super::paths::Paths;
use super::recording::Effect;
use super::state::Fate;
use super::{CrashTrial, FailedCheck};
use crate::text::Escaped;
use crate::trial::rig::keep::KeptState;
use crate::trial::rig::report::{MAX_LINES, ReportedStep, TrialFinding, abridged};
use crate::trial::rig::versions::FileVersions;

/// How many of the last steps before the cut are shown of a long run.
const RECENT_STEPS: usize = 3;
const SHOWN_PARTS: usize = 4;

impl CrashTrial<'_> {
    pub(super) fn finding(&self, cause: Cause) -> Result<TrialFinding> {
        let on_ext4 = self.shows_on_ext4(&cause)?;
        let (FailedCheck { crash, checked }, states) = (cause.smallest, cause.crashes.len());
        let (crashed, finished) =
            (self.aftermath(&crash)?, self.aftermath(&Crash::harmless(&self.recording))?);
        let before = self.sandbox.after_the_setup()?.files;
        let versions =
            FileVersions { before: &before, crashed: &crashed.disk.files, finished: &finished.disk.files };
        // The files of lost steps come first, since a long list is cut short.
        let touched = crash.losses.keys().copied().chain(0..crash.cut);
        let files = versions.describe(touched.flat_map(|index| self.words[index].paths.clone()))?;
        let blamed = self.blamed(&crash);
        let unsynced = self.unsynced(&crash, &blamed, Paths::before_the_run(&self.recording, &before)?);
        let verdict =
            if on_ext4 { "ext4 can show this." } else { "ext4 cannot show this state, but POSIX allows it." };
        Ok(TrialFinding {
            cause: self.headline(&crash, &blamed),
            moment: match (crash.cut, self.recording.steps.len()) {
                (0, _) => "The power went before the run had changed anything.".into(),
                (cut, all) if cut == all => "The power went after the run's last step:".into(),
                (cut, all) => format!("The power went after step {cut} of {all}:"),
            },
            steps: self.telling_steps(&crash, &blamed),
            advice: self.advice(&crash, &blamed, &unsynced).into_iter().chain([verdict.into()]).collect(),
            files,
            states,
            run_output: crashed.run.output.clone(),
            checked,
            kept: KeptState::save("crash", crashed),
            details: vec![("ext4", json!(on_ext4)), ("fsync", json!(unsynced)), ("cut", json!(crash.cut))],
        })
    }

    pub(super) fn reported(&self, index: usize, label: &'static str, has_stack: bool) -> ReportedStep {
        let (words, actor) = (&self.words[index], &self.recording.steps[index].actor);
        let file = words.paths.last().map(|path| Escaped(path).to_string());
        let stack = if has_stack { actor.stack() } else { Vec::new() };
        ReportedStep { stack, ..ReportedStep::new(index, label, words.action.clone(), file, actor) }
    }

    fn headline(&self, crash: &Crash, blamed: &[usize]) -> String {
        let Some(&first) = blamed.first() else {
            return "the files are wrong although no step is lost.".into();
        };
        let (process, action) = (&self.recording.steps[first].actor.name, &self.words[first].action);
        let harm = if crash.fate(first) == Fate::Lost { "lost" } else { "torn" };
        let others =
            if blamed.len() > 1 { format!(", with {} more", blamed.len() - 1) } else { String::new() };
        format!("{process}'s \"{action}\" is {harm}{others}.")
    }

    /// The steps up to the cut. Of a long run, only the lost ones and the last few.
    fn telling_steps(&self, crash: &Crash, blamed: &[usize]) -> Vec<ReportedStep> {
        let recent = if crash.cut <= MAX_LINES { 0 } else { crash.cut - RECENT_STEPS };
        let earlier = crash.losses.range(..recent).map(|(&index, _)| index).take(MAX_LINES);
        let step = |index| {
            let fate = crash.fate(index);
            let is_blamed = blamed.contains(&index) || blamed.is_empty() && index + 1 == crash.cut;
            let mut step = self.reported(index, label(&fate), is_blamed);
            step.action += &detail(&self.recording.steps[index].effect, &fate);
            step
        };
        earlier.chain(recent..crash.cut).map(step).collect()
    }

    /// What lacked an fsync, by the name that it had at the lost step.
    fn unsynced(&self, crash: &Crash, blamed: &[usize], mut paths: Paths) -> Vec<String> {
        let mut names = Vec::new();
        for (index, step) in self.recording.steps[..crash.cut].iter().enumerate() {
            let kind = if matches!(step.effect, Effect::Names { .. }) { "the directory " } else { "" };
            for owner in blamed
                .binary_search(&index)
                .iter()
                .flat_map(|_| self.recording.unsynced_owners(index, crash.cut))
            {
                names.push(format!("{kind}{}", Escaped(&paths.of(owner))));
            }
            paths.follow(&step.effect);
        }
        names.sort();
        names.dedup();
        abridged(names)
    }

    fn advice(&self, crash: &Crash, blamed: &[usize], unsynced: &[String]) -> Vec<String> {
        let Some(&last) = blamed.last() else {
            return vec!["No fsync can prevent this: the program has to recover from stopping here.".into()];
        };
        let is_overtaken =
            |&index: &usize| !self.recording.steps[index].effect.is_sync() && crash.fate(index) == Fate::Kept;
        let has_printed = crash.printed > self.recording.steps[last].printed_before;
        let remedy = match (last + 1..crash.cut).rfind(is_overtaken) {
            None if !has_printed && crash.fate(last) != Fate::Lost => {
                "The power can go before any fsync returns, so write a new file and rename it, or add a checksum.".into()
            }
            Some(later) => format!("Step {} overtook it. Add that fsync right after step {}.", later + 1, last + 1),
            None => format!("Add that fsync right after step {}, before the run reports success.", last + 1),
        };
        vec![format!("No fsync of {} had made that durable.", unsynced.join(" or ")), remedy]
    }
}

fn label(fate: &Fate) -> &'static str {
    match fate {
        Fate::Kept => "kept",
        Fate::Lost => "LOST",
        Fate::Torn { .. } | Fate::DepartureOnly => "TORN",
    }
}

fn detail(effect: &Effect, fate: &Fate) -> String {
    match fate {
        Fate::Kept | Fate::Lost => String::new(),
        Fate::Torn { arrived, .. } if arrived.is_empty() => {
            " (the file grew, but the data never arrived)".into()
        }
        Fate::Torn { arrived, is_sized } => {
            let parts = Vec::from_iter(arrived.iter().take(SHOWN_PARTS).map(|part| format!("{part:?}")));
            let more = if arrived.len() > SHOWN_PARTS { ", ..." } else { "" };
            let size = if *is_sized { "the new size and " } else { "" };
            let outcome = if matches!(effect, Effect::Write { .. }) { "arrived" } else { "became zeros" };
            format!(" (only {size}bytes {}{more} {outcome})", parts.join(", "))
        }
        Fate::DepartureOnly => " (the old name went, but the new one never arrived)".into(),
    }
}
