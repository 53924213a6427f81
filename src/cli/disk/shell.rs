//! `platterfs disk shell`.

use std::process::ExitCode;

use crate::course::disk_client::shell;
use crate::course::shell::Transport;
use crate::disk::remote::Address;

/// Type requests to a disk server
///
/// From a pipe it prints only the replies, and exits 1 if any was No.
#[derive(clap::Args)]
#[command(after_help = "Example:
  printf 'W 0 0 5 hello\\nR 0 0\\n' | platterfs disk shell 127.0.0.1:10356")]
pub struct DiskShellArgs {
    /// The server: HOST:PORT, or a port on this machine
    #[arg(value_name = "ADDR", value_parser = Address::of_disk_server)]
    address: Address,
    /// The server reads lines, not frames
    #[arg(long)]
    lines: bool,
}

pub fn run(args: DiskShellArgs) -> anyhow::Result<ExitCode> {
    let transport = if args.lines { Transport::Lines } else { Transport::Frames };
    Ok(if shell::run(args.address, transport)? { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
