//! `platterfs unmount`.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;

use super::shown;
use crate::control::{Client, MountPoint};
use crate::fuse;

/// Unmount a disk, and wait until everything is on it
///
/// It fails if the mount is in use, or if the last writes failed. It also clears a mount whose daemon has died.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs unmount mnt")]
pub struct Args {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Leave the tree now and return; the daemon goes on until nothing is in use
    #[arg(short, long)]
    lazy: bool,
}

pub fn run(args: Args) -> anyhow::Result<ExitCode> {
    let named = |outcome: io::Result<()>| outcome.with_context(|| shown(&args.directory).to_string());
    let point = MountPoint::at(&args.directory).with_context(|| shown(&args.directory).to_string())?;
    if args.lazy {
        return named(fuse::detach(&point.directory)).map(|()| ExitCode::SUCCESS);
    }
    let mut was_tried = false;
    let outcome = Client::connect(&args.directory).and_then(|client| {
        client.unmount(|directory| {
            was_tried = true;
            fuse::unmount(directory)
        })
    });
    match outcome {
        // Whoever still has files open there can do nothing with them.
        Err(error) if error.kind() == ErrorKind::NotConnected && !was_tried => {
            named(fuse::detach(&point.directory))?
        }
        outcome => outcome?,
    }
    Ok(ExitCode::SUCCESS)
}
