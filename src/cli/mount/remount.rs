//! `mount -o remount`. The kernel and the daemon each have a half of the options.
//!
//! Invariant: the kernel never lets a write through that the daemon would refuse. So the kernel is the first
//! to become read-only, which also fails while a file is open for writing, and the last to become writable.

use std::path::Path;

use anyhow::{Context, bail};
use nix::errno::Errno;
use nix::mount::{MsFlags, mount};

use super::daemon::MountDaemon;
use crate::cli::shown;
use crate::fuse::control_socket::ControlClient;
use crate::fuse::has_sys_admin;

/// The command's half.
pub fn run(directory: &Path, options: &[String]) -> anyhow::Result<()> {
    let ask = |is_trial| ControlClient::connect(directory)?.remount(options.to_vec(), is_trial);
    let flags = MsFlags::from_bits_retain(ask(true)?);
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

impl MountDaemon {
    /// The daemon's half. Returns the flags for the kernel's.
    pub fn change_options(&self, words: &[String], is_trial: bool) -> anyhow::Result<MsFlags> {
        let mut options = self.options.lock();
        let new = options.remounted(words)?;
        let flags = new.mount_flags();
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
            self.files.commit_when_idle(new.wants_idle_commits() && !self.mounted.hears_syncs());
            *options = new;
        }
        changed?;
        if options.files.read_only {
            self.attached.stop_writing()?;
        }
        Ok(flags)
    }
}
