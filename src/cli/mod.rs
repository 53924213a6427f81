//! The command line: it parses arguments, wires the layers together, and prints a failure as one line.
//!
//! To add a command, give it a file with a `NameArgs` struct, whose doc comment is its help, and a `run`.
//! Then add its `mod` line, its variant of `CommandLine` and its arm in `run` below. `run` returns an error
//! for a failure, a `WrongUsage` for a bad argument, and an exit code for any other result.
//! The `-o` options are in `options.rs`.

mod heap;
mod text_file;
mod meter;
mod logging;
mod options;
mod span;
mod admission;
mod aliases;
mod observe;
mod hints;
mod mkfs;
mod mount;
mod unmount;
mod fsck;
mod scrub;
mod checksum;
mod resize;
mod export;
mod snapshot;
mod inspect;
mod disk;
mod serve;
mod shell;
mod stats;
mod explain;
mod watch;
mod fault;
mod powercut;
mod trial;
mod crashtest;
mod faulttest;
mod compare;
mod grade;
mod report;
mod manuals;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use clap::builder::{OsStringValueParser, TypedValueParser};
use clap::error::ErrorKind;

use crate::disk::remote::net::Listener;
use crate::fs::attach::Location;
use crate::text::shown;
use crate::units::{BareNumber, parse_duration};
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
enum CommandLine {
    Mkfs(mkfs::MkfsArgs),
    Mount(mount::MountArgs),
    #[command(alias = "umount")]
    Unmount(unmount::UnmountArgs),
    Fsck(fsck::FsckArgs),
    Scrub(scrub::ScrubArgs),
    Checksum(checksum::ChecksumArgs),
    Resize(resize::ResizeArgs),
    Export(export::ExportArgs),
    Snapshot(snapshot::SnapshotArgs),
    Inspect(inspect::InspectArgs),
    Disk(disk::DiskArgs),
    Serve(serve::ServeArgs),
    Shell(shell::ShellArgs),
    Stats(stats::StatsArgs),
    Explain(explain::ExplainArgs),
    Watch(watch::WatchArgs),
    Fault(fault::FaultArgs),
    Powercut(powercut::PowercutArgs),
    Crashtest(crashtest::CrashtestArgs),
    Faulttest(faulttest::FaulttestArgs),
    Compare(compare::CompareArgs),
    Grade(grade::GradeArgs),
    Report(report::ReportArgs),
    #[command(hide = true)]
    Manuals(manuals::ManualsArgs),
}

/// The command line is at fault, and nothing was tried.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct WrongUsage(String);

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    heap::keep_freed_memory();
    crate::signals::survive_file_limit();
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
    // fsck(8) and mount(8) define their own codes. The commands that test keep 1 for a finding, as diff does.
    let (failure_code, usage_code) = match words.first().and_then(|command| command.to_str()) {
        Some("fsck" | "scrub") => (8, 8),
        Some("compare" | "grade" | "crashtest" | "faulttest") => (2, 2),
        _ => alias.and_then(Alias::failure_code).map_or((1, 2), |code| (code, 1)),
    };
    hints::around(run, words).unwrap_or_else(|error| {
        complain(&error, if error.is::<WrongUsage>() { usage_code } else { failure_code })
    })
}

fn run(words: Vec<OsString>) -> anyhow::Result<ExitCode> {
    let command = match CommandLine::try_parse_from(["platterfs".into()].into_iter().chain(words)) {
        Ok(command) => command,
        Err(error)
            if error.use_stderr() && error.kind() != ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand =>
        {
            return Err(WrongUsage(in_one_line(&error)).into());
        }
        Err(help) => help.exit(),
    };
    match command {
        CommandLine::Mkfs(args) => mkfs::run(args),
        CommandLine::Mount(args) => mount::run(args),
        CommandLine::Unmount(args) => unmount::run(args),
        CommandLine::Fsck(args) => fsck::run(args),
        CommandLine::Scrub(args) => scrub::run(args),
        CommandLine::Checksum(args) => checksum::run(args),
        CommandLine::Resize(args) => resize::run(args),
        CommandLine::Export(args) => export::run(args),
        CommandLine::Snapshot(args) => snapshot::run(args),
        CommandLine::Inspect(args) => inspect::run(args),
        CommandLine::Disk(args) => disk::run(args),
        CommandLine::Serve(args) => serve::run(args),
        CommandLine::Shell(args) => shell::run(args),
        CommandLine::Stats(args) => stats::run(args),
        CommandLine::Explain(args) => explain::run(args),
        CommandLine::Watch(args) => watch::run(args),
        CommandLine::Fault(args) => fault::run(args),
        CommandLine::Powercut(args) => powercut::run(args),
        CommandLine::Crashtest(args) => crashtest::run(args),
        CommandLine::Faulttest(args) => faulttest::run(args),
        CommandLine::Compare(args) => compare::run(args),
        CommandLine::Grade(args) => grade::run(args),
        CommandLine::Report(args) => report::run(args),
        CommandLine::Manuals(args) => manuals::run(args),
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

/// Prints a failure as one line. EPIPE on standard output is not printed: the reader, such as `head`, just left.
fn complain(error: &anyhow::Error, code: u8) -> ExitCode {
    let errno = error.downcast_ref().and_then(io::Error::raw_os_error);
    if errno != Some(libc::EPIPE) || error.chain().count() > 1 {
        warn(format!("{error:#}").trim().replace(char::is_control, " "));
    }
    ExitCode::from(code)
}

/// Prints a line on standard error. A closed standard error does not fail the command.
fn warn(message: impl Display) {
    writeln!(io::stderr(), "platterfs: {message}").ok();
}

/// Warns of `danger` if other machines can reach `listener`.
fn warn_if_exposed(listener: &Listener, danger: &str) {
    if !listener.is_local() {
        warn(format_args!("warning: {listener} is beyond loopback, and {danger}"));
    }
}

/// Parses a `DISK` argument, whose path need not be UTF-8.
fn disk_location() -> impl TypedValueParser<Value = Location> {
    OsStringValueParser::new().try_map(|text| Location::parse(&text))
}

/// Parses the value of a `--timeout`.
fn parse_timeout(text: &str) -> io::Result<Duration> {
    parse_duration(text, BareNumber::Refused)
}
