//! Sweeps silent damage through the program's files, to test its checksums.
//!
//! The damage is made through the file system, so that only the program can notice it. A bit rots in a file that the
//! run has left, or in one that it is about to read. Or a block that the run has written keeps its old contents.

use std::collections::BTreeSet;

use anyhow::Result;
use fastrand::Rng;
use serde_json::json;

use super::calls::CallKind;
use super::run::FinishedRun;
use crate::fs::format::FileKind;
use crate::fs::name_index::NameIndex;
use crate::fs::wait::Wait;
use crate::fs::{FileSystem, FollowLast, Restorer, SetMetadata, SetTime};
use crate::text::Escaped;
use crate::trial::crashtest::{Crash, PAGE_BYTES};
use crate::trial::rig::checks::check_all;
use crate::trial::rig::copy::each_piece;
use crate::trial::rig::job::{Aftermath, Job};
use crate::trial::rig::keep::KeptState;
use crate::trial::rig::phase::Checked;
use crate::trial::rig::report::{Covered, Mishap, TrialFinding, TrialReport};
use crate::trial::rig::sample::in_turns;
use crate::trial::rig::sandbox::Sandbox;

/// In each piece of a file, a bit rots in about this many places: in every byte of a short one.
const PLACES_PER_PIECE: usize = 256;
/// By the place of a [`Harm`]: its name in the coverage, and in the JSON.
const KINDS: [(&str, &str); 3] = [
    ("bits flipped after the run", "rot"),
    ("bits flipped before the run", "rot-before-run"),
    ("stale blocks", "stale"),
];

enum Harm {
    RotAfter,
    RotBefore,
    Stale(Crash),
}

struct Damage {
    path: Vec<u8>,
    offset: u64,
    harm: Harm,
}

impl Damage {
    fn kind(&self) -> usize {
        match self.harm {
            Harm::RotAfter => 0,
            Harm::RotBefore => 1,
            Harm::Stale(_) => 2,
        }
    }

    /// Flips the lowest bit, which leaves a digit a digit. The file keeps its times.
    fn rot(&self, files: &FileSystem) -> Result<()> {
        let file = files.resolve(&Restorer, files.root(), &self.path, FollowLast::No)?.metadata;
        let byte = files.read(&Restorer, file.inode, self.offset, 1)?[0];
        files.write(&Restorer, file.inode, self.offset, &[byte ^ 1])?;
        let (modified, changed) = (Some(SetTime::To(file.modified)), Some(file.changed));
        Ok(files
            .set_metadata(&Restorer, file.inode, &SetMetadata { modified, changed, ..Default::default() })
            .map(drop)?)
    }

    /// Also returns how the run was stopped, if it had to be.
    fn aftermath(&self, job: &Job, clean: &FinishedRun) -> Result<(Aftermath, Option<Checked>)> {
        let (mut aftermath, hang) = match &self.harm {
            Harm::Stale(crash) => (clean.aftermath(crash)?, None),
            Harm::RotAfter => {
                let aftermath = clean.aftermath(&clean.restart())?;
                self.rot(&aftermath.disk.files)?;
                (aftermath, None)
            }
            Harm::RotBefore => {
                let live = job.sandbox.after_the_setup()?;
                self.rot(&live.files)?;
                let run = FinishedRun::on(job, &live, None, false)?;
                (run.aftermath(&run.restart())?, run.hang())
            }
        };
        aftermath.run.damaged = Some(self.path.clone());
        Ok((aftermath, hang))
    }

    fn finding(&self, job: &Job, clean: &FinishedRun, checked: Checked) -> Result<TrialFinding> {
        let (path, offset) = (Escaped(&self.path), self.offset);
        let (cause, moment) = match self.harm {
            Harm::RotAfter => (
                format!("a bit of {path} rots"),
                format!("After the run, the lowest bit of byte {offset} flipped."),
            ),
            Harm::RotBefore => (
                format!("the run reads a rotten bit of {path}"),
                format!("For the run, the lowest bit of byte {offset} was flipped."),
            ),
            Harm::Stale(_) => (
                format!("a block of {path} is stale"),
                format!(
                    "The last write to bytes {:?} never reached the disk, although it may have been synced.",
                    offset..offset + PAGE_BYTES
                ),
            ),
        };
        let aftermath = self.aftermath(job, clean).map(|(aftermath, _)| aftermath);
        let run = aftermath.as_ref().map(|it| it.run.clone()).unwrap_or_default();
        let damage = json!({ "kind": KINDS[self.kind()].1, "file": path.to_string(), "offset": offset });
        Ok(TrialFinding {
            cause: format!("{cause}, and the {} {}.", checked.role, checked.ending),
            mishap: Mishap { moment, steps: Vec::new() },
            second_cut: None,
            advice: Vec::new(),
            files: Vec::new(),
            states: 1,
            run_output: run.output,
            checked,
            kept: aftermath.and_then(|aftermath| KeptState::save(job.sandbox.plan, "fault", aftermath)),
            details: vec![("damage", damage), ("run_status", json!(run.status))],
        })
    }
}

