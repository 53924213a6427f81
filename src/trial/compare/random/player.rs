//! Plays steps in a work directory on one side. A step's outcome is its result, and the state afterwards of all that
//! it named: the paths, their parents and the open files, with which of their times it moved.

use std::fmt::Write;
use std::fs::{File, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result};
use libc::statx as Statx;
use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::stat::{Mode, umask};
use nix::sys::statvfs::statvfs;
use nix::unistd::geteuid;

use super::argument::Object;
use super::calls::Descriptors;
use super::path::Inside;
use super::step::{Call, Step};
use super::user::{TestUser, USERS};
use crate::fs::format::InodeFlags;
use crate::trial::compare::side::Side;
use crate::trial::compare::status::{describe_status, error_name, file_type};
use crate::trial::compare::tree::TreeListing;
use crate::trial::compare::work_directory::{Visibility, WorkDirectory};
use crate::trial::compare::{Pair, focus, inode_flags, interrupt};
use crate::trial::harness::printing::say;

/// What both sides allow to be compared.
#[derive(Clone, Copy)]
pub struct Rules {
    pub several_users: bool,
    /// Every change gets a time of its own, so a time that stays the same was not moved.
    fine_times: bool,
    /// Holes come in the same size.
    same_blocks: bool,
    has_flags: bool,
    /// A punch past the end of a file counts as a change of it. On ext4 that depends on the kernel.
    punches_past_end: bool,
}

impl Rules {
    const CLOCK_PROBES: usize = 50;

    /// Tries out both sides, and tells the user what will be left out.
    pub fn agree(pair: &Pair) -> Result<Self> {
        let mut rules = Self {
            several_users: geteuid().is_root(),
            fine_times: true,
            same_blocks: true,
            has_flags: true,
            punches_past_end: true,
        };
        let mut block_sizes = Vec::new();
        for side in [&pair.subject, &pair.reference] {
            let workdir = WorkDirectory::new(side, Visibility::Private)?;
            if rules.several_users && !Self::admits_others(&workdir)? {
                say(format_args!("note: calls are made by root alone, since {side} admits nobody else"));
                rules.several_users = false;
            }
            if rules.fine_times && !Self::stamps_finely(&workdir)? {
                say(format_args!(
                    "note: which times a call moves is left out, since {side} has a coarse clock"
                ));
                rules.fine_times = false;
            }
            // A fresh platterfs lacks them only on an old kernel. In a subject that was given, that is a finding.
            let is_excused = side.given_directory().is_none() || std::ptr::eq(side, &pair.reference);
            if rules.has_flags && is_excused && !Self::takes_flags(&workdir)? {
                say(format_args!("note: chattr is left out, since {side} has no flags on this kernel"));
                rules.has_flags = false;
            }
            if std::ptr::eq(side, &pair.reference) && Self::ignores_punch_past_end(&workdir)? {
                say(format_args!(
                    "note: holes past the end of a file are left out, since {side} ignores them"
                ));
                rules.punches_past_end = false;
            }
            block_sizes.push(statvfs(&workdir.path())?.fragment_size());
        }
        Ok(Self { same_blocks: block_sizes[0] == block_sizes[1], ..rules })
    }

    fn admits_others(workdir: &WorkDirectory<'_>) -> Result<bool> {
        let descriptors = Descriptors::open(&workdir.path())?;
        Ok(USERS.iter().all(|user| {
            user.act().is_ok_and(|_acting| descriptors.status(&Object::Path(Inside::root())).is_ok())
        }))
    }

    fn takes_flags(workdir: &WorkDirectory<'_>) -> Result<bool> {
        let outcome = inode_flags::set(&File::open(workdir.path())?, InodeFlags::empty());
        Ok(!outcome.is_err_and(|error| matches!(error.raw_os_error(), Some(libc::ENOTTY | libc::EOPNOTSUPP))))
    }

    fn ignores_punch_past_end(workdir: &WorkDirectory<'_>) -> Result<bool> {
        let file = File::create(workdir.path().join("empty"))?;
        file.set_modified(UNIX_EPOCH)?;
        let punch = FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE;
        Ok(fallocate(&file, punch, 0, 1).is_ok() && file.metadata()?.modified()? == UNIX_EPOCH)
    }

    fn stamps_finely(workdir: &WorkDirectory<'_>) -> Result<bool> {
        let mut stamps = std::collections::HashSet::new();
        for _ in 0..Self::CLOCK_PROBES {
            // A file system that has no chmod shows no times here either.
            let _ = std::fs::set_permissions(workdir.path(), Permissions::from_mode(0o777));
            let metadata = workdir.path().metadata()?;
            stamps.insert((metadata.ctime(), metadata.ctime_nsec()));
        }
        Ok(stamps.len() == Self::CLOCK_PROBES)
    }
}

/// An earlier umask, which is restored when this is dropped.
struct Umask(Mode);

impl Drop for Umask {
    fn drop(&mut self) {
        umask(self.0);
    }
}

