//! Tells a cause in terms of files: when the power went, what that lost, and which fsync would have saved it.

use anyhow::Result;
use serde_json::json;

use super::causes::Cause;
use super::crash::Crash;
use super::recorded::{FailedCheck, Recorded};
use super::recording::Effect;
use super::state::{Fate, Growth};
use crate::text::Escaped;
use crate::trial::rig::keep::KeptState;
use crate::trial::rig::report::{MAX_LINES, Mishap, ReportedStep, TrialFinding};
use crate::trial::rig::versions::{FileVersions, MountedFiles};

/// How many of the last steps before the cut are shown of a long run.
const RECENT_STEPS: usize = 3;
const SHOWN_PARTS: usize = 4;

pub fn finding(cause: Cause) -> Result<TrialFinding> {
    let (recorded, plan) = (cause.recorded, cause.recorded.sandbox.plan);
    let on_ext4 = if plan.file_system.is_some() { None } else { cause.shows_on_ext4()? };
    let FailedCheck { crash, checked } = cause.smallest;
    let blamed = recorded.blamed(&crash);
    let (mut advice, unsynced) = match plan.file_system {
        Some(_) => (
            vec!["These are writes to the disk. Without --fs, the steps are the program's own calls.".into()],
            Vec::new(),
        ),
        None if checked.was_stopped() => (Vec::new(), recorded.unsynced(&crash, &blamed)?),
        None => (recorded.advice(&crash, &blamed)?, recorded.unsynced(&crash, &blamed)?),
    };
    advice.extend(on_ext4.map(|does| {
        if does { "ext4 can show this." } else { "ext4 cannot show this state, but POSIX allows it." }.into()
    }));
    let mut details = vec![("ext4", json!(on_ext4)), ("fsync", json!(unsynced))];
    let (mishap, second_cut, when) = match &recorded.first {
        None => (recorded.mishap(&crash, &blamed), None, ""),
        Some((run, first)) => (
            run.mishap(first, &[]),
            Some(recorded.mishap(&crash, &blamed)),
            "in a second cut, during recovery, ",
        ),
    };
    details.push(("cut", json!(recorded.first.as_ref().map_or(crash.cut, |(_, first)| first.cut))));
    details.extend(second_cut.is_some().then(|| ("recovery_cut", json!(crash.cut))));
    let crashed = recorded.aftermath(&crash)?;
    let headline = match checked.was_stopped() {
        true => format!("the {} {}.", checked.role, checked.ending),
        false => recorded.headline(&crash, &blamed),
    };
    Ok(TrialFinding {
        cause: format!("{when}{headline}"),
        mishap,
        second_cut,
        advice,
        files: recorded.files(&crash)?,
        states: cause.states,
        run_output: crashed.run.output.clone(),
        checked,
        kept: KeptState::save(plan, "crash", crashed),
        details,
    })
}

impl Recorded<'_> {
    fn mishap(&self, crash: &Crash, blamed: &[usize]) -> Mishap {
        let (went, act) = if self.first.is_some() { ("went again", "recovery") } else { ("went", "run") };
        let moment = match (crash.cut, self.recording.steps.len()) {
            (0, _) => format!("The power {went} before the {act} had changed anything."),
            (cut, all) if cut == all => format!("The power {went} after the {act}'s last step:"),
            (cut, all) if self.first.is_some() => {
                format!("The power went again after step {cut} of the recovery's {all}:")
            }
            (cut, all) => format!("The power went after step {cut} of {all}:"),
        };
        Mishap { moment, steps: self.telling_steps(crash, blamed) }
    }

    /// A line for each file that is not as it would be with no cut.
    fn files(&self, crash: &Crash) -> Result<Vec<String>> {
        let run = self.first.as_ref().map_or(self, |(run, _)| run);
        let [before, crashed, finished] = [
            self.sandbox.after_the_setup()?,
            self.aftermath(crash)?.disk,
            self.aftermath(&Crash::harmless(&self.recording))?.disk,
        ];
        if self.sandbox.plan.file_system.is_some() {
            let job = self.sandbox.alone()?;
            let read = |disk| job.mounted(disk, || MountedFiles::read(&job.directory()));
            // If the file system refuses its disk, the finding says so.
            let Ok(crashed) = read(&crashed) else { return Ok(Vec::new()) };
            return Ok(MountedFiles::describe([read(&before)?, crashed, read(&finished)?]));
        }
        let versions =
            FileVersions { before: &before.files, crashed: &crashed.files, finished: &finished.files };
        // The files of lost steps come first, since a long list is cut short.
        let touched = crash.losses.keys().copied().chain(0..crash.cut).map(|index| &self.words[index]);
        let earlier = self.first.iter().flat_map(|(_, first)| &run.words[..first.cut]);
        versions.describe(touched.chain(earlier).flat_map(|words| words.paths.clone()))
    }

    pub(super) fn reported(&self, index: usize, label: &'static str, has_stack: bool) -> ReportedStep {
        let (words, actor) = (&self.words[index], &self.recording.steps[index].actor);
        let file = words.paths.last().map(|path| Escaped(path).to_string());
        let stack = if has_stack { actor.stack() } else { Vec::new() };
        let began = self.recording.steps[index].began;
        let since = if began < index { format!(", begun before step {}", began + 1) } else { String::new() };
        ReportedStep {
            stack,
            ..ReportedStep::new(index, label, format!("{}{since}", words.action), file, actor)
        }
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
        Fate::Torn { arrived, growth } => {
            let parts = Vec::from_iter(arrived.iter().take(SHOWN_PARTS).map(|part| format!("{part:?}")));
            let more = if arrived.len() > SHOWN_PARTS { ", ..." } else { "" };
            let size = match growth {
                Growth::None => "",
                Growth::LastPage => "a part of the new size and ",
                Growth::Whole => "the new size and ",
            };
            let outcome = if matches!(effect, Effect::Write { .. }) { "arrived" } else { "became zeros" };
            format!(" (only {size}bytes {}{more} {outcome})", parts.join(", "))
        }
        Fate::DepartureOnly => " (the old name went, but the new one never arrived)".into(),
    }
}
