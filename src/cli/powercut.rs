//! `platterfs powercut`.

use std::path::PathBuf;
use std::process::ExitCode;

use crate::fuse::control_socket::ControlClient;

/// End a mount as a power cut would
///
/// Nothing more is written, even if files are in use; the next mount recovers from the journal. With
/// `mount -o volatile` nothing reaches the disk until it is fsynced, so the cut loses everything else.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs mount disk.img mnt -o volatile
  echo unsaved >mnt/notes.txt
  platterfs powercut mnt")]
pub struct PowercutArgs {
    /// The mount point, or the address of a `disk serve` on this machine
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Keep a torn, random part of what was not yet durable
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
}

pub fn run(args: PowercutArgs) -> anyhow::Result<ExitCode> {
    ControlClient::connect_to_drive(&args.directory)?.cut_power(args.seed)?;
    Ok(ExitCode::SUCCESS)
}