pub struct Player<'a> {
    /// `None` once a remount has failed. Declared first, so that files close before the work directory is removed.
    descriptors: Option<Descriptors>,
    umask: Umask,
    workdir: WorkDirectory<'a>,
    rules: Rules,
    /// Until a call is made that leaves the file system free to choose between a hole and zeros.
    exact_holes: bool,
}

impl<'a> Player<'a> {
    pub fn new(side: &'a Side, rules: Rules) -> Result<Self> {
        let workdir = WorkDirectory::new(side, Visibility::Private)?;
        let descriptors = Some(Descriptors::open(&workdir.path())?);
        let umask = Umask(umask(Mode::empty()));
        Ok(Self { descriptors, umask, workdir, rules, exact_holes: rules.same_blocks })
    }

    pub fn kind_of(&self, object: &Object) -> Option<libc::mode_t> {
        Some(file_type(&self.descriptors.as_ref()?.status(object).ok()?))
    }

    pub fn play(&mut self, step: &Step) -> Result<String> {
        interrupt::check()?;
        match step.call {
            Call::Remount {} => {
                let outcome = self.remount().map_or_else(|error| format!("{error:#}"), |()| "ok".into());
                interrupt::check()?;
                return Ok(outcome);
            }
            Call::Chattr { .. } | Call::Lsattr { .. } | Call::Protect { .. } if !self.rules.has_flags => {
                return Ok("not made: no flags".into());
            }
            Call::Protect { .. } | Call::Fallocate { .. } | Call::MapWrite { .. } | Call::Copy { .. } => {
                self.exact_holes = false
            }
            _ => {}
        }
        let Some(descriptors) = &mut self.descriptors else { return Ok("not mounted".into()) };
        let watched = watched_by(&step.call);
        let before: Vec<_> = watched.iter().filter_map(|object| descriptors.status(object).ok()).collect();
        if let (Call::Punch { offset, .. }, [file]) = (&step.call, &before[..])
            && !self.rules.punches_past_end
            && *offset >= file.stx_size
        {
            return Ok("not made: past the end".into());
        }
        let acting = step.user.map(TestUser::act).transpose().context("cannot act as another user")?;
        let mut outcome =
            descriptors.perform(&step.call, self.workdir.clock, self.exact_holes).unwrap_or_else(error_name);
        drop(acting);
        let after: Vec<_> = watched.iter().map(|object| descriptors.status(object)).collect();
        for (object, status) in watched.iter().zip(after) {
            let state = status.map_or_else(error_name, |status| self.describe(&status, &before, &step.call));
            match object {
                Object::Path(path) => write!(outcome, "; {path}: {state}")?,
                Object::File(slot) => write!(outcome, "; file {slot}: {state}")?,
            }
        }
        Ok(outcome)
    }

    fn describe(&self, status: &Statx, before: &[Statx], call: &Call) -> String {
        let clock = self.workdir.clock;
        let mut text = describe_status(status)
            + &focus::told("mtime", format!(" mtime {}", clock.describe(status.stx_mtime)));
        // These calls close a file first, and its inode number may at once be another's.
        let reuses_slot = matches!(call, Call::Create { .. } | Call::Tmpfile { .. } | Call::Open { .. });
        let mut earlier = before.iter().filter(|old| !(reuses_slot && old.stx_nlink == 0));
        if let Some(old) = earlier.find(|old| old.stx_ino == status.stx_ino).filter(|_| self.rules.fine_times)
        {
            let has_moved = |time, old, new| focus::has(time) && moved(old, new);
            text += match (
                has_moved("mtime", old.stx_mtime, status.stx_mtime),
                has_moved("ctime", old.stx_ctime, status.stx_ctime),
            ) {
                (true, true) => " (mtime and ctime moved)",
                (true, false) => " (mtime moved)",
                (false, true) => " (ctime moved)",
                (false, false) => "",
            };
        }
        text
    }

    fn remount(&mut self) -> Result<()> {
        let handles = self.descriptors.take().context("not mounted")?.handles;
        // The daemon and its files should not inherit whatever the steps have set.
        let _steps_umask = Umask(umask(self.umask.0));
        self.workdir.side.remount_and_check()?;
        self.descriptors.insert(Descriptors::open(&self.workdir.path())?).handles = handles;
        Ok(())
    }

    pub fn finish(mut self) -> Result<TreeListing> {
        self.descriptors = None;
        drop(self.umask);
        self.workdir.finish()
    }
}

fn moved(old: libc::statx_timestamp, new: libc::statx_timestamp) -> bool {
    (old.tv_sec, old.tv_nsec) != (new.tv_sec, new.tv_nsec)
}

fn watched_by(call: &Call) -> Vec<Object> {
    let mut watched = Vec::new();
    for object in call.objects() {
        let parent = if let Object::Path(path) = &object { Some(Object::Path(path.parent())) } else { None };
        for object in [object].into_iter().chain(parent) {
            if !watched.contains(&object) {
                watched.push(object);
            }
        }
    }
    watched
}
