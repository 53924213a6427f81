//! Arguments and wiring.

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

use std::process::ExitCode;

use clap::Parser;

/// A POSIX file system on a simulated disk that you can watch, slow down and break.
#[derive(Parser)]
#[command(name = "platterfs", version)]
enum Command {
    Mkfs(mkfs::Args),
    Mount(mount::Args),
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
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let (result, failure) = match Command::parse() {
        Command::Mkfs(args) => (mkfs::run(args), 1),
        Command::Mount(args) => (mount::run(args), 1),
        Command::Unmount(args) => (unmount::run(args), 1),
        Command::Fsck(args) => (fsck::run(args), 8),
        Command::Inspect(args) => (inspect::run(args), 1),
        Command::Disk(args) => (disk::run(args), 1),
        Command::Serve(args) => (serve::run(args), 1),
        Command::Shell(args) => (shell::run(args), 1),
        Command::Stats(args) => (stats::run(args), 1),
        Command::Fault(args) => (fault::run(args), 1),
        Command::Powercut(args) => (powercut::run(args), 1),
        Command::Crashtest(args) => (crashtest::run(args), 2),
        Command::Compare(args) => (compare::run(args), 2),
        Command::Report(args) => (report::run(args), 1),
    };
    result.unwrap_or_else(|error| {
        eprintln!("platterfs: {error:#}");
        ExitCode::from(failure)
    })
}
