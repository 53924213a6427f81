//! The textbook's exercise in head scheduling: making one up, and writing out its answers.

mod exercise;
mod requests;

use std::io::{self, Write};

use crate::disk::Scheduler;
pub use exercise::{Exercise, Solution};
pub use requests::{parse_number, parse_requests};

/// As many as the textbook's exercise has.
const MADE_UP_REQUESTS: usize = 8;

/// What the user has said of an exercise. The seed makes up the rest.
pub struct Given {
    pub cylinders: u32,
    pub head: Option<u32>,
    pub heading_up: Option<bool>,
    pub requests: Vec<u32>,
    pub seed: Option<u64>,
}

impl Given {
    pub fn complete(self) -> io::Result<Exercise> {
        let Self { cylinders, mut requests, .. } = self;
        let mut random = fastrand::Rng::with_seed(self.seed.unwrap_or(0));
        // Both are drawn even if given, so that fixing one leaves the rest of a seed's exercise alone. A head in the
        // middle half of the disk most likely has requests on both sides.
        let (head, heading_up) = (cylinders / 4 + random.u32(..=(cylinders - 1) / 2), random.bool());
        let is_made_up = requests.is_empty() && self.seed.is_some();
        while is_made_up && requests.len() < MADE_UP_REQUESTS.min(cylinders as usize) {
            let cylinder = random.u32(..cylinders);
            requests.extend((!requests.contains(&cylinder)).then_some(cylinder));
        }
        let heading_up = self.heading_up.unwrap_or(!is_made_up || heading_up);
        Exercise::new(cylinders, self.head.unwrap_or(head), heading_up, requests)
    }
}

pub fn write_exercise(out: &mut impl Write, exercise: &Exercise) -> io::Result<()> {
    let requests: Vec<String> = exercise.requests.iter().map(u32::to_string).collect();
    writeln!(out, "{exercise}.\nRequests, in order of arrival: {}", requests.join(" "))
}

pub fn write_question(out: &mut impl Write, schedulers: &[Scheduler]) -> io::Result<()> {
    let names: Vec<&str> = schedulers.iter().map(|scheduler| scheduler.name()).collect();
    writeln!(out, "Give the order of service and the cylinders travelled under {}.", names.join(", "))
}

pub fn write_solutions(out: &mut impl Write, solutions: &[&Solution]) -> io::Result<()> {
    let width = solutions.iter().map(|solution| order(solution).len()).max().unwrap_or(0);
    solutions.iter().try_for_each(|solution| {
        let (name, total) = (solution.scheduler.name(), solution.total);
        writeln!(out, "{name:<6} {:<width$}  total {total}", order(solution))
    })
}

fn order(solution: &Solution) -> String {
    let word = |&(cylinder, is_request): &(u32, bool)| match is_request {
        true => cylinder.to_string(),
        false => format!("({cylinder})"),
    };
    solution.stops.iter().map(word).collect::<Vec<_>>().join(" ")
}
