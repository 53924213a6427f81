//! The marks: as a table, as JUnit XML and as Gradescope's results. All of a program's words are escaped by now.

use std::time::Duration;

use serde_json::json;

use super::checks::{Check, CheckSet};
use super::runner::Outcome;
use crate::text::counted;
use crate::trial::harness::junit::{JunitCase, JunitOutcome, JunitSuite};

struct Mark {
    name: String,
    title: String,
    points: f64,
    outcome: Outcome,
}

pub struct Marks {
    suite: String,
    name_width: usize,
    marks: Vec<Mark>,
    pub(super) dialect: String,
    pub(super) time: Duration,
    /// Why no check could be run, if none could.
    pub obstacle: Option<String>,
}

impl Mark {
    /// The score and the maximum.
    fn worth(&self) -> (f64, f64) {
        match self.outcome {
            Outcome::Passed => (self.points, self.points),
            Outcome::Failed { .. } => (0.0, self.points),
            Outcome::NotRun(_) => (0.0, 0.0),
        }
    }

    fn details(&self) -> String {
        match &self.outcome {
            Outcome::Passed => String::new(),
            Outcome::Failed { exchange, fault } => format!("{}\n{fault}", exchange.join("\n")),
            Outcome::NotRun(why) => format!("not run: {why}"),
        }
    }
}

/// Tenths do not add up exactly in binary.
fn total(points: impl Iterator<Item = f64>) -> f64 {
    (points.fold(0.0, |sum, points| sum + points) * 1e6).round() / 1e6
}

impl Marks {
    pub(super) fn new(set: &CheckSet) -> Self {
        let name_width = set.checks.iter().map(|check| check.name.chars().count().min(40)).max().unwrap_or(0);
        let (marks, dialect, time, obstacle) = Default::default();
        Self {
            suite: format!("platterfs grade {}", set.kind.name()),
            name_width,
            marks,
            dialect,
            time,
            obstacle,
        }
    }

    /// Returns the check's part of the table.
    pub(super) fn add(&mut self, check: &Check, outcome: Outcome) -> String {
        let mark =
            Mark { name: check.name.clone(), title: check.title.clone(), points: check.points, outcome };
        let (score, maximum) = mark.worth();
        let (word, worth, details) = match &mark.outcome {
            Outcome::Passed => ("pass", format!("{score}/{maximum}"), String::new()),
            Outcome::Failed { .. } => ("FAIL", format!("{score}/{maximum}"), format!("\n{}", mark.details())),
            Outcome::NotRun(_) => ("skip", "-".into(), format!(" ({})", mark.details())),
        };
        let row = format!(
            "{word}  {:<width$} {worth:>5}  {}{details}",
            mark.name,
            mark.title,
            width = self.name_width
        );
        self.marks.push(mark);
        row.trim_end().replace('\n', "\n        ")
    }

    pub(super) fn give_up(&mut self, set: &CheckSet, obstacle: String) {
        set.checks.iter().for_each(|check| drop(self.add(check, Outcome::NotRun(obstacle.clone()))));
        self.dialect.clone_from(self.obstacle.insert(obstacle));
    }

    pub fn has_failure(&self) -> bool {
        self.marks.iter().any(|mark| matches!(mark.outcome, Outcome::Failed { .. }))
    }

    pub fn is_empty(&self) -> bool {
        self.marks.iter().all(|mark| matches!(mark.outcome, Outcome::NotRun(_)))
    }

    fn score(&self) -> f64 {
        total(self.marks.iter().map(|mark| mark.worth().0))
    }

    /// The table's last line.
    pub fn summary(&self) -> String {
        let maximum = total(self.marks.iter().map(|mark| mark.worth().1));
        let unrun =
            Vec::from_iter(self.marks.iter().filter(|mark| matches!(mark.outcome, Outcome::NotRun(_))));
        let (checks, points) = (counted(unrun.len(), "check"), total(unrun.iter().map(|mark| mark.points)));
        let rest =
            if unrun.is_empty() { String::new() } else { format!(" ({checks} not run, worth {points})") };
        format!("Score: {} of {maximum}{rest}", self.score())
    }

    pub fn junit(&self) -> String {
        let case = |mark: &Mark| JunitCase {
            name: mark.name.clone(),
            outcome: match &mark.outcome {
                Outcome::Passed => JunitOutcome::Passed,
                Outcome::Failed { .. } => JunitOutcome::Failed(mark.title.clone()),
                Outcome::NotRun(why) if self.obstacle.is_some() => {
                    JunitOutcome::Error(why.replace('\n', "; "))
                }
                Outcome::NotRun(why) => JunitOutcome::Skipped(why.clone()),
            },
            details: mark.details(),
        };
        JunitSuite { name: self.suite.clone(), time: self.time, cases: self.marks.iter().map(case).collect() }
            .to_string()
    }

    /// Gradescope reads output as HTML unless it is told that it is text.
    pub fn gradescope(&self) -> String {
        let test = |mark: &Mark| {
            let (score, maximum) = mark.worth();
            let mut test = json!({
                "name": mark.name, "name_format": "text", "score": score, "max_score": maximum,
                "output": format!("{}\n{}", mark.title, mark.details()).trim(), "output_format": "text",
            });
            match mark.outcome {
                Outcome::Passed => test["status"] = "passed".into(),
                Outcome::Failed { .. } => test["status"] = "failed".into(),
                Outcome::NotRun(_) => {}
            }
            test
        };
        let results = json!({
            "score": self.score(), "execution_time": self.time.as_secs(),
            "output": format!("{}\n{}", self.dialect, self.summary()), "output_format": "text",
            "tests": Vec::from_iter(self.marks.iter().map(test)),
        });
        format!("{results:#}\n")
    }
}
