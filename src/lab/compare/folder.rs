//! The folder in which one piece of work runs. It is removed with all that it holds when dropped.
//!
//! It starts the same on every file system, whatever ACL or group the directory above would hand down.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{getegid, geteuid};

use super::side::Side;
use super::tree::{Clock, Tree};
use super::{shown, tool};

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
    pub clock: Clock,
}

impl<'a> Folder<'a> {
    pub fn new(side: &'a Side, access: Access) -> Result<Self> {
        let directory = side.usable_directory()?;
        Self::make(side, directory, access)
            .with_context(|| format!("{}: cannot make a folder to work in", shown(directory)))
    }

    fn make(side: &'a Side, directory: &Path, access: Access) -> io::Result<Self> {
        let (wrapper_mode, mode) = match access {
            Access::Ordinary => (0o755, 0o755),
            Access::Sealed => (0o700, 0o777),
        };
        let clock = Clock::start();
        let mut builder = tempfile::Builder::new();
        let wrapper =
            builder.prefix("compare.").permissions(Permissions::from_mode(0o700)).tempdir_in(directory);
        // The temporary name that tempfile adds to its errors would only confuse.
        let folder = Self { side, wrapper: wrapper.map_err(|error| error.kind())?.keep(), clock };
        // A file system that has no ACLs or groups refuses these, and has nothing to hand down either.
        let _ = rustix::fs::removexattr(&folder.wrapper, "system.posix_acl_default");
        let _ = rustix::fs::removexattr(&folder.wrapper, "system.posix_acl_access");
        let _ = chown(&folder.wrapper, None, Some(getegid().as_raw()));
        fs::set_permissions(&folder.wrapper, Permissions::from_mode(wrapper_mode))?;
        fs::create_dir(folder.path())?;
        fs::set_permissions(folder.path(), Permissions::from_mode(mode))?;
        Ok(folder)
    }

    pub fn path(&self) -> PathBuf {
        self.wrapper.join("work")
    }

    pub fn describe(&self) -> Result<Tree> {
        Tree::read(&self.path(), self.clock)
    }

    /// Describes what the work left on the disk, and removes it. What goes wrong is part of the description.
    pub fn finish(self) -> Result<Tree> {
        if let Err(error) = self.side.remount_and_check() {
            return Ok(Tree::troubled(&error));
        }
        let tree = self.describe()?;
        Ok(self.remove().context("removing it").map_or_else(|error| Tree::troubled(&error), |()| tree))
    }

    fn remove(&self) -> Result<()> {
        if fs::symlink_metadata(&self.wrapper).is_err_and(|error| error.kind() == io::ErrorKind::NotFound) {
            return Ok(());
        }
        // Unlike the standard library, rm stops at whatever a script may have mounted here.
        let remove = || tool::run(Command::new("rm").args(["-rf", "--one-file-system"]).arg(&self.wrapper));
        remove().or_else(|_| {
            if !geteuid().is_root() {
                let _ = tool::run(Command::new("chmod").args(["-R", "u+rwX"]).arg(&self.wrapper));
            }
            remove()
        })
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
