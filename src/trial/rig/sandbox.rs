//! Where the phases run: disks in memory, mounted in a private directory.
//!
//! Every phase after the setup gets its own copy of a disk, so none sees another's changes.

use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, fchown};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use nix::unistd::{getegid, geteuid};
use tempfile::TempDir;

use super::phase::{self, Phase, PhaseContext, PhaseEnd, RunOutcome};
use super::syncs::{self, OnSync};
use super::{TrialPlan, view};
use crate::disk::MemoryDisk;
use crate::fs::attach::Shape;
use crate::fs::{AccessTimes, FileSystem, Format, Options};
use crate::fuse::{self, Audience, KernelOptions};
use crate::text::shown;
use crate::trial::harness::capture::Capture;
use crate::trial::harness::process::{self, Reaper};
use crate::trial::harness::scratch_directory;

const MAX_OUTPUT_BYTES: usize = 16 << 20;

/// A disk in memory, and the file system that is open on it.
pub struct TrialDisk {
    pub files: Arc<FileSystem>,
    pub disk: Arc<MemoryDisk>,
}

impl TrialDisk {
    /// Recovers the disk, as a restart would. The file system writes nothing on a timer.
    pub fn open(disk: Arc<MemoryDisk>) -> Result<Self> {
        let options =
            Options { background_work: false, access_times: AccessTimes::Never, ..Options::default() };
        Ok(Self { files: FileSystem::mount(disk.clone(), options)?, disk })
    }
}

/// What a mishap leaves for the check to judge.
pub struct Aftermath {
    pub disk: TrialDisk,
    pub run: RunOutcome,
}

/// How a check ended, and what it printed.
pub struct Checked {
    pub ending: PhaseEnd,
    pub output: Vec<u8>,
}

/// How the run ended.
pub struct RunEnd {
    pub ending: PhaseEnd,
    /// What it wrote to standard error.
    pub errors: Capture,
    /// A note for the report, if its syncs were to be watched and could not be.
    pub unwatched_syncs: Option<String>,
}

pub struct Sandbox<'a> {
    pub plan: &'a TrialPlan,
    scratch: TempDir,
    /// Closures start no process, so a trial of closures alone leaves this process's children as they are.
    reaper: Option<Reaper>,
    /// What the setup left.
    disk: Arc<MemoryDisk>,
}

/// A place to mount, for one phase at a time.
pub struct Job<'a> {
    pub sandbox: &'a Sandbox<'a>,
    mount_point: PathBuf,
}

impl<'a> Sandbox<'a> {
    /// Formats a disk, runs the setup on it, and makes that durable.
    pub fn set_up(plan: &'a TrialPlan) -> Result<Self> {
        let scratch = scratch_directory("platterfs-trial.")?;
        let (uid, gid) = plan.user.as_ref().map_or((geteuid(), getegid()), |user| (user.uid, user.gid));
        // Another user may pass through the directory. Owning it would let that user redirect root's mounts.
        chown(&scratch, None, plan.user.as_ref().map(|_| gid.as_raw()))?;
        fs::set_permissions(
            &scratch,
            PermissionsExt::from_mode(if plan.user.is_some() { 0o710 } else { 0o700 }),
        )?;
        let disk = Arc::new(MemoryDisk::new(Shape::default().geometry()?));
        crate::fs::format(disk.clone(), &Format::owned_by(uid.as_raw(), gid.as_raw()))?;
        let has_commands =
            plan.setup.iter().chain([&plan.run, &plan.check]).any(|it| matches!(it, Phase::Shell(_)));
        let sandbox = Self { plan, scratch, reaper: has_commands.then(Reaper::new).transpose()?, disk };
        fs::create_dir(sandbox.usual_path())?;
        sandbox.require_users_access()?;
        if let Some(setup) = &plan.setup {
            let (files, output) = (TrialDisk::open(sandbox.disk.clone())?.files, sandbox.capture()?);
            let job = sandbox.alone();
            job.mounted(&files, || job.perform(setup, None, [&output; 2]))?
                .require_success("setup", &output)?;
            files.close()?;
        }
        Ok(sandbox)
    }

    /// A check that could not read `$PLATTERFS_OUTPUT` would take it that the run had promised nothing, and pass.
    fn require_users_access(&self) -> Result<()> {
        let Some(user) = &self.plan.user else { return Ok(()) };
        let (probe, output) = (Phase::Shell(r#"test -e "$PWD""#.into()), self.capture()?);
        ensure!(
            self.alone().perform(&probe, None, [&output; 2])?.is_success(),
            "--user: {} cannot reach {}; set TMPDIR to a directory that this user may enter",
            shown(&user.name),
            shown(self.scratch.path())
        );
        Ok(())
    }

    /// A copy of the files as the setup left them.
    pub fn after_the_setup(&self) -> Result<TrialDisk> {
        TrialDisk::open(Arc::new(self.disk.fork()))
    }

    /// A pipe for a phase's output.
    pub fn capture(&self) -> Result<Capture> {
        let capture = Capture::new(MAX_OUTPUT_BYTES)?;
        // `>/dev/stdout` opens the pipe again, which only its owner may.
        self.give_to_user(&capture)?;
        Ok(capture)
    }

    /// The job to use while no other is at work.
    pub fn alone(&self) -> Job<'_> {
        Job { sandbox: self, mount_point: self.usual_path() }
    }

    /// One of several jobs that work side by side.
    pub(super) fn job(&self, number: usize) -> Result<Job<'_>> {
        let mount_point = self.scratch.path().join(format!("job-{number}"));
        fs::create_dir_all(&mount_point)?;
        Ok(Job { sandbox: self, mount_point })
    }

