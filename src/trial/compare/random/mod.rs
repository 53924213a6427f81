//! Compares the two sides under seeded system calls.
//!
//! A run is a series of rounds, each in a fresh work directory, so a difference never needs more than one round to
//! show. A round's steps are chosen while they are played on the reference, which lets most of them name
//! things that exist. They are then played on the subject, which is remounted before its tree is read.
//!
//! Playing changes the process's user and umask, so nothing else may run meanwhile.

mod path;
mod argument;
mod metadata;
mod user;
mod step;
mod choose;
mod values;
mod data;
mod xattrs;
mod handles;
mod protect;
mod calls;
mod player;
mod reduce;

use std::path::Path;

use anyhow::{Context, Result};

use super::finding::{self, Difference};
use super::script::read_text;
use super::side::Side;
use super::tree::TreeListing;
use super::{Pair, Verdict, focus, matching, shown};
use crate::trial::harness::printing::say;
use crate::trial::harness::progress;
use choose::Chooser;
use player::{Player, Rules};
use reduce::reduce;
pub use step::CALL_NAMES;
use step::Step;

const ROUND_STEPS: u64 = 2000;

/// Steps in the form in which a difference is printed.
pub struct Steps(Vec<Step>);

impl Steps {
    /// Reads a file, or standard input for `-`.
    pub fn read(path: &Path) -> Result<Self> {
        let text = read_text(path)?.bytes;
        let mut steps = Vec::new();
        for (number, line) in (1..).zip(String::from_utf8_lossy(&text).lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                steps.push(line.parse().with_context(|| format!("{}: line {number}", shown(path)))?);
            }
        }
        steps.retain(|step: &Step| focus::has(step.call.name()));
        anyhow::ensure!(!steps.is_empty(), "{}: holds no steps", shown(path));
        Ok(Self(steps))
    }
}

/// The reference's results for some steps.
struct Expected {
    outcomes: Vec<String>,
    /// Without it, only outcomes are compared.
    tree: Option<TreeListing>,
}

struct Finding {
    /// The first step whose outcome differs, or `None` if only the final trees do.
    step: Option<usize>,
    differences: Vec<Difference>,
}

pub fn compare(pair: &Pair, count: u64, seed: u64) -> Result<Verdict> {
    let rules = Rules::agree(pair)?;
    say(format_args!("seed:      {seed}"));
    let progress = progress::bar(count, "{wide_bar} {human_pos}/{human_len} calls, {eta} left");
    let mut seeds = fastrand::Rng::with_seed(seed);
    for done in (0..count).step_by(ROUND_STEPS as usize) {
        let length = ROUND_STEPS.min(count - done);
        let (steps, expected) = choose_round(&pair.reference, rules, seeds.fork(), length)?;
        if let Some(finding) = check_subject(&pair.subject, rules, &steps, &expected)? {
            drop(progress);
            let calls = done + finding.step.map_or(length, |step| step as u64 + 1);
            let heading = format!("after {calls} calls");
            match reduce(pair, rules, steps, &expected, &finding)? {
                Some((steps, finding)) => report(pair, &heading, &steps, &finding),
                None => {
                    let heading = format!("{heading}, but not when their last round was repeated");
                    finding::report(&heading, &finding.differences);
                    finding::report_repeat(pair, &format!("--random {calls} --seed {seed}"), None);
                }
            }
            return Ok(Verdict::Different);
        }
        progress.inc(length);
    }
    drop(progress);
    say(format_args!("no difference in {count} calls"));
    Ok(Verdict::Same)
}

pub fn replay(pair: &Pair, Steps(steps): &Steps) -> Result<Verdict> {
    let rules = Rules::agree(pair)?;
    let other_users = steps.iter().any(|step| step.user.is_some());
    anyhow::ensure!(
        rules.several_users || !other_users,
        "steps with `as` need root, and mounts that let others in"
    );
    let expected = record(&pair.reference, rules, steps, true)?;
    let Some(finding) = check_subject(&pair.subject, rules, steps, &expected)? else {
        say(format_args!("no difference in {} calls", steps.len()));
        return Ok(Verdict::Same);
    };
    let heading = if finding.step.is_some() { "at a step" } else { "in the final tree" };
    finding::report(heading, &finding.differences);
    Ok(Verdict::Different)
}

fn choose_round(
    reference: &Side,
    rules: Rules,
    random: fastrand::Rng,
    length: u64,
) -> Result<(Vec<Step>, Expected)> {
    let mut chooser = Chooser::new(random, rules.several_users);
    let mut player = Player::new(reference, rules)?;
    let (mut steps, mut outcomes) = (Vec::new(), Vec::new());
    for _ in 0..length {
        let step = chooser.step();
        outcomes.push(player.play(&step)?);
        chooser.learn(&step, |object| player.kind_of(object));
        steps.push(step);
    }
    Ok((steps, Expected { outcomes, tree: Some(player.finish()?) }))
}

fn record(reference: &Side, rules: Rules, steps: &[Step], with_tree: bool) -> Result<Expected> {
    let mut player = Player::new(reference, rules)?;
    let outcomes = steps.iter().map(|step| player.play(step)).collect::<Result<_>>()?;
    Ok(Expected { outcomes, tree: with_tree.then(|| player.finish()).transpose()? })
}

/// Stops at the first difference: what follows would mean nothing, and might do the subject harm.
fn check_subject(
    subject: &Side,
    rules: Rules,
    steps: &[Step],
    expected: &Expected,
) -> Result<Option<Finding>> {
    let mut player = Player::new(subject, rules)?;
    for (at, (step, expected)) in steps.iter().zip(&expected.outcomes).enumerate() {
        let outcome = player.play(step)?;
        if outcome != *expected {
            let differences = Vec::from_iter(Difference::between(&step.to_string(), &outcome, expected));
            return Ok(Some(Finding { step: Some(at), differences }));
        }
    }
    let Some(tree) = &expected.tree else { return Ok(None) };
    let differences = matching::compare([&player.finish()?, tree, tree]).differences;
    Ok((!differences.is_empty()).then_some(Finding { step: None, differences }))
}

fn report(pair: &Pair, heading: &str, steps: &[Step], finding: &Finding) {
    finding::report(&format!("{heading}, shrunk to {}", steps.len()), &finding.differences);
    let text: String = steps.iter().map(|step| format!("{step}\n")).collect();
    finding::report_repeat(pair, "--replay -", Some(text.as_bytes()));
}
