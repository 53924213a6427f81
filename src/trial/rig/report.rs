//! What a trial found, as text for people and as JSON for programs. Both come from the one [`TrialReport`].
//!
//! Every string here is already safe to print: names and output have been through [`Escaped`].

use std::fmt::{self, Write};
use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::{Value, json};

use super::TrialPlan;
use super::actors::Actor;
use super::keep::KeptState;
use super::phase::Checked;
use crate::text::{Escaped, counted, shown};
use crate::trial::harness::interrupt;
use crate::trial::harness::junit::{JunitCase, JunitOutcome, JunitSuite};

/// How many lines of a list, or of a phase's output, are shown as text.
pub const MAX_LINES: usize = 12;
const MAX_LINE_BYTES: usize = 200;

#[derive(Default)]
pub struct TrialReport {
    /// The size of the run and of the search, as it was announced.
    pub opening: String,
    /// All the steps of the run, if the plan asks for them.
    pub steps: Option<Vec<ReportedStep>>,
    pub coverage: Coverage,
    /// Whatever limits the trust that the verdict deserves.
    pub notes: Vec<String>,
    /// Whether a signal has ended the trial early. It has not passed then.
    pub was_interrupted: bool,
    /// What follows `PASSED: ` or `FAILED: `.
    pub summary: String,
    /// One for each cause, the smallest first.
    pub findings: Vec<TrialFinding>,
    /// More members for the JSON object.
    pub details: Vec<(&'static str, Value)>,
}

#[derive(Default, Serialize)]
pub struct Coverage {
    /// How many states were checked, and in how many the check failed.
    pub states: usize,
    pub failed: usize,
    /// Whether those are all the states that there are.
    pub exhaustive: bool,
    pub seed: u64,
    pub covered: Vec<Covered>,
    /// Phrases, each to follow "Not covered: ".
    pub not_covered: Vec<String>,
}

/// How many of the cases of one kind were tried.
#[derive(Serialize)]
pub struct Covered {
    /// A plural, such as "steps lost alone".
    pub kind: &'static str,
    pub checked: usize,
    pub total: usize,
}

#[derive(Clone, Serialize)]
pub struct ReportedStep {
    /// Its place in the run, from 1.
    pub number: usize,
    /// What became of it, in a word: "kept", "LOST". Empty in the list of all steps.
    #[serde(skip_serializing_if = "str::is_empty", serialize_with = "lower_case")]
    pub fate: &'static str,
    /// The call in words, with its files.
    pub action: String,
    pub file: Option<String>,
    pub process: String,
    pub pid: Option<u32>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub stack: Vec<String>,
}

pub struct Mishap {
    /// The line above the steps, which says when it went wrong.
    pub moment: String,
    pub steps: Vec<ReportedStep>,
}

pub struct TrialFinding {
    /// One sentence: what went wrong, in which file and in which process.
    pub cause: String,
    pub mishap: Mishap,
    /// A cut during the recovery from that.
    pub second_cut: Option<Mishap>,
    /// Sentences on what would prevent it.
    pub advice: Vec<String>,
    /// A line for each file that is not as it should be.
    pub files: Vec<String>,
    /// How many of the failing states have this cause.
    pub states: usize,
    /// What the run had printed.
    pub run_output: Vec<u8>,
    pub checked: Checked,
    pub kept: Result<KeptState>,
    /// More members for the JSON object.
    pub details: Vec<(&'static str, Value)>,
}

fn lower_case<S: serde::Serializer>(word: &str, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&word.to_lowercase())
}

impl ReportedStep {
    /// The step at `index`, without its stack.
    pub fn new(
        index: usize,
        fate: &'static str,
        action: String,
        file: Option<String>,
        actor: &Actor,
    ) -> Self {
        Self {
            number: index + 1,
            fate,
            action,
            file,
            process: actor.name.clone(),
            pid: actor.pid,
            stack: Vec::new(),
        }
    }
}

impl fmt::Display for ReportedStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let fate = if self.fate.is_empty() {
            String::new()
        } else {
            format!("{:<1$}  ", self.fate, f.width().unwrap_or(0))
        };
        writeln!(f, "{:>4}  {fate}{}  [{}]", self.number, self.action, self.process)?;
        self.stack.iter().try_for_each(|frame| writeln!(f, "              at {frame}"))
    }
}

