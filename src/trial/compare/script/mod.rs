//! Compares the two sides under the user's shell scripts.
//!
//! A script runs on the reference and then on the subject. If they disagree it runs a third time, as a
//! *control*: on an ext4 of another layout if we may mount one, and otherwise on the reference again.
//! Whatever differs between reference and control depends on layout, time or chance, and is left out. The
//! subject's run lies between those two, so a clock reading on which they agree is the subject's too.

mod source;
mod confine;
mod run;
mod output;

use std::cell::OnceCell;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};

use super::finding::{self, Difference};
use super::side::{Ext4Layout, Side};
use super::tree::TreeListing;
use super::work_directory::{Visibility, WorkDirectory};
use super::{Pair, SCRATCH_PREFIX, SHRINK_LIMIT, Verdict, focus, interrupt, matching, shown};
use crate::trial::harness::printing::{quoted, say};
use crate::trial::harness::scratch_directory;
use crate::trial::harness::shrink::shrink;
use output::OutputHints;
use run::{Conditions, ScriptRun, run};
pub use source::{Script, read_text};

/// A shrunken script may take this much longer than the whole comparison did, before it is taken to hang.
const SHRUNKEN_SLACK: Duration = Duration::from_secs(2);

struct Judge<'a> {
    pair: &'a Pair,
    /// Mounted when first needed.
    other_ext4: OnceCell<Side>,
}

#[derive(Default)]
struct Judgement {
    /// On the reference.
    ending: String,
    /// What the reference last complained of, if a command could be started on neither side.
    could_not_start: Option<String>,
    differences: Vec<Difference>,
    /// Whether the sides agree only once what varies is left out.
    excused: bool,
    uncompared_paths: usize,
    /// Whether a stream differs only in the order of its lines.
    reordered: bool,
}

impl Judgement {
    fn report(&self, name: &str) {
        let ending = &self.ending;
        if !self.differences.is_empty() {
            finding::report(name, &self.differences);
        } else if self.could_not_start.is_some() {
            say(format_args!("not compared: {name} ({ending})"));
        } else {
            let proviso = if self.excused { ", apart from layout and time" } else { "" };
            say(format_args!("same: {name} ({ending}){proviso}"));
        }
        if let count @ 1.. = self.uncompared_paths {
            let paths = if count == 1 { "path with a random name" } else { "paths with random names" };
            say(format_args!("note: {count} {paths} could not be compared in full"));
        }
        if self.reordered {
            say(
                "note: the same lines came in another order; if they list files that the script removes, sort them",
            );
        }
    }
}