    fn usual_path(&self) -> PathBuf {
        self.scratch.path().join("mnt")
    }

    fn give_to_user(&self, file: impl std::os::fd::AsFd) -> Result<()> {
        let Some(user) = &self.plan.user else { return Ok(()) };
        Ok(fchown(file, Some(user.uid.as_raw()), Some(user.gid.as_raw()))?)
    }
}

impl Job<'_> {
    /// Runs the plan's run on `files`, with its standard output going to `output`.
    pub fn run(&self, files: &Arc<FileSystem>, output: &Capture, on_sync: Option<&OnSync>) -> Result<RunEnd> {
        let errors = self.sandbox.capture()?;
        let perform = || self.perform(&self.sandbox.plan.run, None, [output, &errors]);
        let (ending, watched) = self.mounted(files, || match on_sync {
            Some(on_sync) => Ok(syncs::watch(fs::metadata(&self.mount_point)?.dev(), on_sync, perform)),
            None => Ok((perform(), Ok(()))),
        })?;
        let unwatched_syncs = watched.err().map(|error| {
            format!(
                "The run's system calls could not be watched (seccomp: {error}), so sync and syncfs made nothing \
                 durable. A program that relies on them fails here, although it may be correct."
            )
        });
        Ok(RunEnd { ending: ending?, errors, unwatched_syncs })
    }

    /// Runs the plan's check, which may change the files.
    pub fn check(&self, Aftermath { disk, run }: &Aftermath) -> Result<Checked> {
        let output = self.sandbox.capture()?;
        let ending =
            self.mounted(&disk.files, || self.perform(&self.sandbox.plan.check, Some(run), [&output; 2]))?;
        Ok(Checked { ending, output: output.take() })
    }

    fn mounted<T>(&self, files: &Arc<FileSystem>, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let audience = if self.sandbox.plan.user.is_some() { Audience::All } else { Audience::Owner };
        let options = KernelOptions { audience, ..KernelOptions::default() };
        let _mounted = fuse::mount(files.clone(), &self.mount_point, &options).context("cannot mount")?;
        let outcome = work();
        // This comes before the unmount, which a daemon's open files would hold up.
        self.sandbox.reaper.iter().for_each(Reaper::kill_orphans);
        outcome
    }

    fn perform(&self, phase: &Phase, run: Option<&RunOutcome>, streams: [&Capture; 2]) -> Result<PhaseEnd> {
        let limit = self.sandbox.plan.time_limit;
        match phase {
            Phase::Closure(closure) => {
                let (directory, stdout) = (self.mount_point.clone(), streams[0].writer()?);
                let context = PhaseContext { directory, stdout, run: run.cloned().unwrap_or_default() };
                phase::call(closure, context, limit, streams)
            }
            Phase::Shell(line) => {
                let mut command = self.command(line)?;
                let _output_file = run.map(|run| self.tell(&mut command, run)).transpose()?;
                Ok(PhaseEnd::Process(process::run(&mut command, limit, streams, |_| {})?))
            }
        }
    }

    /// `sh -c line`, in the mount. As after a `cd`, `$OLDPWD` is where the user is.
    fn command(&self, line: &OsStr) -> Result<Command> {
        let mut command = Command::new("sh");
        command.args(["-c", "--"]).arg(line).envs(std::env::current_dir().map(|here| ("OLDPWD", here)));
        view::start_in(&mut command, &self.mount_point, &self.sandbox.usual_path())?;
        if let Some(user) = &self.sandbox.plan.user {
            view::become_user(&mut command, user);
        }
        Ok(command)
    }

    /// Puts the run's outcome into a check's environment. The file of its output lasts as long as the result.
    fn tell(&self, command: &mut Command, run: &RunOutcome) -> Result<impl AsRef<Path> + use<>> {
        let mut file = tempfile::NamedTempFile::new_in(&self.sandbox.scratch)?;
        file.write_all(&run.output).context("cannot store the run's output (set TMPDIR)")?;
        self.sandbox.give_to_user(&file)?;
        command.env("PLATTERFS_OUTPUT", file.path());
        command.env_remove("PLATTERFS_STATUS");
        command.envs(run.status.map(|status| ("PLATTERFS_STATUS", status.to_string())));
        Ok(file)
    }
}