impl TrialReport {
    pub fn has_passed(&self) -> bool {
        self.findings.is_empty() && !self.was_interrupted
    }

    /// The verdict in the text, and in the JSON.
    fn verdict(&self) -> [&'static str; 2] {
        match self.findings.is_empty() {
            false => ["FAILED", "fail"],
            true if self.was_interrupted => ["INTERRUPTED", "error"],
            true => ["PASSED", "pass"],
        }
    }

    /// Sums up the coverage, and keeps the report if the plan asks for that. `left` states were chosen and not reached.
    pub fn conclude(mut self, plan: &TrialPlan, left: usize, noun: &str) -> Result<Self> {
        let Coverage { states, failed, seed, .. } = self.coverage;
        self.was_interrupted = interrupt::check().is_err();
        if self.summary.is_empty() {
            self.summary = match failed {
                0 => format!("the check holds in {}.", counted(states, noun)),
                _ => format!("the check fails in {failed} of {states} states."),
            };
        }
        if left > 0 {
            let covered = vec![Covered { kind: "chosen states", checked: states, total: states + left }];
            let why = if self.was_interrupted { ", for the interruption" } else { ", for lack of time" };
            let why = if states == failed { "" } else { why };
            let mut not_covered = std::mem::take(&mut self.coverage.not_covered);
            not_covered.insert(0, format!("the other {}{why}", counted(left, "state")));
            self.coverage = Coverage { states, failed, seed, exhaustive: false, covered, not_covered };
        }
        if let Some(folder) = &plan.findings {
            fs::write(folder.join("report.txt"), format!("{}\n{self}", self.opening))
                .and_then(|()| fs::write(folder.join("report.json"), self.json().to_string()))
                .with_context(|| format!("--findings: {}", shown(folder)))?;
        }
        Ok(self)
    }

    /// A failed case for each finding, or else one case for the whole trial.
    pub fn junit(&self, name: &str, time: Duration) -> JunitSuite {
        let failure = |finding: &TrialFinding| JunitCase {
            name: finding.cause.clone(),
            outcome: JunitOutcome::Failed(finding.cause.clone()),
            details: finding.to_string(),
        };
        let mut cases = Vec::from_iter(self.findings.iter().map(failure));
        if cases.is_empty() {
            let outcome = if self.has_passed() {
                JunitOutcome::Passed
            } else {
                JunitOutcome::Error("interrupted".into())
            };
            cases.push(JunitCase {
                name: name.into(),
                outcome,
                details: format!("{}\n{self}", self.opening),
            });
        }
        JunitSuite { name: format!("platterfs {name}"), time, cases }
    }

    pub fn json(&self) -> Value {
        let mut object = json!({
            "verdict": self.verdict()[1],
            "summary": self.summary,
            "coverage": self.coverage,
            "notes": self.notes,
            "findings": Vec::from_iter(self.findings.iter().map(TrialFinding::json)),
        });
        if let Some(steps) = &self.steps {
            object["steps"] = json!(steps);
        }
        self.details.iter().for_each(|(name, value)| object[name] = value.clone());
        object
    }
}

/// All that follows the opening.
impl fmt::Display for TrialReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.steps.iter().flatten().try_for_each(|step| step.fmt(f))?;
        if self.findings.is_empty() {
            self.coverage.fmt(f)?;
        }
        self.notes.iter().try_for_each(|note| writeln!(f, "Note: {note}"))?;
        writeln!(f, "{}: {}", self.verdict()[0], self.summary)?;
        for (index, finding) in self.findings.iter().enumerate() {
            let (count, states) = (self.findings.len(), counted(finding.states, "state"));
            write!(f, "\nCause {} of {count}, in {states}: {finding}", index + 1)?;
        }
        Ok(())
    }
}

