//! Where the commands run: disks in memory, mounted one at a time on one path in a private directory.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, OpenOptionsExt, PermissionsExt};
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tempfile::TempDir;

use super::build::build;
use super::capture::Capture;
use super::explore::Crash;
use super::process::{Ending, Shell};
use super::recorder::Tap;
use super::recording::Recording;
use crate::attach::Shape;
use crate::disk::{Disk, MemoryDisk, Sector, Tag};
use crate::fs::{AccessTimes, FileSystem, Format, Options};
use crate::fuse;
use crate::text::Escaped;

const COPIED_BYTES: usize = 64 << 10;

pub const DIRECTORY_HINT: &str =
    r#"commands start in the root of a fresh mount, so name your own files as "$OLDPWD/FILE""#;

/// How a check ended, and what it printed.
pub struct Checked {
    pub ending: Ending,
    pub output: Vec<u8>,
}

pub struct Bench {
    scratch: TempDir,
    shell: Shell,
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
fn require_success(name: &str, ending: &Ending, errors: &Capture) -> Result<()> {
    if ending.is_success() {
        return Ok(());
    }
    let hint = if ending.may_miss_a_file() { format!("; {DIRECTORY_HINT}") } else { String::new() };
    bail!("the {name} {ending}{}, so there is nothing to test{hint}", last_words(&errors.bytes()))
}

impl Bench {
    /// Formats a disk, runs the setup on it, and makes that durable.
    pub fn set_up(setup: Option<&OsStr>, limit: Duration) -> Result<Self> {
        let scratch = std::env::temp_dir().canonicalize();
        let scratch = scratch
            .and_then(|parent| tempfile::Builder::new().prefix("platterfs-crashtest.").tempdir_in(parent));
        let scratch = scratch.context("cannot make a temporary directory (set TMPDIR)")?;
        let disk = Arc::new(MemoryDisk::new(Shape::default().geometry()?));
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        crate::fs::format(disk.clone(), &Format::owned_by(uid, gid))?;
        let bench = Self { scratch, shell: Shell::new(limit)?, disk };
        fs::create_dir(bench.mount_point())?;
        if let Some(setup) = setup {
            let (file_system, output) = (open(bench.disk.clone())?, Capture::new()?);
            let ending = bench.run_on(&file_system, &mut bench.command(setup), [&output; 2])?;
            require_success("setup", &ending, &output)?;
            file_system.close()?;
        }
        Ok(bench)
    }

    fn mount_point(&self) -> PathBuf {
        self.scratch.path().join("mnt")
    }

    fn command(&self, line: &OsStr) -> Command {
        Shell::command(line, &self.mount_point())
    }

    fn run_on(
        &self,
        file_system: &Arc<FileSystem>,
        command: &mut Command,
        streams: [&Capture; 2],
    ) -> Result<Ending> {
        let mounted = fuse::mount(file_system.clone(), &self.mount_point(), &fuse::Options::default());
        let _mounted = mounted.context("cannot mount")?;
        self.shell.run(command, streams)
    }

    /// The files as the setup left them.
    pub fn before_the_run(&self) -> Result<Arc<FileSystem>> {
        open(Arc::new(self.disk.fork()))
    }

    pub fn record(&self, run: &OsStr) -> Result<Recording> {
        let (live, output, errors) = (self.before_the_run()?, Arc::new(Capture::new()?), Capture::new()?);
        let tap = Tap::start(&live, self.before_the_run()?, output.clone())?;
        let ending = self.run_on(&live, &mut self.command(run), [&output, &errors])?;
        let recording = tap.finish(output.bytes()).context("cannot record the run")?;
        require_success("run", &ending, &errors).map(|()| recording)
    }

    /// The files as a crash leaves them, and their disk.
    pub fn after(&self, recording: &Recording, crash: &Crash) -> Result<(Arc<FileSystem>, Arc<MemoryDisk>)> {
        let disk = Arc::new(self.disk.fork());
        let file_system = open(disk.clone())?;
        build(&file_system, recording, &crash.state(recording)).context("cannot build a crash state")?;
        Ok((file_system, disk))
    }

    pub fn check(&self, check: &OsStr, recording: &Recording, crash: &Crash) -> Result<Checked> {
        let mut printed = tempfile::NamedTempFile::new_in(&self.scratch)?;
        printed
            .write_all(&recording.output[..crash.printed])
            .context("cannot store the run's output (set TMPDIR)")?;
        let ((file_system, _), output) = (self.after(recording, crash)?, Capture::new()?);
        let ending = self.run_on(
            &file_system,
            self.command(check).env("PLATTERFS_OUTPUT", printed.path()),
            [&output; 2],
        )?;
        Ok(Checked { ending, output: output.bytes() })
    }

    /// Saves a crash's disk as a sparse image, with the run's output beside it. Returns the two paths.
    pub fn keep(&self, recording: &Recording, crash: &Crash) -> Result<[PathBuf; 2]> {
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
