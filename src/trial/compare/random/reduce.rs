//! Shrinks a round that differs to a few steps.
//!
//! Steps build on each other, so leaving some out usually changes what the last one does. The reference alone
//! shows that, which spares a slower run on the subject. Whole kinds of call are left out before single steps.

use std::collections::BTreeSet;

use anyhow::Result;

use super::player::Rules;
use super::step::Step;
use super::{Expected, Finding, check_subject, record};
use crate::trial::compare::{Pair, SHRINK_LIMIT, interrupt};
use crate::trial::harness::shrink::shrink;

/// How many of the steps that are left are also tried without their `as`.
const FEW_STEPS: usize = 20;

/// The fewest steps that end in the same difference, or `None` if it does not come again.
pub fn reduce(
    pair: &Pair,
    rules: Rules,
    mut steps: Vec<Step>,
    expected: &Expected,
    original: &Finding,
) -> Result<Option<(Vec<Step>, Finding)>> {
    steps.truncate(original.step.map_or(steps.len(), |at| at + 1));
    let goal = original.step.map(|at| (steps[at].call.name(), error_in(&expected.outcomes[at])));
    let attempt = |steps: &[Step]| -> Result<Option<Finding>> {
        let expected = record(&pair.reference, rules, steps, goal.is_none())?;
        let ending = steps.last().zip(expected.outcomes.last());
        if goal.is_some() && goal != ending.map(|(step, outcome)| (step.call.name(), error_in(outcome))) {
            return Ok(None);
        }
        let finding = check_subject(&pair.subject, rules, steps, &expected)?;
        Ok(finding
            .filter(|finding| finding.step.map(|at| steps[at].call.name()) == goal.map(|(name, _)| name)))
    };
    let mut latest = None;
    let mut still_differs = |steps: &[Step]| -> Result<bool> {
        // A subject too broken for another try must not cost us the finding.
        let finding = attempt(steps).unwrap_or(None);
        interrupt::check()?;
        Ok(finding.map(|finding| latest = Some(finding)).is_some())
    };
    if !still_differs(&steps)? {
        return Ok(None);
    }
    let (last, earlier) = steps.split_last().map_or((None, &[][..]), |(last, earlier)| (Some(last), earlier));
    // A kind is a call's name and whether it failed.
    let kind_at = |at: usize| (earlier[at].call.name(), error_in(&expected.outcomes[at]).is_some());
    let of_kinds = |kinds: &[(&str, bool)]| -> Vec<Step> {
        let kept = (0..earlier.len()).filter(|&at| kinds.contains(&kind_at(at))).map(|at| &earlier[at]);
        kept.chain(last).cloned().collect()
    };
    let mut kinds = Vec::from_iter((0..earlier.len()).map(kind_at).collect::<BTreeSet<_>>());
    kinds.sort_by_key(|&(_, failed)| failed);
    let kinds = shrink(kinds, SHRINK_LIMIT, |kinds| still_differs(&of_kinds(kinds)))?;
    let mut steps = shrink(of_kinds(&kinds), SHRINK_LIMIT, &mut still_differs)?;
    for at in 0..steps.len().min(FEW_STEPS) {
        let user = steps[at].user.take();
        if user.is_some() && !still_differs(&steps)? {
            steps[at].user = user;
        }
    }
    Ok(latest.map(|finding| (steps, finding)))
}

/// The errno that an outcome begins with, if the call failed.
fn error_in(outcome: &str) -> Option<&str> {
    outcome.split(';').next().filter(|result| result.starts_with('E'))
}
