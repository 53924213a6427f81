//! Directories, images and mounts that are gone when their test is, however it ends.

use std::ffi::OsStr;
use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::{Outcome, Run, Running, eventually, platterfs, sh};

/// A temporary directory that every user can enter. Whatever is mounted in it is detached before it is removed.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        let parent = std::env::temp_dir().canonicalize().unwrap();
        let directory = tempfile::Builder::new().prefix("platterfs-").tempdir_in(parent).unwrap();
        fs::set_permissions(&directory, Permissions::from_mode(0o755)).unwrap();
        Self(directory)
    }

    pub fn path(&self) -> &Path {
        self.0.path()
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path().join(name)
    }

    /// A script that runs here. See [`sh`].
    pub fn sh(&self, script: &str) -> Command {
        sh(self.path(), script)
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        for directory in mount_points().iter().rev().filter(|directory| directory.starts_with(self.path())) {
            Command::new("fusermount3").args(["-uzq", "--"]).arg(directory).status().ok();
        }
    }
}

fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    table
        .lines()
        .filter_map(|line| line.split(' ').nth(1))
        .map(|name| name.replace("\\040", " ").into())
        .collect()
}

/// A formatted `disk.img`, in a scratch directory of its own.
pub struct Disk {
    pub image: PathBuf,
    pub scratch: Scratch,
}

impl Disk {
    /// `arguments` are mkfs's, as in `--size 64M`.
    #[track_caller]
    pub fn new(arguments: &str) -> Self {
        let scratch = Scratch::new();
        let image = scratch.join("disk.img");
        platterfs().arg("mkfs").arg(&image).args(arguments.split_whitespace()).succeeds();
        Self { image, scratch }
    }

    /// Mounts it on `mnt` in the scratch directory. `options` are those of `-o`, and may be empty.
    #[track_caller]
    pub fn mount(&self, options: &str) -> Mount {
        Mount::new(&self.image, &self.scratch.join("mnt"), options)
    }

    /// Asserts that fsck finds nothing.
    #[track_caller]
    pub fn assert_clean(&self) {
        platterfs().args(["fsck", "-n"]).arg(&self.image).succeeds();
    }
}

/// A mount whose daemon is this process's child. Dropping it kills the daemon: unmount it to keep its data.
pub struct Mount {
    directory: PathBuf,
    daemon: Option<Running>,
}

impl Mount {
    /// Mounts any `DISK`. `directory` is made if it is missing, and relative paths in `options` are beside it.
    #[track_caller]
    pub fn new(disk: impl AsRef<OsStr>, directory: &Path, options: &str) -> Self {
        fs::create_dir(directory).ok();
        let mut command = platterfs();
        command.args(["mount", "-f", "-o", options]).arg(disk).arg(directory);
        let mut daemon = command.current_dir(directory.parent().unwrap()).start();
        eventually("the mount", || daemon.has_ended() || is_mounted(directory));
        assert!(!daemon.has_ended(), "{:#?}", daemon.wait());
        let mount = Self { directory: directory.into(), daemon: Some(daemon) };
        // The daemon is ready when it answers.
        mount.command("stats").succeeds();
        mount
    }

    pub fn path(&self) -> &Path {
        &self.directory
    }

    pub fn join(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.join(name)
    }

    /// A script that runs in the mount's root. See [`sh`].
    pub fn sh(&self, script: &str) -> Command {
        sh(&self.directory, script)
    }

    /// `platterfs NAME DIR`, to be given more arguments.
    pub fn command(&self, name: &str) -> Command {
        let mut command = platterfs();
        command.arg(name).arg(&self.directory);
        command
    }

    /// One figure of `platterfs stats --json`.
    #[track_caller]
    pub fn stat(&self, name: &str) -> f64 {
        let stats: serde_json::Value =
            serde_json::from_str(&self.command("stats").arg("--json").succeeds()).unwrap();
        stats[name].as_f64().unwrap_or_else(|| panic!("no {name} in {stats}"))
    }

    pub fn daemon(&self) -> &Running {
        self.daemon.as_ref().unwrap()
    }

    /// Asserts that unmounting succeeds, and that the daemon does.
    #[track_caller]
    pub fn unmount(self) {
        self.command("unmount").succeeds();
        self.wait().exits(0);
    }

    /// `kill -9` of the daemon. The dead mount is cleared.
    #[track_caller]
    pub fn kill(mut self) {
        self.daemon().signal(Signal::SIGKILL);
        self.daemon.take().unwrap().wait();
        self.command("unmount").succeeds();
    }

    /// Waits for the daemon to end, and asserts that it took the mount with it.
    #[track_caller]
    pub fn wait(mut self) -> Outcome {
        let outcome = self.daemon.take().unwrap().wait();
        assert!(!is_mounted(&self.directory), "the mount outlived its daemon: {outcome:#?}");
        outcome
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if self.daemon.take().is_some() {
            Command::new("fusermount3").args(["-uzq", "--"]).arg(&self.directory).status().ok();
        }
    }
}

fn is_mounted(directory: &Path) -> bool {
    mount_points().iter().any(|point| point == directory)
}
