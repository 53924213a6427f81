//! `mount -o remount`. The kernel and the daemon each have a half of the options.
//!
//! Invariant: the kernel never lets a write through that the daemon would refuse. So the kernel is the first
//! to become read-only, which also fails while a file is open for writing, and the last to become writable.

use std::path::Path;

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};

use super::daemon::MountDaemon;
use crate::cli::options::OptionSet;
use crate::cli::shown;
use crate::fs::AccessTimes;
use crate::fuse::control_socket::ControlClient;
use crate::fuse::{Flag, has_sys_admin};

/// The command's half.
pub fn run(directory: &Path, options: &[String]) -> anyhow::Result<()> {
    let ask = |is_trial| ControlClient::connect(directory)?.remount(options.to_vec(), is_trial);
    let flags = MsFlags::from_bits_truncate(ask(true)?);
    if !has_sys_admin() {
        bail!("{}: only root can remount; unmount, and mount again", shown(directory));
    }
    let is_read_only = flags.contains(MsFlags::MS_RDONLY);
    if !is_read_only {
        ask(false)?;
    }
    match set_flags(directory, flags) {
        Err(Errno::EBUSY) => {
            bail!("{}: it is busy; close the files that are deleted or open for writing", shown(directory))
        }
        outcome => outcome.with_context(|| format!("cannot remount {}", shown(directory)))?,
    }
    if is_read_only {
        ask(false)?;
    }
    Ok(())
}

fn set_flags(directory: &Path, flags: MsFlags) -> nix::Result<()> {
    mount(None::<&str>, directory, None::<&str>, flags | MsFlags::MS_REMOUNT, None::<&str>)
}

/// Puts `strictatime` and `nodiratime` into the mount table, which fuser cannot. mount(8) builds a remount's
/// options from that table, and would undo them. Only root may, and only root remounts.
pub fn show_access_times(directory: &Path, options: &OptionSet) {
    let flags = kernel_flags(options);
    if flags.intersects(MsFlags::MS_STRICTATIME | MsFlags::MS_NODIRATIME) {
        set_flags(directory, flags | MsFlags::MS_BIND).ok();
    }
}

fn kernel_flags(options: &OptionSet) -> MsFlags {
    let has = |flag| options.kernel.flags.contains(&flag);
    let mut flags = match options.files.access_times {
        AccessTimes::Never => MsFlags::MS_NOATIME,
        AccessTimes::Relative => MsFlags::MS_RELATIME,
        AccessTimes::Always => MsFlags::MS_STRICTATIME,
    };
    flags.set(MsFlags::MS_NODIRATIME, !options.files.directory_access_times);
    flags.set(MsFlags::MS_RDONLY, options.files.read_only);
    flags.set(MsFlags::MS_SYNCHRONOUS, options.files.synchronous);
    flags.set(MsFlags::MS_NOSUID, !has(Flag::Suid));
    flags.set(MsFlags::MS_NODEV, !has(Flag::Dev));
    flags.set(MsFlags::MS_NOEXEC, has(Flag::NoExec));
    flags
}

impl MountDaemon {
    /// The daemon's half. Returns the flags for the kernel's.
    pub fn change_options(&self, words: &[String], is_trial: bool) -> anyhow::Result<MsFlags> {
        let mut options = self.options.lock();
        let new = options.remounted(words)?;
        let flags = kernel_flags(&new);
        // The kernel does not hold a shell back, so its change could be cut in two.
        let _no_shells = if new.files.read_only == options.files.read_only {
            None
        } else {
            Some(
                self.shell_gate
                    .try_write()
                    .context("it is busy; leave the shells that are connected to it")?,
            )
        };
        if is_trial {
            return Ok(flags);
        }
        if !new.files.read_only {
            self.attached.allow_writes()?;
            self.mounted.expect_stores()?;
        }
        let changed = self.files.remount(&new.files);
        // It becomes read-only even if the last writes fail.
        if changed.is_ok() || new.files.read_only {
            *options = new;
        }
        changed?;
        Ok(flags)
    }
}
