//! `platterfs disk`: the bare drive, with no file system in the way.

mod serve;
mod shell;
mod random;
mod sector_view;

use std::process::ExitCode;

/// Serve the simulated drive over TCP, or talk to one sector by sector
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk serve disk.img --cylinders 256 --sectors 16 &
  platterfs disk shell 127.0.0.1:10356")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    Serve(serve::Args),
    Shell(shell::Args),
    Random(random::Args),
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    match args.command {
        Command::Serve(args) => serve::run(args),
        Command::Shell(args) => shell::run(args),
        Command::Random(args) => random::run(args),
    }
}
