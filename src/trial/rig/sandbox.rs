//! What the jobs of one trial share: the disk that the setup left, the place of the mounts, and the clock.
//!
//! Every phase after the setup gets its own copy of a disk, so none sees another's changes.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::fs::fchown;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use nix::unistd::{getegid, geteuid};
use tempfile::{NamedTempFile, TempDir};

use super::TrialPlan;
use super::job::{Job, Seat};
use super::lanes::{self, Lanes};
use super::memory::{DISK_BYTES, TrialDisk};
use super::pace::Pace;
use super::phase::{Phase, Role};
use crate::disk::MemoryDisk;
use crate::text::shown;
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::Reaper;

const MAX_OUTPUT_BYTES: usize = 16 << 20;

pub struct Sandbox<'a> {
    pub plan: &'a TrialPlan,
    pub pace: Pace,
    pub(super) lanes: Lanes,
    scratch: TempDir,
    /// A trial of closures runs in someone else's process, and leaves its other children as they are.
    pub(super) reaper: Option<Reaper>,
    /// What the setup left.
    pub disk: Arc<MemoryDisk>,
    pub(super) has_changing_check: AtomicBool,
}

impl<'a> Sandbox<'a> {
    /// Formats a disk, runs the setup on it, and makes that durable.
    pub fn set_up(plan: &'a TrialPlan) -> Result<Self> {
        plan.file_system.map_or(Ok(()), |kind| kind.require_available())?;
        if let Some(folder) = &plan.findings {
            std::fs::create_dir_all(folder).with_context(|| format!("--findings: {}", shown(folder)))?;
        }
        let (uid, gid) = plan.user.as_ref().map_or((geteuid(), getegid()), |user| (user.uid, user.gid));
        let owner = (uid.as_raw(), gid.as_raw());
        let disk = TrialDisk::format(DISK_BYTES, owner)?;
        let sandbox = Self {
            plan,
            pace: Pace::start(plan),
            scratch: lanes::scratch(plan.user.as_ref())?,
            lanes: Lanes::new(plan.user.as_ref())?,
            reaper: matches!(plan.run, Phase::Shell(_)).then(Reaper::new).transpose()?,
            disk: disk.disk.clone(),
            has_changing_check: false.into(),
        };
        if let Some(kind) = plan.file_system {
            kind.format(&disk.files, sandbox.scratch.path(), owner)?;
        }
        sandbox.require_users_access()?;
        if let Some(setup) = &plan.setup {
            let job = sandbox.alone()?;
            job.mounted(&disk, || job.stage().captured(Role::Setup, setup, None))?.require_success()?;
        }
        disk.close()?;
        Ok(sandbox)
    }

    /// A check that could not read `$PLATTERFS_OUTPUT` would take it that the run had promised nothing, and pass.
    fn require_users_access(&self) -> Result<()> {
        let Some(user) = &self.plan.user else { return Ok(()) };
        let probe = Phase::Shell(r#"test -e "$PWD" && test -r "$PLATTERFS_OUTPUT""#.into());
        let job = self.alone()?;
        let perform = || job.stage().captured(Role::Setup, &probe, Some(&Default::default()));
        ensure!(
            self.lanes.lend(&self.lanes.lane(0)?, perform)?.has_passed(),
            "--user: {} cannot reach {}; set TMPDIR to a directory that this user may enter",
            shown(&user.name),
            shown(self.scratch.path())
        );
        Ok(())
    }

    /// A copy of the files as the setup left them.
    pub fn after_the_setup(&self) -> Result<TrialDisk> {
        TrialDisk::copy_of(&self.disk)
    }

    /// The job to use while no other is at work.
    pub fn alone(&self) -> Result<Job<'_>> {
        Job::new(self, 0, Seat::Alone)
    }

    /// A phrase for "Not covered", if a check has changed files. Nothing cuts a check.
    pub fn uncut_checks(&self) -> Option<String> {
        let plan = self.plan;
        let phrase = match (&plan.server, &plan.recover) {
            (Some(_), None) => {
                "cuts while the server starts again or the check runs, which changed files (see --recover)"
            }
            (_, None) => "cuts during the check, which changed files (see --recover)",
            (_, Some(_)) => "cuts during the check, which changed files after the recovery",
        };
        self.has_changing_check.load(Relaxed).then(|| phrase.into())
    }

    /// A pipe for a phase's output.
    pub fn capture(&self) -> Result<Capture> {
        let capture = Capture::new(MAX_OUTPUT_BYTES)?;
        // `>/dev/stdout` opens the pipe again, which only its owner may.
        self.give_to_user(&capture)?;
        Ok(capture)
    }

    /// A file for the commands to read. It lasts as long as the result.
    pub(super) fn file_of(&self, contents: &[u8]) -> Result<NamedTempFile> {
        let mut file = NamedTempFile::new_in(&self.scratch)?;
        file.write_all(contents).context("cannot store the run's output (set TMPDIR)")?;
        self.give_to_user(&file)?;
        Ok(file)
    }

    /// A file with no name, for output that nothing reads as it comes.
    pub(super) fn log_file(&self) -> Result<File> {
        let file = tempfile::tempfile_in(&self.scratch)?;
        self.give_to_user(&file)?;
        Ok(file)
    }

    fn give_to_user(&self, file: impl AsFd) -> Result<()> {
        let Some(user) = &self.plan.user else { return Ok(()) };
        Ok(fchown(file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?)
    }
}
