//! Plays checks on a subject, and decides what each is worth.
//!
//! One fault is paid for once. A check that fails counts for nothing if a check that it needs has not passed, or if
//! the program broke down in the same kind of request as before.

use std::collections::VecDeque;
use std::time::Duration;

use anyhow::Result;
use rustc_hash::{FxHashMap, FxHashSet};

use super::checks::{Check, CheckStep};
use super::expected::{Expected, brief};
use super::subject::{CheckEnd, Move, Subject, Trouble};
use super::template::Values;
use crate::course::shell::reply::is_refusal;
use crate::trial::harness::interrupt;

/// How many lines of the exchange a failure shows.
const SHOWN_LINES: usize = 16;
/// A kind of request that has hung before is waited for this many times less.
const IMPATIENCE: u32 = 3;

pub enum Outcome {
    Passed,
    Failed { exchange: Vec<String>, fault: String },
    NotRun(String),
}

/// Why a check ended early.
enum Stop {
    Wrong(String),
    /// With the kind of request.
    Trouble(Trouble, Vec<u8>),
}

pub struct Runner {
    subject: Box<dyn Subject>,
    timeout: Duration,
    /// The checks that have failed, and those that were not run because of them.
    lacking: FxHashSet<String>,
    /// For each kind of request in which the program has broken down, the check that paid for it.
    breakdowns: FxHashMap<Vec<u8>, String>,
    exchange: VecDeque<String>,
}

impl Runner {
    pub fn new(subject: Box<dyn Subject>, timeout: Duration) -> Self {
        let (lacking, breakdowns, exchange) = Default::default();
        Self { subject, timeout, lacking, breakdowns, exchange }
    }

    /// It fails only if it is interrupted.
    pub fn run(&mut self, check: &Check) -> Result<Outcome> {
        if let Some((_, why)) = check.conditions.iter().find(|(name, _)| !self.subject.meets(name)) {
            return Ok(Outcome::NotRun((*why).into()));
        }
        let mut values = Values { seed: fastrand::u64(..), numbers: self.subject.numbers(), is_dry: false };
        if let Err(why) = self.subject.begin(&values.stem()) {
            return Ok(Outcome::NotRun(why));
        }
        let played = check.steps.iter().try_for_each(|step| self.play(step, &mut values)).and_then(|()| {
            let afterwards = |trouble| Stop::Trouble(trouble, check.name.clone().into());
            self.exchange.push_back("(afterwards)".into());
            self.subject.check_alive().map_err(afterwards)
        });
        self.subject.end(match played {
            Ok(()) => CheckEnd::Passed,
            Err(Stop::Trouble(Trouble::Breakdown(_), _)) => CheckEnd::BrokeDown,
            Err(_) => CheckEnd::Failed,
        });
        interrupt::check()?;
        let exchange = std::mem::take(&mut self.exchange).into();
        Ok(played.map_or_else(|stop| self.charge(check, stop, exchange), |()| Outcome::Passed))
    }

    fn charge(&mut self, check: &Check, stop: Stop, exchange: Vec<String>) -> Outcome {
        let (fault, kind) = match stop {
            Stop::Trouble(Trouble::CannotRun(why), _) => return Outcome::NotRun(why),
            Stop::Trouble(Trouble::Breakdown(what), kind) => (what, Some(kind)),
            Stop::Wrong(fault) => (fault, None),
        };
        self.lacking.insert(check.name.clone());
        if let Some(needed) = check.needs.iter().find(|name| self.lacking.contains(*name)) {
            return Outcome::NotRun(format!("it needs {needed}"));
        }
        match kind.map(|kind| self.breakdowns.entry(kind).or_insert_with(|| check.name.clone())) {
            Some(first) if *first != check.name => Outcome::NotRun(format!("it broke down as in {first}")),
            _ => Outcome::Failed { exchange, fault },
        }
    }

    fn play(&mut self, step: &CheckStep, values: &mut Values) -> Result<(), Stop> {
        let cannot =
            |error: anyhow::Error| Stop::Trouble(Trouble::CannotRun(format!("{error:#}")), Vec::new());
        let subjects_numbers = values.numbers.len();
        values.numbers.extend([("n", 0), ("client", 1)]);
        for round in 0..step.rounds(values).map_err(cannot)? {
            interrupt::check().map_err(cannot)?;
            let mut parts = Vec::new();
            for &client in &step.clients {
                values.numbers.splice(subjects_numbers.., [("n", round as i64), ("client", client as i64)]);
                let expected = Expected::parse(&step.expected, values).map_err(cannot)?;
                parts.push((client, values.expand(&step.request).map_err(cannot)?, expected));
            }
            self.play_round(step, &parts)?;
        }
        values.numbers.truncate(subjects_numbers);
        Ok(())
    }

    fn play_round(&mut self, step: &CheckStep, parts: &[(usize, Vec<u8>, Expected)]) -> Result<(), Stop> {
        let verb = parts[0].1.split(|&byte| byte == b' ').next().unwrap_or_default();
        // A server that takes one client at a time hangs on whatever a second one sends.
        let kind: &[u8] = match parts[0].2 {
            _ if step.clients != [1] => b"several clients",
            // One missing test of an argument may be shared by every kind of request.
            Expected::No(_) if !self.breakdowns.contains_key(verb) => b"refusals",
            _ => verb,
        };
        let timeout = self.timeout / if self.breakdowns.contains_key(kind) { IMPATIENCE } else { 1 };
        let moves = Vec::from_iter(parts.iter().map(|(client, request, expected)| Move {
            client: *client,
            request,
            delivery: step.delivery,
            expected,
            timeout,
        }));
        let label =
            |it: &Move| if step.clients == [1] { String::new() } else { format!("client {} ", it.client) };
        for it in &moves {
            let sent = self.subject.send(it);
            self.note(format!("{}> {}", label(it), brief(sent.as_deref().unwrap_or(it.request))));
            sent.map_err(|trouble| Stop::Trouble(trouble, kind.into()))?;
        }
        // Every reply is read, even after a wrong one, so that none is left for the next check.
        let (reader, mut verdict) = (self.subject.reader(), Ok(()));
        for it in &moves {
            let reply = self.subject.receive(it).map_err(|trouble| Stop::Trouble(trouble, kind.into()))?;
            self.note(format!("{}< {}", label(it), brief(&reply)));
            if verdict.is_err() || it.expected.is_met_by(&reply, reader) {
                continue;
            }
            verdict = Err(if step.may_be_refused && is_refusal(&reply) {
                Stop::Trouble(
                    Trouble::CannotRun(format!("the course allows the answer `{}`", brief(&reply))),
                    vec![],
                )
            } else {
                let (expected, came) = (it.expected.describe(&reply, reader), brief(&reply));
                let (expected, detail) = expected.split_at(expected.find('\n').unwrap_or(expected.len()));
                Stop::Wrong(format!("expected: {expected}\ncame:     {}{came}{detail}", label(it)))
            });
        }
        verdict
    }

    fn note(&mut self, line: String) {
        self.exchange.push_back(line);
        if self.exchange.len() > SHOWN_LINES {
            self.exchange.pop_front();
            self.exchange[0] = "...".into();
        }
    }
}
