//! One of the file systems being compared: a directory the user gave, or an image made and mounted here.
//!
//! An image is unmounted and deleted when its `Side` is dropped. A fresh platterfs comes from this program's
//! own `mkfs` and `mount` commands, so it is the one that users get.

use std::cell::Cell;
use std::fmt;
use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::unistd::geteuid;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tempfile::TempDir;

use super::status::statx;
use super::watchdog::{self, Stuck};
use super::{SCRATCH_PREFIX, shown};
use crate::proc;
use crate::trial::harness::scratch_directory;

const IMAGE_BYTES: u64 = 1 << 30;
/// Files that an unusual ext4 starts with, so that it hands out other inode numbers.
const UNUSUAL_FILES: usize = 100;

#[derive(Clone, Copy, PartialEq)]
pub enum Ext4Layout {
    Usual,
    /// Another size, smaller blocks and unhashed directories: whatever this changes depends on layout.
    Unusual,
}

#[derive(Clone, Copy, PartialEq)]
enum ImageKind {
    Platterfs,
    Ext4(Ext4Layout),
}

pub struct Side {
    directory: PathBuf,
    /// As the mount table has it, such as `ext4` or `fuse.platterfs`.
    kind: String,
    image: Option<MountedImage>,
    /// How long each mount, read of a tree or removal may take.
    pub timeout: Duration,
    /// Whether a process is blocked on it and cannot be killed. No more calls are then made on it.
    stuck: Cell<bool>,
}

impl Side {
    pub fn given(directory: &Path, timeout: Duration) -> Result<Self> {
        let look = || {
            let directory = directory.canonicalize()?;
            ensure!(directory.is_dir(), "not a directory");
            let kind = kind_of(&directory).unwrap_or_else(|| "an unknown file system".into());
            Ok((directory.into_os_string(), kind))
        };
        let (directory, kind) =
            watchdog::in_child(timeout, look).with_context(|| shown(directory).to_string())?;
        Ok(Self { directory: directory.into(), kind, image: None, timeout, stuck: Cell::new(false) })
    }

    pub fn platterfs(timeout: Duration) -> Result<Self> {
        Self::fresh(ImageKind::Platterfs, "platterfs", timeout).context("cannot set up a fresh platterfs")
    }

    pub fn ext4(layout: Ext4Layout, timeout: Duration) -> Result<Self> {
        ensure!(
            geteuid().is_root(),
            "only root can mount a fresh ext4; give --reference DIR, a directory on ext4"
        );
        Self::fresh(ImageKind::Ext4(layout), "ext4", timeout)
            .context("cannot set up a fresh ext4 (install e2fsprogs, or give --reference DIR)")
    }

    fn fresh(format: ImageKind, kind: &str, timeout: Duration) -> Result<Self> {
        let image = MountedImage {
            format,
            scratch: scratch_directory(SCRATCH_PREFIX)?,
            damaged: Cell::new(false),
            timeout,
        };
        fs::create_dir(image.mount_point())?;
        image.format()?;
        image.mount()?;
        if format == ImageKind::Ext4(Ext4Layout::Unusual) {
            for number in 0..UNUSUAL_FILES {
                fs::write(image.mount_point().join(number.to_string()), "x")?;
            }
        }
        let directory = image.mount_point();
        Ok(Self { directory, kind: kind.into(), image: Some(image), timeout, stuck: Cell::new(false) })
    }

    pub fn is_stuck(&self) -> bool {
        self.stuck.get()
    }

    pub fn mark_stuck(&self) {
        self.stuck.set(true);
    }

    /// Runs a program that uses this file system.
    pub fn run(&self, command: &mut Command) -> Result<()> {
        self.unless_stuck(|| watchdog::run(command, self.timeout))
    }

