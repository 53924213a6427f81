//! `platterfs disk random`.

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use anyhow::Context;

use crate::course::disk_client::random::{RandomRun, exercise};
use crate::course::shell::Transport;
use crate::disk::remote::Address;

/// Send random reads and writes to a disk server, and check what is read back
///
/// This overwrites sectors all over the disk. It exits 1 if a sector reads back wrong, or a request that is
/// out of range is accepted.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs disk random 127.0.0.1:10356 1000 --seed 7")]
pub struct DiskRandomArgs {
    /// The server: HOST:PORT, or a port on this machine
    #[arg(value_name = "ADDR", value_parser = Address::of_disk_server)]
    address: Address,
    /// How many requests to send
    count: u64,
    /// Repeat the run that printed this seed
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Go ahead on a formatted disk, and so destroy its file system
    #[arg(long)]
    force: bool,
    /// The server reads lines, not frames
    #[arg(long)]
    lines: bool,
}

pub fn run(args: DiskRandomArgs) -> anyhow::Result<ExitCode> {
    let seed = args.seed.unwrap_or_else(|| fastrand::u32(..).into());
    let transport = if args.lines { Transport::Lines } else { Transport::Frames };
    match exercise(&args.address, RandomRun { transport, count: args.count, seed, force: args.force }) {
        Err(error)
            if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == ErrorKind::BrokenPipe) => {}
        outcome => outcome.with_context(|| args.address.to_string())?,
    }
    Ok(ExitCode::SUCCESS)
}