impl fmt::Display for Coverage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let counts = self.covered.iter().filter(|covered| covered.total > 0);
        let counts = counts.map(|Covered { kind, checked, total }| format!("{checked} of {total} {kind}"));
        let parts = Vec::from_iter(self.exhaustive.then(|| "every state".into()).into_iter().chain(counts));
        writeln!(f, "Covered: {}.", parts.join(", "))?;
        if self.not_covered.is_empty() {
            Ok(())
        } else {
            writeln!(f, "Not covered: {}.", self.not_covered.join("; "))
        }
    }
}

impl TrialFinding {
    fn json(&self) -> Value {
        let (kept, text) = (self.kept.as_ref().ok(), String::from_utf8_lossy);
        let mut object = json!({
            "cause": self.cause,
            "states": self.states,
            "steps": self.mishap.steps,
            "advice": self.advice,
            "files": self.files,
            "run_output": text(&self.run_output),
            "check": { "phase": self.checked.role.to_string(), "status": self.checked.ending.status(), "output": text(&self.checked.output) },
            "image": kept.map(|kept| shown(&kept.image).to_string()),
            "output_file": kept.map(|kept| shown(&kept.output).to_string()),
            "command": kept.map(KeptState::rebuild),
        });
        if let Some(second) = &self.second_cut {
            object["recovery_steps"] = json!(second.steps);
        }
        self.details.iter().for_each(|(name, value)| object[name] = value.clone());
        object
    }
}

impl fmt::Display for TrialFinding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.cause)?;
        for Mishap { moment, steps } in [&self.mishap].into_iter().chain(&self.second_cut) {
            writeln!(f, "{moment}")?;
            let width = steps.iter().map(|step| step.fate.len()).fold(4, usize::max);
            steps.iter().try_for_each(|step| write!(f, "{step:width$}"))?;
        }
        self.advice.iter().try_for_each(|sentence| writeln!(f, "{sentence}"))?;
        if !self.files.is_empty() {
            writeln!(f, "\nAfterwards:\n  {}", abridged(self.files.clone()).join("\n  "))?;
        }
        f.write_char('\n')?;
        f.write_str(&printed("By then the run had printed", &self.run_output))?;
        f.write_str(&printed(
            &format!("The {} {} and printed", self.checked.role, self.checked.ending),
            &self.checked.output,
        ))?;
        match &self.kept {
            Ok(kept) => writeln!(f, "\nTo look at this state:\n  {}\n  {}", kept.mount(), kept.export()),
            Err(error) => writeln!(f, "\nNo image of this state could be kept: {error:#}"),
        }
    }
}

/// At most [`MAX_LINES`], of which the last counts those left out.
pub fn abridged(mut lines: Vec<String>) -> Vec<String> {
    if lines.len() > MAX_LINES {
        let rest = lines.drain(MAX_LINES - 1..).count();
        lines.push(format!("... {rest} more"));
    }
    lines
}

/// `intro`, and the last lines of a phase's output.
fn printed(intro: &str, output: &[u8]) -> String {
    if output.is_empty() {
        return format!("{intro} nothing.\n");
    }
    let lines: Vec<_> = output.strip_suffix(b"\n").unwrap_or(output).split(|&byte| byte == b'\n').collect();
    let skipped = lines.len().saturating_sub(MAX_LINES);
    let shown = lines[skipped..]
        .iter()
        .map(|line| format!("  | {}\n", Escaped(&line[..line.len().min(MAX_LINE_BYTES)])));
    let ending = if skipped > 0 { format!(" {} lines, ending", lines.len()) } else { String::new() };
    format!("{intro}{ending}:\n{}", shown.collect::<String>())
}
