//! `platterfs unmount`.

use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, bail};

use super::mount::remount;
use super::{shown, warn};
use crate::fuse;
use crate::fuse::control_socket::{ControlClient, MountPoint};

/// How long `--force` waits for a daemon that says nothing.
const FORCE_TIMEOUT: Duration = Duration::from_secs(2);

/// Unmount a disk, and wait until everything is on it
///
/// It fails if the mount is in use, or if the last writes failed. It also clears a mount whose daemon has died.
#[derive(clap::Args)]
#[command(after_help = "Example:
  platterfs unmount mnt")]
pub struct UnmountArgs {
    /// The mount point
    #[arg(value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    directory: PathBuf,
    /// Leave the tree now and return; the daemon goes on until nothing is in use
    #[arg(short, long)]
    lazy: bool,
    /// For a daemon that does not answer: after two seconds, fail whatever waits for it (root only)
    #[arg(short, long)]
    force: bool,
    /// Remount it read-only if it is busy, as `umount -r` asks at shutdown
    #[arg(long, hide = true)]
    or_read_only: bool,
}

pub fn run(UnmountArgs { directory, lazy, force, or_read_only }: UnmountArgs) -> anyhow::Result<ExitCode> {
    let name = || shown(&directory).to_string();
    let place = MountPoint::at(&directory).with_context(name)?.directory;
    if force {
        abort(&place, &name())?;
    } else if lazy {
        fuse::detach(&place).with_context(name)?;
    } else {
        match ControlClient::connect(&directory) {
            // The daemon is dead, so files that are still open there are useless: detach without waiting.
            Err(error) if error.kind() == ErrorKind::NotConnected => {
                fuse::detach(&place).with_context(name)?
            }
            Err(error) if error.kind() == ErrorKind::HostUnreachable => {
                fuse::unmount(&place).with_context(name)?;
                bail!("{error}; it is unmounted, but its last writes are unconfirmed");
            }
            client => match client?.unmount(fuse::unmount) {
                Err(error) if or_read_only && error.kind() == ErrorKind::ResourceBusy => {
                    remount::run(&directory, &["ro".into()])?;
                    warn(format_args!("{}: it is busy, and was remounted read-only", name()));
                }
                outcome => outcome?,
            },
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn abort(place: &Path, name: &str) -> anyhow::Result<()> {
    // Preparing lifts the mount's stalls, which a caller who will be refused must not do.
    let prepared =
        if fuse::has_sys_admin() { ControlClient::prepare_abort(place, FORCE_TIMEOUT) } else { Ok(false) };
    fuse::abort(place).context(name.to_owned())?;
    if !prepared? {
        let warning = "its daemon did not answer, so any unsynced stores through mappings are lost";
        warn(format_args!("{name}: {warning}"));
    }
    Ok(())
}
