//! A set of checks, and the text in which it is written. `docs/grade.md` describes that for teachers.
//!
//! Every fault in the text is found here, before any student's program is started.

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use rustc_hash::FxHashSet;

use super::calls;
use super::expected::Expected;
use super::template::Values;
use crate::text::shown;
use crate::trial::compare::read_text;

const MAX_CLIENTS: usize = 16;
const MAX_ROUNDS: usize = 10_000;
const MAX_POINTS: f64 = 1e6;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SubjectKind {
    Disk,
    Files,
    Mount,
}

impl SubjectKind {
    pub fn name(self) -> &'static str {
        ["disk", "files", "mount"][self as usize]
    }

    pub fn built_in_checks(self) -> &'static str {
        [include_str!("disk.checks"), include_str!("files.checks"), include_str!("mount.checks")]
            [self as usize]
    }
}

/// What a check may ask of the dialect or the run, and what to say where it does not hold.
const CONDITIONS: [(&str, &str); 4] = [
    ("command", "it needs `-- COMMAND`, to start the program again"),
    ("frames", "it is only for servers that read frames"),
    ("counted", "it is only for servers whose W has a count"),
    ("administrator", "the server has no administrator"),
];

pub struct CheckSet {
    pub kind: SubjectKind,
    pub checks: Vec<Check>,
}

pub struct Check {
    pub name: String,
    pub points: f64,
    pub title: String,
    /// Earlier checks, of features that this one only uses.
    pub needs: Vec<String>,
    pub conditions: Vec<(&'static str, &'static str)>,
    pub steps: Vec<CheckStep>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Delivery {
    #[default]
    Whole,
    /// In two pieces, with a pause.
    Slowly,
    /// The client leaves after the first piece.
    Halfway,
}

/// The texts are templates.
#[derive(Default)]
pub struct CheckStep {
    /// All of them send the request before any reads its reply. They count from 1.
    pub clients: Vec<usize>,
    pub rounds: String,
    /// A refusal shows that the program has a limit which the course allows.
    pub may_be_refused: bool,
    pub delivery: Delivery,
    pub request: String,
    pub expected: String,
}

impl CheckSet {
    /// Reads a file, or standard input for `-`. With no file it is the built-in set.
    pub fn read(kind: SubjectKind, path: Option<&Path>) -> Result<Self> {
        let Some(path) = path else { return Self::parse(kind, kind.built_in_checks()) };
        let text = String::from_utf8(read_text(path)?.bytes).context("not UTF-8; write other bytes as \\xff");
        text.and_then(|text| Self::parse(kind, &text)).with_context(|| shown(path).to_string())
    }

    fn parse(kind: SubjectKind, text: &str) -> Result<Self> {
        let (mut set, mut names) = (Self { kind, checks: Vec::new() }, FxHashSet::default());
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if !line.is_empty() && !line.starts_with('#') {
                set.add_line(line, &mut names).with_context(|| format!("line {number}"))?;
            }
        }
        if let Some(empty) = set.checks.iter().find(|check| check.steps.is_empty()) {
            bail!("the check {} has no steps", empty.name);
        }
        ensure!(!set.checks.is_empty(), "it holds no checks");
        Ok(set)
    }

    fn add_line(&mut self, line: &str, names: &mut FxHashSet<String>) -> Result<()> {
        // Word processors put these in, and a request that holds one would fail for every student.
        let is_odd =
            |it: &char| it.is_whitespace() && !it.is_ascii() || matches!(it, '\u{200b}' | '\u{feff}');
        if let Some(odd) = line.chars().find(is_odd) {
            bail!("it holds the invisible character {}; type a plain space", odd.escape_unicode());
        }
        let (word, rest) = first_word(line);
        let word = word.to_ascii_lowercase();
        if word == "check" {
            let check = Check::parse(rest)?;
            ensure!(names.insert(check.name.clone()), "there is already a check {}", check.name);
            self.checks.push(check);
            return Ok(());
        }
        let check = self.checks.last_mut().context("a step needs `check NAME POINTS TITLE` before it")?;
        let mut words =
            rest.split([' ', '\t', ',']).filter(|word| !word.is_empty()).map(str::to_ascii_lowercase);
        match &*word {
            "needs" => words.try_for_each(|name| {
                ensure!(names.contains(&name) && name != check.name, "no earlier check is called {name:?}");
                check.needs.push(name);
                Ok(())
            }),
            "when" => words.try_for_each(|name| {
                let choices = CONDITIONS.map(|condition| (condition.0, condition));
                check.conditions.push(crate::units::choose(&name, &choices, "no condition")?);
                Ok(())
            }),
            _ => {
                let step = CheckStep::parse(line, self.kind)?;
                check.conditions.extend((step.request == "restart").then_some(CONDITIONS[0]));
                check.steps.push(step);
                Ok(())
            }
        }
    }

