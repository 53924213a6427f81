//! `platterfs disk schedule`.

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use crate::cli::{WrongUsage, text_file};
use crate::disk::{Exercise, Scheduler, Solution};
use crate::view::report::schedule_slide;

/// As many as the textbook's exercise has.
const MADE_UP_REQUESTS: usize = 8;

/// Work a head-scheduling exercise with each of the drive's schedulers
///
/// Each line has a scheduler, the order in which it serves the requests, and the cylinders that the head
/// travels. An edge of the disk that the head only visits is in brackets. The way back of cscan and
/// clook counts as travel.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  platterfs disk schedule --cylinders 200 --head 53 --down 98 183 37 122 14 124 65 67
  platterfs disk schedule --seed 7 --quiz
  platterfs disk schedule --seed 7 --svg answers.svg")]
pub struct DiskScheduleArgs {
    /// The cylinders of the waiting requests, in order of arrival
    #[arg(value_name = "CYLINDER", required_unless_present = "seed", value_parser = parse_cylinders)]
    requests: Vec<CylinderList>,
    /// How many cylinders the disk has
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = clap::value_parser!(u32).range(1..))]
    cylinders: u32,
    /// The cylinder on which the head starts
    #[arg(long, value_name = "CYLINDER", required_unless_present = "seed")]
    head: Option<u32>,
    /// The head is moving towards cylinder 0
    #[arg(long, conflicts_with = "up")]
    down: bool,
    /// The head is moving away from cylinder 0 (the default)
    #[arg(long)]
    up: bool,
    /// Make up whatever is not given. The same seed gives the same exercise
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Print the exercise, and hold back the answers
    #[arg(long)]
    quiz: bool,
    /// Only this scheduler: fcfs, sstf, scan, look, cscan or clook. May be repeated
    #[arg(long, value_name = "NAME", value_delimiter = ',', value_parser = Scheduler::named)]
    scheduler: Vec<Scheduler>,
    /// Also draw the head's zigzags in this file
    #[arg(long, value_name = "FILE.svg")]
    svg: Option<PathBuf>,
}

/// One argument. Books print the requests with commas, and they may be pasted that way.
#[derive(Clone)]
struct CylinderList(Vec<u32>);

fn parse_cylinders(text: &str) -> Result<CylinderList, &'static str> {
    let numbers = text.split([',', ' ']).filter(|word| !word.is_empty()).map(str::parse);
    numbers.collect::<Result<_, _>>().map(CylinderList).map_err(|_| "a cylinder is a whole number, from 0")
}

pub fn run(args: DiskScheduleArgs) -> anyhow::Result<ExitCode> {
    let exercise = exercise(&args).map_err(|error| WrongUsage(error.to_string()))?;
    let schedulers = if args.scheduler.is_empty() { &Scheduler::ALL[..] } else { &args.scheduler };
    let solve = |&scheduler: &Scheduler| match args.quiz {
        true => (scheduler, None),
        false => (scheduler, Some(exercise.solve(scheduler))),
    };
    let answers: Vec<_> = schedulers.iter().map(solve).collect();
    if let Some(path) = &args.svg {
        text_file::save(path, &schedule_slide(&exercise, &answers), 0o666)?;
    }
    let mut out = io::stdout().lock();
    if args.seed.is_some() || args.quiz {
        let requests: Vec<String> = exercise.requests.iter().map(u32::to_string).collect();
        writeln!(out, "{exercise}.\nRequests, in order of arrival: {}", requests.join(" "))?;
    }
    if args.quiz {
        let names: Vec<&str> = schedulers.iter().map(|scheduler| scheduler.name()).collect();
        writeln!(out, "Give the order of service and the cylinders travelled under {}.", names.join(", "))?;
    }
    let solutions: Vec<&Solution> = answers.iter().filter_map(|(_, solution)| solution.as_ref()).collect();
    let width = solutions.iter().map(|solution| order(solution).len()).max().unwrap_or(0);
    for solution in solutions {
        writeln!(
            out,
            "{:<6} {:<width$}  total {}",
            solution.scheduler.name(),
            order(solution),
            solution.total
        )?;
    }
    Ok(ExitCode::SUCCESS)
}

fn order(solution: &Solution) -> String {
    let word = |&(cylinder, is_request): &(u32, bool)| match is_request {
        true => cylinder.to_string(),
        false => format!("({cylinder})"),
    };
    solution.stops.iter().map(word).collect::<Vec<_>>().join(" ")
}

fn exercise(args: &DiskScheduleArgs) -> io::Result<Exercise> {
    let (mut random, cylinders) = (fastrand::Rng::with_seed(args.seed.unwrap_or(0)), args.cylinders);
    // Both are drawn even if given, so that fixing one leaves the rest of a seed's exercise alone. A head in the
    // middle half of the disk most likely has requests on both sides.
    let (head, heading_up) = (cylinders / 4 + random.u32(..=(cylinders - 1) / 2), random.bool());
    let mut requests: Vec<u32> = args.requests.iter().flat_map(|list| list.0.clone()).collect();
    let is_made_up = requests.is_empty() && args.seed.is_some();
    while is_made_up && requests.len() < MADE_UP_REQUESTS.min(cylinders as usize) {
        let cylinder = random.u32(..cylinders);
        requests.extend((!requests.contains(&cylinder)).then_some(cylinder));
    }
    let heading_up = !args.down && (args.up || !is_made_up || heading_up);
    Exercise::new(cylinders, args.head.unwrap_or(head), heading_up, requests)
}
