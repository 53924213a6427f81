//! `platterfs disk`: the bare drive, with no file system in the way.

mod control;
mod serve;
mod shell;
mod random;
mod schedule;

use std::process::ExitCode;

/// Serve the simulated drive over TCP, talk to one sector by sector, or work a scheduling exercise
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk serve disk.img --cylinders 256 --sectors 16 &
  platterfs disk shell 127.0.0.1:10356")]
pub struct DiskArgs {
    #[command(subcommand)]
    command: DiskCommand,
}

#[derive(clap::Subcommand)]
enum DiskCommand {
    Serve(serve::DiskServeArgs),
    Shell(shell::DiskShellArgs),
    Random(random::DiskRandomArgs),
    Schedule(schedule::DiskScheduleArgs),
}

pub fn run(args: DiskArgs) -> anyhow::Result<ExitCode> {
    match args.command {
        DiskCommand::Serve(args) => serve::run(args),
        DiskCommand::Shell(args) => shell::run(args),
        DiskCommand::Random(args) => random::run(args),
        DiskCommand::Schedule(args) => schedule::run(args),
    }
}