/// Places in the data of those regular files that `is_wanted`.
fn places(
    files: &FileSystem,
    is_wanted: impl Fn(&[u8]) -> bool,
    random: &mut Rng,
) -> Result<Vec<(Vec<u8>, u64)>> {
    let (names, mut found) = (NameIndex::scan(files, Wait::Allowed, Box::new(|_| true))?, Vec::new());
    let all =
        BTreeSet::from_iter(names.files().filter_map(|inode| Some((names.paths(inode).next()?, inode))));
    for (path, inode) in all.into_iter().filter(|(path, _)| is_wanted(path)) {
        if files.metadata(inode)?.kind == FileKind::File {
            each_piece(files, inode, |offset, bytes| {
                let stride = bytes.len().div_ceil(PLACES_PER_PIECE);
                let within = (0..bytes.len())
                    .step_by(stride)
                    .map(|start| random.usize(start..bytes.len().min(start + stride)));
                let within = BTreeSet::from_iter(within.chain([0, bytes.len() - 1]));
                found.extend(within.into_iter().map(|place| (path.clone(), offset + place as u64)));
                Ok(())
            })?;
        }
    }
    Ok(found)
}

fn all_damage(sandbox: &Sandbox, clean: &FinishedRun, random: &mut Rng) -> Result<Vec<Damage>> {
    let reads = clean.log.steps.iter().filter(|step| step.call.kind == CallKind::Read);
    let read = BTreeSet::from_iter(reads.map(|step| &step.path[..]));
    let after = places(&clean.aftermath(&clean.restart())?.disk.files, |_| true, random)?.into_iter();
    let before = places(&sandbox.after_the_setup()?.files, |path| read.contains(path), random)?.into_iter();
    let stale = clean.recorded.stale_blocks()?.into_iter();
    Ok(after
        .map(|(path, offset)| Damage { path, offset, harm: Harm::RotAfter })
        .chain(before.map(|(path, offset)| Damage { path, offset, harm: Harm::RotBefore }))
        .chain(stale.map(|it| Damage { path: it.path, offset: it.offset, harm: Harm::Stale(it.crash) }))
        .collect())
}

/// Adds to `report` a finding for each kind of damage to each kind of file. Returns how many states it did not reach.
pub fn sweep(sandbox: &Sandbox, clean: &FinishedRun, report: &mut TrialReport) -> Result<usize> {
    let mut random = Rng::with_seed(sandbox.plan.seed);
    let all = all_damage(sandbox, clean, &mut random)?;
    let pattern = |damage: &Damage| (damage.kind(), clean.log.shapes.of(&damage.path));
    let ordered =
        in_turns(all.iter().map(|damage| (pattern(damage), damage)), |_| (), &mut random).into_iter();
    let chosen = Vec::from_iter(ordered.take(sandbox.plan.max_states).map(|(_, damage)| damage));
    let results = check_all(sandbox, chosen.len(), 1.0, &|job, number| {
        let (aftermath, hang) = chosen[number].aftermath(job, clean)?;
        hang.map_or_else(|| job.check(&aftermath), Ok)
    })?;
    let coverage = &mut report.coverage;
    coverage.covered.extend(KINDS.iter().enumerate().map(|(place, (kind, _))| Covered {
        kind,
        checked: results.checked.iter().filter(|&&number| chosen[number].kind() == place).count(),
        total: all.iter().filter(|damage| damage.kind() == place).count(),
    }));
    coverage.not_covered.push("other bits, and damage in two places".into());
    coverage.exhaustive &= chosen.len() == all.len();
    (coverage.states, coverage.failed) =
        (coverage.states + results.checked.len(), coverage.failed + results.failures.len());
    let cause = |number: usize, checked: &Checked| (!checked.was_stopped()).then(|| pattern(chosen[number]));
    let explain = |number: usize, checked| chosen[number].finding(&sandbox.alone()?, clean, checked);
    report.findings.extend(super::by_cause(results.failures, cause, explain)?);
    Ok(chosen.len() - results.checked.len())
}
