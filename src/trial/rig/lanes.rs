//! Where the mounts are. Programs store absolute paths in their files, so every command sees its mount at one path.
//!
//! Each job mounts in a *lane* of its own: a directory with `mnt` in it. For the time of a command, the lane is renamed
//! to the usual name. So one job can make its mount, or end it, while another's command runs. Commands that run side
//! by side cannot share a name, and get [mount namespaces](super::view) instead.

use std::fs;
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};

use anyhow::Result;
use parking_lot::{Condvar, Mutex};
use tempfile::TempDir;

use super::account::RunAs;
use crate::trial::harness::scratch_directory;

const PREFIX: &str = "platterfs-trial.";
/// The directory of a lane in which the commands work.
pub const MOUNT: &str = "mnt";

/// A directory that only this user may enter, and `guest` pass through. Owning it would let a guest redirect root's
/// mounts.
fn admit(directory: TempDir, guest: Option<&RunAs>) -> Result<TempDir> {
    chown(&directory, None, guest.map(|user| user.gid.as_raw()))?;
    fs::set_permissions(&directory, PermissionsExt::from_mode(if guest.is_some() { 0o710 } else { 0o700 }))?;
    Ok(directory)
}

pub fn scratch(guest: Option<&RunAs>) -> Result<TempDir> {
    admit(scratch_directory(PREFIX)?, guest)
}

pub struct Lanes(TempDir);

impl Lanes {
    /// Programs take less care of files under /tmp and `$TMPDIR`, as vim does, so those are the last resort.
    pub fn new(guest: Option<&RunAs>) -> Result<Self> {
        let own = std::env::var_os("XDG_RUNTIME_DIR").filter(|_| guest.is_none()).map(PathBuf::from);
        let parents = own.into_iter().chain(["/var/tmp", "/dev/shm"].map(PathBuf::from));
        let is_temporary =
            |path: &PathBuf| path.starts_with("/tmp") || path.starts_with(std::env::temp_dir());
        let mut parents = parents.flat_map(|parent| parent.canonicalize()).filter(|it| !is_temporary(it));
        match parents.find_map(|parent| tempfile::Builder::new().prefix(PREFIX).tempdir_in(parent).ok()) {
            Some(directory) => admit(directory, guest),
            None => scratch(guest),
        }
        .map(Self)
    }

    pub fn usual(&self) -> PathBuf {
        self.0.path().join("run")
    }

    pub fn lane(&self, number: usize) -> Result<PathBuf> {
        let lane = self.0.path().join(number.to_string());
        prepare(&lane)?;
        Ok(lane)
    }

    /// Gives `lane` the usual name for the time of `work`.
    pub fn lend<T>(&self, lane: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
        fs::rename(lane, self.usual())?;
        let outcome = work();
        fs::rename(self.usual(), lane)?;
        outcome
    }

    /// Keeps an empty lane under the usual name for the time of `work`, for namespaces to mount over.
    pub fn share<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        prepare(&self.usual())?;
        let outcome = work();
        fs::remove_dir_all(self.usual())?;
        outcome
    }
}

fn prepare(lane: &Path) -> Result<()> {
    fs::create_dir_all(lane.join(MOUNT))?;
    Ok(fs::set_permissions(lane, PermissionsExt::from_mode(0o755))?)
}

/// Lets jobs run their commands one after another, in the order of their states' numbers.
pub struct Turns {
    next: Mutex<usize>,
    passed: Condvar,
}

impl Turns {
    pub fn starting_at(first: usize) -> Self {
        Self { next: first.into(), passed: Condvar::new() }
    }

    pub fn wait_for(&self, number: usize) {
        self.passed.wait_while(&mut self.next.lock(), |next| *next < number);
    }

    /// Every number has to be passed on, whatever became of its state.
    pub fn pass_on(&self, number: usize) {
        self.wait_for(number);
        *self.next.lock() = number + 1;
        self.passed.notify_all();
    }
}