    /// Does `work`, which uses this file system, in another process.
    pub fn in_child<T: Serialize + DeserializeOwned>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        self.unless_stuck(|| watchdog::in_child(self.timeout, work))
    }

    fn unless_stuck<T>(&self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        ensure!(!self.is_stuck(), "the file system has stopped answering");
        step().inspect_err(|error| self.stuck.set(error.is::<Stuck>()))
    }

    /// The directory that the user named, unless this side was made here.
    pub fn given_directory(&self) -> Option<&Path> {
        self.image.is_none().then_some(&self.directory)
    }

    /// Where to make work directories. An image that earlier work left damaged is first formatted again.
    pub fn usable_directory(&self) -> Result<&Path> {
        if let Some(image) = &self.image
            && !self.is_stuck()
            && image.damaged.replace(false)
        {
            image.detach();
            image.format()?;
            image.mount()?;
        }
        Ok(&self.directory)
    }

    pub fn mark_damaged(&self) {
        if let Some(image) = &self.image {
            image.damaged.set(true);
        }
    }

    /// Unmounts a fresh platterfs, runs fsck and mounts it again, so that no cache can answer for the disk.
    /// Other sides stay as they are: a remount is meant to change nothing.
    pub fn remount_and_check(&self) -> Result<()> {
        let Some(image) = self.image.as_ref().filter(|image| image.format == ImageKind::Platterfs) else {
            return Ok(());
        };
        let cycle = || {
            image.unmount().context("unmount")?;
            image.run(own_command("fsck")?.arg("-n").arg(image.path())).context("fsck")?;
            image.mount().context("mount")
        };
        self.unless_stuck(cycle).inspect_err(|_| self.mark_damaged())
    }
}

impl fmt::Display for Side {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.given_directory() {
            Some(directory) => write!(f, "{} at {}", self.kind, shown(directory)),
            None => write!(f, "a fresh {}", self.kind),
        }
    }
}

struct MountedImage {
    format: ImageKind,
    scratch: TempDir,
    damaged: Cell<bool>,
    timeout: Duration,
}

impl MountedImage {
    fn run(&self, command: &mut Command) -> Result<()> {
        watchdog::run(command, self.timeout)
    }

    fn path(&self) -> PathBuf {
        self.scratch.path().join("disk.img")
    }

    fn mount_point(&self) -> PathBuf {
        self.scratch.path().join("mnt")
    }

    fn format(&self) -> Result<()> {
        // A daemon on its way out may still have the old file locked.
        let _ = fs::remove_file(self.path());
        let ImageKind::Ext4(layout) = self.format else {
            return self.run(own_command("mkfs")?.arg(self.path()).arg(format!("--size={IMAGE_BYTES}")));
        };
        let (bytes, options) = match layout {
            Ext4Layout::Usual => (IMAGE_BYTES, ["-b4096", "-I256", "-Odir_index"]),
            Ext4Layout::Unusual => (IMAGE_BYTES / 4 * 3, ["-b2048", "-I512", "-O^dir_index"]),
        };
        File::options().write(true).create_new(true).mode(0o600).open(self.path())?.set_len(bytes)?;
        // No blocks are kept back for root, and nothing is zeroed that is sparse already.
        let quick = ["-q", "-m0", "-Elazy_itable_init=1,lazy_journal_init=1"];
        self.run(Command::new("mkfs.ext4").args(quick).args(options).arg(self.path()))
    }

    fn mount(&self) -> Result<()> {
        let (mut command, options) = match self.format {
            ImageKind::Platterfs if geteuid().is_root() => {
                (own_command("mount")?, "allow_other,suid,dev,nosyncfs")
            }
            ImageKind::Platterfs => (own_command("mount")?, "rw"),
            ImageKind::Ext4(_) => (Command::new("mount"), "loop,noinit_itable"),
        };
        self.run(command.arg(self.path()).arg(self.mount_point()).args(["-o", options]))
    }

    fn unmount(&self) -> Result<()> {
        match self.format {
            ImageKind::Platterfs => self.run(own_command("unmount")?.arg(self.mount_point())),
            ImageKind::Ext4(_) => self.run(Command::new("umount").arg(self.mount_point())),
        }
    }

    /// Unmounts if at all possible: also when the mount is busy, dead or already gone.
    fn detach(&self) {
        if self.unmount().is_err() {
            let (program, lazily) =
                if geteuid().is_root() { ("umount", "-l") } else { ("fusermount3", "-uz") };
            let _ = self.run(Command::new(program).arg(lazily).arg(self.mount_point()));
        }
    }
}

impl Drop for MountedImage {
    fn drop(&mut self) {
        self.detach();
    }
}

fn own_command(name: &str) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.arg(name);
    Ok(command)
}

/// Looks up in the mount table the type of the file system that holds `directory`.
fn kind_of(directory: &Path) -> Option<String> {
    let status = statx(AT_FDCWD, directory, AtFlags::empty(), libc::STATX_MNT_ID).ok()?;
    let mount = proc::mounts().ok()?.into_iter().find(|mount| mount.id == status.stx_mnt_id)?;
    Some(mount.kind.escape_debug().to_string())
}
