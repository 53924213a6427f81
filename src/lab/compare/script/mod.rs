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

use anyhow::{Result, anyhow};

use super::finding::{self, Difference};
use super::folder::{Access, Folder};
use super::shrink::shrink;
use super::side::{Layout, Side};
use super::tree::Tree;
use super::{Pair, Verdict, interrupt, say, scratch_directory, shown};
use output::Hints;
use run::{Conditions, Run, run};
pub use source::{Script, read_text};

/// A shrunken script may take this much longer than the whole comparison did, before it is taken to hang.
const SHRUNKEN_SLACK: Duration = Duration::from_secs(2);

struct Judge<'a> {
    pair: &'a Pair,
    /// Mounted when first needed.
    other_ext4: OnceCell<Side>,
}

struct Judgement {
    ending: String,
    differences: Vec<Difference>,
    /// Whether the sides agree only once what varies is left out.
    excused: bool,
}

pub fn compare(pair: &Pair, scripts: &[Script], limit: Duration) -> Result<Verdict> {
    let scratch = scratch_directory()?;
    // The scripts and what they print are nobody else's business.
    std::fs::set_permissions(scratch.path(), std::os::unix::fs::PermissionsExt::from_mode(0o700))?;
    let judge = Judge { pair, other_ext4: OnceCell::new() };
    let conditions = Conditions { scratch: scratch.path(), limit, confined: false };
    let mut different = 0;
    for script in scripts {
        let started = Instant::now();
        let Judgement { ending, differences, excused } = judge.judge(script, conditions)?;
        if differences.is_empty() {
            let proviso = if excused { ", apart from layout and time" } else { "" };
            say(format_args!("same: {} ({ending}){proviso}", shown(&script.name)));
            continue;
        }
        different += 1;
        finding::report(&shown(&script.name).to_string(), &differences);
        let limit = limit.min(started.elapsed() + SHRUNKEN_SLACK);
        judge.report_repeat(script, &differences[0], Conditions { limit, confined: true, ..conditions })?;
    }
    say(format_args!("{} same, {different} different", scripts.len() - different));
    Ok(if different == 0 { Verdict::Same } else { Verdict::Different })
}

impl Judge<'_> {
    fn judge(&self, script: &Script, conditions: Conditions<'_>) -> Result<Judgement> {
        // This folder stays until the end, so that the control cannot reuse its inode numbers.
        let reference_folder = Folder::new(&self.pair.reference, Access::Ordinary)?;
        let reference = run(script, &reference_folder, conditions)?;
        let ending = reference
            .ending
            .clone()
            .map_err(|why| anyhow!("{}: on the reference: {why}", shown(&script.name)))?;
        let reference = (reference, reference_folder.describe()?);
        let subject = run_afresh(script, &self.pair.subject, conditions)?;
        let hints = Hints { names: reference.1.names(), runs_du: script.mentions("du") };
        if differences(&subject, &reference, &reference, &hints).is_empty() {
            return Ok(Judgement {
                ending,
                differences: Vec::new(),
                excused: subject.0.streams != reference.0.streams,
            });
        }
        let control = run_afresh(script, self.control()?, conditions)?;
        // A script that goes another way on the control tells nothing about what may vary.
        let control = if control.0.ending == reference.0.ending { &control } else { &reference };
        Ok(Judgement {
            ending,
            differences: differences(&subject, &reference, control, &hints),
            excused: true,
        })
    }

    fn control(&self) -> Result<&Side> {
        if self.pair.reference.given_directory().is_some() {
            return Ok(&self.pair.reference);
        }
        if let Some(side) = self.other_ext4.get() {
            return Ok(side);
        }
        let side = Side::ext4(Layout::Unusual)?;
        Ok(self.other_ext4.get_or_init(|| side))
    }

    /// Prints the fewest lines of `script` that still show its `first` difference, or failing that how to run all of it.
    fn report_repeat(&self, script: &Script, first: &Difference, conditions: Conditions<'_>) -> Result<()> {
        // Line numbers change as the script shrinks.
        let in_same_place =
            |other: &Difference| other.what.split(", line").next() == first.what.split(", line").next();
        let still_differs = |body: &[&[u8]]| {
            // One that hangs, or that cannot be confined, is no use.
            let judgement = self.judge(&script.with_body(body), conditions);
            interrupt::check()
                .map(|()| judgement.is_ok_and(|judgement| judgement.differences.iter().any(in_same_place)))
        };
        if still_differs(&script.body())? {
            let shrunken = script.with_body(&shrink(script.body(), still_differs)?);
            say(
                "This script has lost lines, and ran only with all other files read-only. Read it before you run it.",
            );
            finding::report_repeat(self.pair, "-", Some(shrunken.text()));
        } else if script.is_on_disk() {
            let name = finding::quoted(script.name.as_os_str().as_encoded_bytes());
            finding::report_repeat(self.pair, &format!("-- {name}"), None);
        } else {
            finding::report_repeat(self.pair, "-", Some(script.with_body(&script.body()).text()));
        }
        Ok(())
    }
}

fn run_afresh(script: &Script, side: &Side, conditions: Conditions<'_>) -> Result<(Run, Tree)> {
    let folder = Folder::new(side, Access::Ordinary)?;
    Ok((run(script, &folder, conditions)?, folder.finish()?))
}

fn differences(
    subject: &(Run, Tree),
    reference: &(Run, Tree),
    control: &(Run, Tree),
    hints: &Hints,
) -> Vec<Difference> {
    let [subject_ending, reference_ending] = [subject, reference].map(|(run, _)| {
        let (Ok(ending) | Err(ending)) = &run.ending;
        ending
    });
    let mut found = Vec::from_iter(Difference::between("ending", subject_ending, reference_ending));
    if subject.0.ending.is_ok() {
        for (at, stream) in ["standard output", "standard error"].into_iter().enumerate() {
            let outputs = [subject, reference, control].map(|(run, _)| &run.streams[at][..]);
            found.extend(output::differences(stream, outputs, hints));
        }
        found.extend(subject.1.differences(&reference.1, &control.1));
    }
    found
}
