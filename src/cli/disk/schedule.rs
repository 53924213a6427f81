//! `platterfs disk schedule`.

use std::io;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use crate::cli::{WrongUsage, text_file};
use crate::course::schedule::{self, Given};
use crate::disk::Scheduler;
use crate::trial::compare::read_text;
use crate::view::report::schedule_slide;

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
    /// The cylinders of the waiting requests, in order of arrival; or a file that holds them, or -
    #[arg(value_name = "CYLINDER", required_unless_present = "seed")]
    requests: Vec<String>,
    /// How many cylinders the disk has
    #[arg(long, value_name = "N", default_value_t = 200, value_parser = schedule::parse_number)]
    cylinders: u32,
    /// The cylinder on which the head starts
    #[arg(long, value_name = "CYLINDER", required_unless_present = "seed", value_parser = schedule::parse_number)]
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

/// The arguments, or the text of the one file that they name.
fn text_of(arguments: &[String]) -> anyhow::Result<String> {
    let is_list = |word: &str| word.chars().all(|it| it.is_ascii_digit() || ", ".contains(it));
    let names_file = |word: &str| word == "-" || !is_list(word) && Path::new(word).exists();
    Ok(match arguments {
        [path] if names_file(path) => String::from_utf8_lossy(&read_text(path.as_ref())?.bytes).into(),
        _ => arguments.join(" "),
    })
}

pub fn run(args: DiskScheduleArgs) -> anyhow::Result<ExitCode> {
    let requests = schedule::parse_requests(&text_of(&args.requests)?, args.cylinders);
    let requests = requests.map_err(|error| match &args.requests[..] {
        [word] if word.contains(char::is_alphabetic) && !Path::new(word).exists() => {
            WrongUsage(format!("{error}, and no file has that name"))
        }
        _ => WrongUsage(error.to_string()),
    })?;
    let given = Given {
        cylinders: args.cylinders,
        head: args.head,
        heading_up: (args.up || args.down).then_some(args.up),
        requests,
        seed: args.seed,
    };
    let exercise = given.complete().map_err(|error| WrongUsage(error.to_string()))?;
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
        schedule::write_exercise(&mut out, &exercise)?;
    }
    if args.quiz {
        schedule::write_question(&mut out, schedulers)?;
    }
    schedule::write_solutions(&mut out, &Vec::from_iter(answers.iter().flat_map(|(_, solution)| solution)))?;
    Ok(ExitCode::SUCCESS)
}