pub fn compare(pair: &Pair, scripts: &[Script], limit: Duration) -> Result<Verdict> {
    let scratch = scratch_directory(SCRATCH_PREFIX)?;
    // Other users must not read the copies of the scripts.
    std::fs::set_permissions(scratch.path(), std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
    let judge = Judge { pair, other_ext4: OnceCell::new() };
    let conditions = Conditions { scratch: scratch.path(), limit, confined: false };
    let (mut same, mut different, mut first_failure) = (0, 0, None);
    for script in scripts.iter().take_while(|_| !pair.subject.is_stuck()) {
        let (started, name) = (Instant::now(), shown(&script.name).to_string());
        let judgement = judge.judge(script, conditions)?;
        judgement.report(&name);
        if let Some(first) = judgement.differences.first() {
            different += 1;
            let limit = limit.min(started.elapsed() + SHRUNKEN_SLACK);
            judge.report_repeat(script, first, Conditions { limit, confined: true, ..conditions })?;
        } else if let Some(complaint) = judgement.could_not_start {
            let ending = judgement.ending;
            first_failure
                .get_or_insert(format!("{name}: could not run on either side ({ending}){complaint}"));
        } else {
            same += 1;
        }
    }
    match scripts.len() - same - different {
        0 => say(format_args!("{same} same, {different} different")),
        rest => say(format_args!("{same} same, {different} different, {rest} not compared")),
    }
    match first_failure {
        _ if different > 0 => Ok(Verdict::Different),
        Some(failure) => bail!(failure),
        None => Ok(Verdict::Same),
    }
}

impl Judge<'_> {
    fn judge(&self, script: &Script, conditions: Conditions<'_>) -> Result<Judgement> {
        // This work directory stays until the end, so that the control cannot reuse its inode numbers.
        let reference_workdir = WorkDirectory::new(&self.pair.reference, Visibility::Ordinary)?;
        let reference = run(script, &reference_workdir, conditions)?;
        let on_reference = |why| anyhow!("{}: on the reference: {why}", shown(&script.name));
        let ending = reference.ending.clone().map_err(on_reference)?;
        let reference = (reference, reference_workdir.describe()?);
        let subject = run_afresh(script, &self.pair.subject, conditions)?;
        let hints = OutputHints { names: reference.1.names(), runs_du: script.mentions("du") };
        let could_not_start =
            (subject.0.could_not_start() && reference.0.could_not_start()).then(|| complaint(&reference.0));
        let mut judgement = compare_runs([&subject, &reference, &reference], &hints);
        judgement.excused = subject.0.streams != reference.0.streams;
        // Nothing excuses a run that had to be stopped, or a subject that no longer answers.
        if !judgement.differences.is_empty() && subject.0.ending.is_ok() && !self.pair.subject.is_stuck() {
            let control = run_afresh(script, self.control()?, conditions)?;
            // A script that goes another way on the control tells nothing about what may vary.
            let control = if control.0.ending == reference.0.ending { &control } else { &reference };
            judgement = Judgement { excused: true, ..compare_runs([&subject, &reference, control], &hints) };
        }
        Ok(Judgement { ending, could_not_start, ..judgement })
    }

    fn control(&self) -> Result<&Side> {
        if self.pair.reference.given_directory().is_some() {
            return Ok(&self.pair.reference);
        }
        if let Some(side) = self.other_ext4.get() {
            return Ok(side);
        }
        let side = Side::ext4(Ext4Layout::Unusual, self.pair.reference.timeout)?;
        Ok(self.other_ext4.get_or_init(|| side))
    }

    /// Prints the fewest lines of `script` that still show its `first` difference, or failing that how to run all of it.
    fn report_repeat(&self, script: &Script, first: &Difference, conditions: Conditions<'_>) -> Result<()> {
        // Line numbers change as the script shrinks.
        let in_same_place =
            |other: &Difference| other.what.split(", line").next() == first.what.split(", line").next();
        let still_differs = |body: &[&[u8]]| {
            // A candidate that hangs, or that cannot be confined, does not count as differing.
            let judgement = self.judge(&script.with_body(body), conditions);
            interrupt::check()?;
            Ok(judgement.is_ok_and(|judgement| judgement.differences.iter().any(in_same_place)))
        };
        if !self.pair.subject.is_stuck() && still_differs(&script.body())? {
            let shrunken = script.with_body(&shrink(script.body(), SHRINK_LIMIT, still_differs)?);
            let lines = |it: &Script| it.body().iter().filter(|line| !line.is_empty()).count();
            if lines(&shrunken) < lines(script) {
                say(
                    "Below are only the lines that it takes to show the first difference. They ran with all other",
                );
                say("files read-only, so read them before you run them.");
            }
            finding::report_repeat(self.pair, "-", Some(shrunken.text()));
        } else if script.is_on_disk() {
            let name = quoted(script.name.as_os_str().as_encoded_bytes());
            finding::report_repeat(self.pair, &format!("-- {name}"), None);
        } else {
            finding::report_repeat(self.pair, "-", Some(script.with_body(&script.body()).text()));
        }
        Ok(())
    }
}

fn run_afresh(script: &Script, side: &Side, conditions: Conditions<'_>) -> Result<(ScriptRun, TreeListing)> {
    let workdir = WorkDirectory::new(side, Visibility::Ordinary)?;
    let run = run(script, &workdir, conditions)?;
    // What a run leaves when it is stopped is not compared.
    let tree = if run.ending.is_ok() { workdir.finish()? } else { TreeListing::default() };
    Ok((run, tree))
}

/// The last line of standard error after a colon, or nothing.
fn complaint(run: &ScriptRun) -> String {
    let last = run.streams[1].lines().next_back();
    last.map_or_else(String::new, |line| format!(": {}", finding::clipped(line)))
}

/// Compares the runs of the subject, the reference and the control.
fn compare_runs(runs: [&(ScriptRun, TreeListing); 3], hints: &OutputHints) -> Judgement {
    let [subject_ending, reference_ending, _] = runs.map(|(run, _)| {
        let (Ok(ending) | Err(ending)) = &run.ending;
        ending
    });
    // A run that had to be stopped is a difference in any case.
    let ending = Difference::between("ending", subject_ending, reference_ending);
    let differences = Vec::from_iter(ending.filter(|_| focus::has("exit") || runs[0].0.ending.is_err()));
    let mut judgement = Judgement { differences, ..Judgement::default() };
    if runs[0].0.ending.is_ok() {
        for (at, stream) in ["standard output", "standard error"].into_iter().enumerate() {
            if !focus::has(["stdout", "stderr"][at]) {
                continue;
            }
            let outputs = runs.map(|(run, _)| run.streams[at].as_str());
            let found = output::differences(stream, outputs, hints);
            judgement.reordered |= !found.is_empty() && output::is_reordered(outputs[0], outputs[1]);
            judgement.differences.extend(found);
        }
        let trees = matching::compare(runs.map(|(_, tree)| tree));
        judgement.differences.extend(trees.differences);
        judgement.uncompared_paths = trees.uncompared_paths;
    }
    judgement
}