    /// Keeps the checks whose names match one of the patterns.
    pub fn keep_only(&mut self, patterns: &[String]) -> Result<()> {
        let parse = |text: &String| {
            let pattern = glob::Pattern::new(&text.trim().to_ascii_lowercase()).ok();
            let pattern =
                pattern.filter(|pattern| self.checks.iter().any(|check| pattern.matches(&check.name)));
            pattern.with_context(|| format!("no check is called {text:?}; --print-checks shows them"))
        };
        let patterns = patterns.iter().map(parse).collect::<Result<Vec<_>>>()?;
        self.checks.retain(|check| patterns.is_empty() || patterns.iter().any(|it| it.matches(&check.name)));
        Ok(())
    }
}

impl Check {
    fn parse(text: &str) -> Result<Self> {
        let (name, rest) = first_word(text);
        let (points, title) = first_word(rest);
        let is_plain = name.chars().all(|it| it.is_alphanumeric() || "-_.".contains(it));
        ensure!(
            is_plain && !name.is_empty(),
            "a check's name has letters, digits, -, _ and ., unlike {name:?}"
        );
        let points =
            points.parse().ok().filter(|points| (0.0..=MAX_POINTS).contains(points)).with_context(|| {
                format!(
                    "{points:?} is no number of points, such as 2 or 0.5; write `check NAME POINTS TITLE`"
                )
            })?;
        let (name, title) = (name.to_ascii_lowercase(), shown(&title.replace('\t', " ")).to_string());
        Ok(Self { name, points, title, needs: Vec::new(), conditions: Vec::new(), steps: Vec::new() })
    }
}

impl CheckStep {
    fn parse(line: &str, kind: SubjectKind) -> Result<Self> {
        let (mut request, expected) = line.split_once("=>").unwrap_or((line, ""));
        ensure!(!line.ends_with("=>"), "nothing follows the =>");
        let mut step = Self { clients: vec![1], rounds: "1".into(), ..Self::default() };
        let client = |word: &str| {
            let number = word.parse().ok().filter(|number| (1..=MAX_CLIENTS).contains(number));
            number.with_context(|| format!("clients are 1 to {MAX_CLIENTS}, not {word:?}"))
        };
        loop {
            let (word, mut rest) = first_word(request);
            match word {
                "maybe" => step.may_be_refused = true,
                "slowly" => step.delivery = Delivery::Slowly,
                "halfway" => step.delivery = Delivery::Halfway,
                "clients" | "repeat" => {
                    let count;
                    (count, rest) = match rest.starts_with('{') {
                        true => rest.split_at(rest.find('}').map_or(rest.len(), |at| at + 1)),
                        false => first_word(rest),
                    };
                    match word {
                        "clients" => step.clients = (1..=client(count)?).collect(),
                        _ => step.rounds = count.into(),
                    }
                }
                _ if let Some(number) = word.strip_suffix(':') => step.clients = vec![client(number)?],
                _ => break,
            }
            request = rest;
        }
        (step.request, step.expected) = (request.trim().into(), expected.trim().into());
        step.check_spelling(kind).map(|()| step)
    }

    fn check_spelling(&self, kind: SubjectKind) -> Result<()> {
        ensure!(!self.request.is_empty(), "the step has no request");
        let mut numbers = vec![("n", 1), ("client", 1)];
        if kind == SubjectKind::Disk {
            numbers.extend([("cylinders", 256), ("sectors", 16), ("size", 256), ("usual", 16)]);
        }
        let values = Values { seed: 0, numbers, is_dry: true };
        self.rounds(&values)?;
        Expected::parse(&self.expected, &values)?;
        let request = values.expand(&self.request)?;
        if kind == SubjectKind::Mount && self.request != "restart" {
            ensure!(self.delivery == Delivery::Whole, "a call on a mount cannot be made in pieces");
            calls::Call::parse(&request)?;
        }
        Ok(())
    }

    pub fn rounds(&self, values: &Values) -> Result<usize> {
        let text = String::from_utf8_lossy(&values.expand(&self.rounds)?).into_owned();
        let rounds = text.parse().ok().filter(|rounds| (1..=MAX_ROUNDS).contains(rounds));
        rounds.with_context(|| format!("repeat takes 1 to {MAX_ROUNDS}, not {text:?}"))
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.trim_start().split_once([' ', '\t']).unwrap_or((text.trim_start(), ""));
    (word, rest.trim_start())
}
