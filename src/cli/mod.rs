//! Arguments and wiring. Each command has its `Args` and its `run`; a failure becomes one line here.

mod text_file;
mod options;
mod aliases;
mod mkfs;
mod mount;
mod unmount;
mod fsck;
mod inspect;
mod disk;
mod serve;
mod shell;
mod stats;
mod fault;
mod powercut;
mod crashtest;
mod compare;
mod report;
mod manuals;

use std::ffi::OsString;
use std::io::{self, Write};
use std::process::ExitCode;

use anyhow::anyhow;
use clap::Parser;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;

use crate::attach::Location;
use crate::text::shown;
use aliases::Alias;

/// A POSIX file system on a simulated disk that you can watch, slow down and break
#[derive(Parser)]
#[command(
    name = "platterfs",
    version,
    after_help = "Example:
  platterfs mkfs disk.img --size 1G
  platterfs mount disk.img mnt
  platterfs unmount mnt"
)]
enum Command {
    Mkfs(mkfs::Args),
    Mount(mount::Args),
    #[command(alias = "umount")]
    Unmount(unmount::Args),
    Fsck(fsck::Args),
    Inspect(inspect::Args),
    Disk(disk::Args),
    Serve(serve::Args),
    Shell(shell::Args),
    Stats(stats::Args),
    Fault(fault::Args),
    Powercut(powercut::Args),
    Crashtest(crashtest::Args),
    Compare(compare::Args),
    Report(report::Args),
    #[command(hide = true)]
    Manuals(manuals::Args),
}

/// The command line is at fault, and nothing was tried.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUsage(String);

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let mut arguments = std::env::args_os();
    let alias = arguments.next().and_then(|program| Alias::of(&program));
    let words = match alias {
        None => arguments.collect(),
        Some(alias) => match alias.translate(arguments.collect()) {
            Ok(Some(words)) => words,
            Ok(None) => return ExitCode::SUCCESS,
            Err(error) => return complain(&error, 1),
        },
    };
    let (failure_code, usage_code) = match words.first().and_then(|command| command.to_str()) {
        Some("fsck") => (8, 8),
        Some("compare" | "crashtest") => (2, 2),
        _ => alias.and_then(Alias::failure_code).map_or((1, 2), |code| (code, 1)),
    };
    run(words).unwrap_or_else(|error| {
        complain(&error, if error.is::<WrongUsage>() { usage_code } else { failure_code })
    })
}

fn run(words: Vec<OsString>) -> anyhow::Result<ExitCode> {
    let command = match Command::try_parse_from(["platterfs".into()].into_iter().chain(words)) {
        Ok(command) => command,
        Err(error)
            if error.use_stderr() && error.kind() != ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            return Err(WrongUsage(in_one_line(&error)).into());
        }
        Err(help) => help.exit(),
    };
    match command {
        Command::Mkfs(args) => mkfs::run(args),
        Command::Mount(args) => mount::run(args),
        Command::Unmount(args) => unmount::run(args),
        Command::Fsck(args) => fsck::run(args),
        Command::Inspect(args) => inspect::run(args),
        Command::Disk(args) => disk::run(args),
        Command::Serve(args) => serve::run(args),
        Command::Shell(args) => shell::run(args),
        Command::Stats(args) => stats::run(args),
        Command::Fault(args) => fault::run(args),
        Command::Powercut(args) => powercut::run(args),
        Command::Crashtest(args) => crashtest::run(args),
        Command::Compare(args) => compare::run(args),
        Command::Report(args) => report::run(args),
        Command::Manuals(args) => manuals::run(args),
    }
}

/// clap's complaint and its tips, without the paragraphs on usage.
fn in_one_line(error: &clap::Error) -> String {
    let text = error.to_string();
    let paragraphs = text.trim_start_matches("error: ").split("\n\n");
    let kept = paragraphs.take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
    let parts: Vec<String> = kept.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    format!("{}; see `--help`", parts.join("; "))
}

/// Prints the one line. A reader of the output that has seen enough and left needs none.
fn complain(error: &anyhow::Error, code: u8) -> ExitCode {
    let is_bare_io = error.chain().count() == 1;
    if !(is_bare_io
        && error.downcast_ref().is_some_and(|it: &io::Error| it.raw_os_error() == Some(libc::EPIPE)))
    {
        let line = format!("{error:#}");
        writeln!(io::stderr(), "platterfs: {}", line.trim().replace(char::is_control, " ")).ok();
    }
    ExitCode::from(code)
}

/// Parses a `DISK` argument, whose path need not be UTF-8.
fn disk_location() -> impl TypedValueParser<Value = Location> {
    OsStringValueParser::new().try_map(|text| Location::parse(&text))
}

fn parse_size(text: &str) -> anyhow::Result<u64> {
    let sizes = parse_size::Config::new().with_binary();
    sizes.parse_size(text).map_err(|_| anyhow!("{text:?} is not a size; write it like 512K, 64M or 1G"))
}
