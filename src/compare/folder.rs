//! The folder in which one piece of work runs. It is removed with all that it holds when dropped.
//!
//! It starts the same on every file system, whatever ACL or group the directory above would hand down.
//! Making, reading and removing it are left to other processes, in case the file system hangs.

use std::cell::Cell;
use std::fs::{self, DirBuilder, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{getegid, geteuid};

use super::side::Side;
use super::tree::{Clock, Tree};
use super::{interrupt, shown};

const RANDOM_LETTERS: usize = 10;

#[derive(Clone, Copy)]
pub enum Access {
    /// As in a home directory: anyone may look.
    Ordinary,
    /// Anyone may write, but only through a descriptor that this process holds.
    Sealed,
}

pub struct Folder<'a> {
    side: &'a Side,
    /// Holds only the folder itself, so that the work may change its mode, or look at `..`.
    wrapper: PathBuf,
    may_exist: Cell<bool>,
    pub clock: Clock,
}

impl<'a> Folder<'a> {
    pub fn new(side: &'a Side, access: Access) -> Result<Self> {
        let directory = side.usable_directory()?;
        Self::make(side, directory, access)
            .with_context(|| format!("{}: cannot make a folder to work in", shown(directory)))
    }

    fn make(side: &'a Side, directory: &Path, access: Access) -> Result<Self> {
        let letters: String = std::iter::repeat_with(fastrand::alphanumeric).take(RANDOM_LETTERS).collect();
        let wrapper = directory.join(format!("compare.{letters}"));
        let folder = Self { side, wrapper, may_exist: Cell::new(!side.is_stuck()), clock: Clock::start() };
        side.apart(|| Ok(DirBuilder::new().mode(0o700).create(&folder.wrapper)?))
            .inspect_err(|_| folder.may_exist.set(folder.may_exist.get() && side.is_stuck()))?;
        side.apart(|| Ok(folder.prepare(access)?))?;
        Ok(folder)
    }

    fn prepare(&self, access: Access) -> io::Result<()> {
        let (wrapper_mode, mode) = match access {
            Access::Ordinary => (0o755, 0o755),
            Access::Sealed => (0o700, 0o777),
        };
        // A file system that has no ACLs or groups refuses these, and has nothing to hand down either.
        let _ = rustix::fs::removexattr(&self.wrapper, "system.posix_acl_default");
        let _ = rustix::fs::removexattr(&self.wrapper, "system.posix_acl_access");
        let _ = chown(&self.wrapper, None, Some(getegid().as_raw()));
        fs::set_permissions(&self.wrapper, Permissions::from_mode(wrapper_mode))?;
        fs::create_dir(self.path())?;
        fs::set_permissions(self.path(), Permissions::from_mode(mode))
    }

    pub fn side(&self) -> &Side {
        self.side
    }

    pub fn path(&self) -> PathBuf {
        self.wrapper.join("work")
    }

    pub fn describe(&self) -> Result<Tree> {
        let tree = self.side.apart(|| Tree::read(&self.path(), self.clock));
        interrupt::check().and(tree)
    }

    /// Describes what the work left on the disk, and removes it. What goes wrong is part of the description.
    pub fn finish(self) -> Result<Tree> {
        let troubled = |error| interrupt::check().map(|()| Tree::troubled(&error));
        if let Err(error) = self.side.remount_and_check() {
            return troubled(error);
        }
        match self.describe() {
            Err(error) if self.side.is_stuck() => troubled(error.context("reading it")),
            Err(error) => Err(error),
            Ok(tree) => self.remove().context("removing it").map_or_else(troubled, |()| Ok(tree)),
        }
    }

    fn remove(&self) -> Result<()> {
        if !self.may_exist.get() {
            return Ok(());
        }
        // Unlike the standard library, rm stops at whatever a script may have mounted here.
        let remove =
            || self.side.run(Command::new("rm").args(["-rf", "--one-file-system"]).arg(&self.wrapper));
        let outcome = remove().or_else(|error| {
            if self.side.is_stuck() {
                return Err(error);
            }
            if !geteuid().is_root() {
                let _ = self.side.run(Command::new("chmod").args(["-R", "u+rwX"]).arg(&self.wrapper));
            }
            remove()
        });
        outcome.map(|()| self.may_exist.set(false))
    }
}

impl Drop for Folder<'_> {
    fn drop(&mut self) {
        if let Err(error) = self.remove() {
            self.side.mark_damaged();
            if self.side.given_directory().is_some() {
                let _ =
                    writeln!(io::stderr(), "platterfs: {} is left behind: {error:#}", shown(&self.wrapper));
            }
        }
    }
}
