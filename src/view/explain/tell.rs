//! A whole story, and its text.

use std::io::{self, Write};

use serde::Serialize;

use super::lines::{describe, seconds, sort_of, summarise};
use super::step::{Ending, StoryStep};
use crate::view::report::units::{count, counted};

/// A story of more steps than this is summarised.
const MAX_STEPS_TOLD: usize = 30;

#[derive(Serialize)]
pub struct Story {
    pub command: Vec<String>,
    /// As a shell gives it.
    pub exit_code: u8,
    pub steps: Vec<StoryStep>,
    #[serde(flatten)]
    pub ending: Ending,
}

impl Story {
    /// Tells every step of a short story. A long one is summed up, unless `tells_all`.
    pub fn write(&self, tells_all: bool, out: &mut dyn Write) -> io::Result<()> {
        if self.is_empty() {
            return writeln!(out, "Nothing reached the file system.");
        }
        let is_summary = !tells_all && self.steps.len() > MAX_STEPS_TOLD;
        let is_heading = |step: &StoryStep| matches!(step, StoryStep::Sync | StoryStep::Checkpoint);
        for part in self.steps.chunk_by(|_, next| !is_heading(next)) {
            let (heading, part) = match part {
                [StoryStep::Sync, rest @ ..] => ("After it, to make its work durable", rest),
                [StoryStep::Checkpoint, rest @ ..] => ("Then, in a checkpoint", rest),
                _ => ("While the command ran", part),
            };
            writeln!(out, "{heading}:{}", if part.is_empty() { " nothing was left to do." } else { "" })?;
            let groups =
                if is_summary { grouped(part) } else { part.iter().map(|step| vec![step]).collect() };
            for group in groups {
                let words = if let [step] = group[..] { describe(step) } else { summarise(&group) };
                writeln!(out, "  {:<10} {words}", sort_of(group[0]).0)?;
            }
        }
        self.write_ending(is_summary, out)
    }

    /// Whether the only steps are those of `explain` itself.
    pub fn is_empty(&self) -> bool {
        self.steps.iter().all(|step| matches!(step, StoryStep::Sync | StoryStep::Checkpoint))
    }

    fn write_ending(&self, is_summary: bool, out: &mut dyn Write) -> io::Result<()> {
        let Ending { totals, blocks_in_journal, steps_left_out, .. } = self.ending;
        let (reads, writes) = (counted(totals.reads, "read"), counted(totals.writes, "write"));
        let flushes =
            format!("{} flush{}", count(totals.flushes), if totals.flushes == 1 { "" } else { "es" });
        let (seeks, travel) =
            (counted(totals.seeks, "seek"), counted(totals.cylinders_travelled, "cylinder"));
        let time = (totals.disk_seconds > 0.0).then(|| format!(", {}", seconds(totals.disk_seconds)));
        writeln!(
            out,
            "In all: {reads}, {writes}, {flushes}, {seeks}, {travel}{}.",
            time.unwrap_or_default()
        )?;
        if blocks_in_journal > 0 && totals.writes > 0 {
            let blocks = counted(blocks_in_journal as u64, "block");
            writeln!(out, "The journal holds {blocks} that a checkpoint will take home (--checkpoint).")?;
        }
        if is_summary {
            writeln!(
                out,
                "This sums up {} steps; --all tells each in order.",
                count(self.steps.len() as u64)
            )?;
        }
        if steps_left_out > 0 {
            writeln!(out, "Only the totals count the last {}.", counted(steps_left_out, "step"))?;
        }
        Ok(())
    }
}

/// The steps of each sort, in the order in which the sorts first appear. There are a few dozen sorts at most.
fn grouped(steps: &[StoryStep]) -> Vec<Vec<&StoryStep>> {
    let mut groups: Vec<Vec<&StoryStep>> = Vec::new();
    for step in steps {
        match groups.iter_mut().find(|group| sort_of(group[0]) == sort_of(step)) {
            Some(group) => group.push(step),
            None => groups.push(vec![step]),
        }
    }
    // What commits changed is indented, and stays under their line even if only a later commit changed it.
    let commit = groups.iter().position(|group| matches!(group[0], StoryStep::Commit { .. })).unwrap_or(0);
    groups[commit..].sort_by_key(|group| !matches!(sort_of(group[0]).0.as_bytes(), b"commit" | [b' ', ..]));
    groups
}
