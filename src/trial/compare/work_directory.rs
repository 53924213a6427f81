//! The directory in which one script or one round of calls runs. It is removed with its contents when dropped.
//!
//! It starts the same on every file system, whatever default ACL, group or flags its parent has. Child processes make,
//! read and remove it, in case the file system hangs.

use std::cell::Cell;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt, chown};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::stat::{Mode, umask};
use nix::unistd::{getegid, geteuid};

use super::side::Side;
use super::status::RunClock;
use super::tree::TreeListing;
use super::{focus, inode_flags, interrupt, shown};
use crate::fs::format::InodeFlags;

const RANDOM_LETTERS: usize = 10;

#[derive(Clone, Copy)]
pub enum Visibility {
    /// As in a home directory: every user may read it.
    Ordinary,
    /// Every user may write, but only through a descriptor that this process has opened.
    Private,
}

impl Visibility {
    /// Of the wrapper, and of the work directory.
    fn modes(self) -> (u32, u32) {
        match self {
            Self::Ordinary => (0o755, 0o755),
            Self::Private => (0o700, 0o777),
        }
    }
}

/// It changes the umask, so it is for a child process.
fn make_directory(path: &Path, mode: u32) -> io::Result<()> {
    umask(Mode::empty());
    DirBuilder::new().mode(mode).create(path)
}

/// A file system that has no chmod can still be compared, and its modes then show as a difference.
fn correct_mode(path: &Path, mode: u32) -> io::Result<()> {
    if path.metadata()?.mode() & 0o7777 != mode {
        let _ = fs::set_permissions(path, Permissions::from_mode(mode));
    }
    Ok(())
}

pub struct WorkDirectory<'a> {
    pub side: &'a Side,
    /// The work directory's parent. It has nothing else in it, so `..` is the same on both sides.
    wrapper: PathBuf,
    may_exist: Cell<bool>,
    pub clock: RunClock,
}

impl<'a> WorkDirectory<'a> {
    pub fn new(side: &'a Side, access: Visibility) -> Result<Self> {
        let directory = side.usable_directory()?;
        Self::make(side, directory, access)
            .with_context(|| format!("{}: cannot make a directory to work in", shown(directory)))
    }

    fn make(side: &'a Side, directory: &Path, access: Visibility) -> Result<Self> {
        let letters: String = std::iter::repeat_with(fastrand::alphanumeric).take(RANDOM_LETTERS).collect();
        let wrapper = directory.join(format!("compare.{letters}"));
        let workdir =
            Self { side, wrapper, may_exist: Cell::new(!side.is_stuck()), clock: RunClock::start() };
        // If mkdir fails the name is not ours to remove. If it hangs, the directory may yet appear.
        side.in_child(|| Ok(make_directory(&workdir.wrapper, access.modes().0)?))
            .inspect_err(|_| workdir.may_exist.set(workdir.may_exist.get() && side.is_stuck()))?;
        side.in_child(|| Ok(workdir.prepare(access)?))?;
        Ok(workdir)
    }

    fn prepare(&self, access: Visibility) -> io::Result<()> {
        let (wrapper_mode, mode) = access.modes();
        // A file system that has no ACLs, groups or flags refuses these, and has nothing to inherit either.
        let _ = xattr::remove(&self.wrapper, "system.posix_acl_default");
        let _ = xattr::remove(&self.wrapper, "system.posix_acl_access");
        if self.wrapper.metadata()?.gid() != getegid().as_raw() {
            let _ = chown(&self.wrapper, None, Some(getegid().as_raw()));
        }
        let wrapper = File::open(&self.wrapper)?;
        if inode_flags::get(&wrapper).is_ok_and(|flags| !flags.is_empty()) {
            let _ = inode_flags::set(&wrapper, InodeFlags::empty());
        }
        correct_mode(&self.wrapper, wrapper_mode)?;
        make_directory(&self.path(), mode)?;
        correct_mode(&self.path(), mode)
    }

    pub fn path(&self) -> PathBuf {
        self.wrapper.join("work")
    }

    pub fn describe(&self) -> Result<TreeListing> {
        let tree = self.side.in_child(|| TreeListing::read(&self.path(), self.clock));
        interrupt::check().and(tree)
    }

    /// Describes what the work left on the disk, and removes it. What goes wrong is part of the description.
    pub fn finish(self) -> Result<TreeListing> {
        let troubled = |error| interrupt::check().map(|()| TreeListing::troubled(&error));
        if let Err(error) = self.side.remount_and_check() {
            return troubled(error);
        }
        match self.describe() {
            Err(error) if self.side.is_stuck() => troubled(error.context("reading it")),
            Err(error) => Err(error),
            Ok(tree) if !focus::has("removal") => Ok(tree),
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
        if let Err(error) = remove() {
            if self.side.is_stuck() {
                return Err(error);
            }
            // The work may have protected a file, or taken away its owner's permission to change a directory.
            if geteuid().is_root() {
                let unprotect = ["-xdev", "-type", "f,d", "-exec", "chattr", "-ia", "{}", "+"];
                let _ = self.side.run(Command::new("find").arg(&self.wrapper).args(unprotect));
            } else {
                let _ = self.side.run(Command::new("chmod").args(["-R", "u+rwX"]).arg(&self.wrapper));
            }
            remove()?;
        }
        self.may_exist.set(false);
        Ok(())
    }
}

impl Drop for WorkDirectory<'_> {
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
