//! Where the commands run: disks in memory, mounted one at a time on one path in a private directory.
//!
//! Nothing that a command starts outlives it, not even a daemon.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::unistd::{getegid, geteuid};
use tempfile::TempDir;

use super::build::build;
use super::explore::Crash;
use super::recorder::Tap;
use super::recording::RunRecording;
use crate::attach::Shape;
use crate::disk::{Disk, MemoryDisk, Sector, Tag};
use crate::fs::{AccessTimes, FileSystem, Format, Options};
use crate::fuse;
use crate::harness::capture::Capture;
use crate::harness::process::{self, ProcessEnd, Reaper};
use crate::harness::scratch_directory;
use crate::text::Escaped;

const MAX_OUTPUT_BYTES: usize = 16 << 20;
const COPIED_BYTES: usize = 64 << 10;

pub const DIRECTORY_HINT: &str =
    r#"commands start in the root of a fresh mount, so name your own files as "$OLDPWD/FILE""#;

/// How a check ended, and what it printed.
pub struct Checked {
    pub ending: ProcessEnd,
    pub output: Vec<u8>,
}

pub struct Sandbox {
    scratch: TempDir,
    reaper: Reaper,
    /// For each command.
    limit: Duration,
    /// What the setup left. Every later command gets a copy, so none sees another's changes.
    disk: Arc<MemoryDisk>,
}

fn open(disk: Arc<MemoryDisk>) -> Result<Arc<FileSystem>> {
    let options = Options { background_work: false, access_times: AccessTimes::Never, ..Options::default() };
    Ok(FileSystem::mount(disk, options)?)
}

/// The last line of a command's output in brackets, to follow a few words. Nothing if there is none.
pub fn last_words(output: &[u8]) -> String {
    let line = output.trim_ascii_end().rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    if line.is_empty() { String::new() } else { format!(" ({})", Escaped(&line[..line.len().min(400)])) }
}

/// A command that has to succeed for there to be anything to test.
fn require_success(name: &str, ending: &ProcessEnd, errors: &Capture) -> Result<()> {
    if ending.code() == Some(0) {
        return Ok(());
    }
    // dash, Python and grep exit with 2 when a file that they were given is missing.
    let may_miss_a_file = ending.never_started() || ending.code() == Some(2);
    let hint = if may_miss_a_file { format!("; {DIRECTORY_HINT}") } else { String::new() };
    bail!("the {name} {ending}{}, so there is nothing to test{hint}", last_words(&errors.take()))
}

impl Sandbox {
    /// Formats a disk, runs the setup on it, and makes that durable.
    pub fn set_up(setup: Option<&OsStr>, limit: Duration) -> Result<Self> {
        let scratch = scratch_directory("platterfs-crashtest.")?;
        let disk = Arc::new(MemoryDisk::new(Shape::default().geometry()?));
        crate::fs::format(disk.clone(), &Format::owned_by(geteuid().as_raw(), getegid().as_raw()))?;
        let sandbox = Self { scratch, reaper: Reaper::new()?, limit, disk };
        fs::create_dir(sandbox.mount_point())?;
        if let Some(setup) = setup {
            let (file_system, output) = (open(sandbox.disk.clone())?, Capture::new(MAX_OUTPUT_BYTES)?);
            let ending = sandbox.run_on(&file_system, &mut sandbox.command(setup), [&output; 2])?;
            require_success("setup", &ending, &output)?;
            file_system.close()?;
        }
        Ok(sandbox)
    }

    fn mount_point(&self) -> PathBuf {
        self.scratch.path().join("mnt")
    }

    /// `sh -c line`, in the mount. As after a `cd`, `$OLDPWD` is where the user is.
    fn command(&self, line: &OsStr) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c", "--"]).arg(line).current_dir(self.mount_point()).env("PWD", self.mount_point());
        command.envs(std::env::current_dir().map(|here| ("OLDPWD", here)));
        command
    }

    fn run_on(
        &self,
        file_system: &Arc<FileSystem>,
        command: &mut Command,
        streams: [&Capture; 2],
    ) -> Result<ProcessEnd> {
        let mounted = fuse::mount(file_system.clone(), &self.mount_point(), &fuse::KernelOptions::default());
        let _mounted = mounted.context("cannot mount")?;
        let ending = process::run(command, self.limit, streams, |_| {});
        // This comes before the unmount, which a daemon's open files would hold up.
        self.reaper.kill_orphans();
        ending
    }

    /// The files as the setup left them.
    pub fn before_the_run(&self) -> Result<Arc<FileSystem>> {
        open(Arc::new(self.disk.fork()))
    }

    pub fn record(&self, run: &OsStr) -> Result<RunRecording> {
        let (live, output, errors) = (
            self.before_the_run()?,
            Arc::new(Capture::new(MAX_OUTPUT_BYTES)?),
            Capture::new(MAX_OUTPUT_BYTES)?,
        );
        let tap = Tap::start(&live, self.before_the_run()?, output.clone())?;
        let ending = self.run_on(&live, &mut self.command(run), [&output, &errors])?;
        let recording = tap.finish(output.take()).context("cannot record the run")?;
        require_success("run", &ending, &errors)?;
        Ok(recording)
    }

    /// The files as a crash leaves them, and their disk.
    pub fn after(
        &self,
        recording: &RunRecording,
        crash: &Crash,
    ) -> Result<(Arc<FileSystem>, Arc<MemoryDisk>)> {
        let disk = Arc::new(self.disk.fork());
        let file_system = open(disk.clone())?;
        build(&file_system, recording, &crash.state(recording)).context("cannot build a crash state")?;
        Ok((file_system, disk))
    }

    pub fn check(&self, check: &OsStr, recording: &RunRecording, crash: &Crash) -> Result<Checked> {
        let mut printed = tempfile::NamedTempFile::new_in(&self.scratch)?;
        printed
            .write_all(&recording.output[..crash.printed])
            .context("cannot store the run's output (set TMPDIR)")?;
        let ((file_system, _), output) = (self.after(recording, crash)?, Capture::new(MAX_OUTPUT_BYTES)?);
        let ending = self.run_on(
            &file_system,
            self.command(check).env("PLATTERFS_OUTPUT", printed.path()),
            [&output; 2],
        )?;
        Ok(Checked { ending, output: output.take() })
    }

    /// Saves a crash's disk as a sparse image, with the run's output beside it. Returns the two paths.
    pub fn keep(&self, recording: &RunRecording, crash: &Crash) -> Result<[PathBuf; 2]> {
        let (file_system, disk) = self.after(recording, crash)?;
        file_system.close()?;
        let directory = tempfile::Builder::new()
            .prefix("platterfs-crash.")
            .permissions(PermissionsExt::from_mode(0o700))
            .tempdir()?;
        let paths = ["crash.img", "output"].map(|name| directory.path().join(name));
        let create = |path| File::options().write(true).create_new(true).mode(0o600).open(path);
        create(&paths[1])?.write_all(&recording.output[..crash.printed])?;
        let (image, geometry) = (create(&paths[0])?, disk.geometry());
        image.set_len(geometry.total_bytes())?;
        let (mut bytes, zeros) = (vec![0; COPIED_BYTES], vec![0; COPIED_BYTES]);
        for offset in (0..geometry.total_bytes()).step_by(COPIED_BYTES) {
            disk.read(Sector(offset / geometry.sector_bytes() as u64), &mut bytes, Tag::default())?;
            if bytes != zeros {
                image.write_all_at(&bytes, offset)?;
            }
        }
        let _ = directory.keep();
        Ok(paths)
    }
}
