//! `platterfs unmount`.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context, bail};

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
    /// For a daemon that does not answer: fail whatever waits for it, and return (root only)
    #[arg(short, long)]
    force: bool,
}

pub fn run(Args { directory, lazy, force }: Args) -> anyhow::Result<ExitCode> {
    let name = || shown(&directory).to_string();
    let place = MountPoint::at(&directory).with_context(name)?.directory;
    if force {
        fuse::abort(&place).with_context(name)?;
    } else if lazy {
        fuse::detach(&place).with_context(name)?;
    } else {
        match Client::connect(&directory) {
            // Whoever still has files open there can do nothing with them.
            Err(error) if error.kind() == ErrorKind::NotConnected => {
                fuse::detach(&place).with_context(name)?
            }
            Err(error) if error.kind() == ErrorKind::HostUnreachable => {
                fuse::unmount(&place).with_context(name)?;
                bail!("{error}; it is unmounted, but its last writes are unconfirmed");
            }
            client => client?.unmount(fuse::unmount)?,
        }
    }
    Ok(ExitCode::SUCCESS)
}
