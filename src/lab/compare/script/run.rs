//! Runs a script once, in a folder on one side. Nothing that it starts in its process group outlives it.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process_group, test_kill_process_group, waitid,
};

use super::confine::confine;
use super::source::Script;
use crate::lab::compare::folder::Folder;
use crate::lab::compare::{interrupt, shown};
use crate::text::Escaped;

const OUTPUT_LIMIT_BYTES: u64 = 64 << 20;
const POLL: Duration = Duration::from_millis(2);
/// How many polls to wait for killed processes to let go of their files.
const EXIT_POLLS: usize = 250;

#[derive(Clone, Copy)]
pub struct Conditions<'a> {
    /// Holds the script's copy and its output.
    pub scratch: &'a Path,
    pub limit: Duration,
    pub confined: bool,
}

pub struct Run {
    /// `Err` says why it had to be stopped.
    pub ending: Result<String, String>,
    /// The lines of standard output and of standard error, escaped, with the folder's path as `$PWD`.
    pub streams: [Vec<String>; 2],
}

struct ProcessGroup(Child);

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        let group = Pid::from_child(&self.0);
        let _ = kill_process_group(group, Signal::KILL);
        let _ = self.0.wait();
        for _ in (0..EXIT_POLLS).take_while(|_| test_kill_process_group(group).is_ok()) {
            std::thread::sleep(POLL);
        }
    }
}

pub fn run(script: &Script, folder: &Folder<'_>, conditions: Conditions<'_>) -> Result<Run> {
    let Conditions { scratch, limit, confined } = conditions;
    let captures = ["stdout", "stderr"].map(|name| scratch.join(name));
    let mut command = script.command(scratch)?;
    command.current_dir(folder.path()).env("PWD", folder.path()).process_group(0);
    command.stdin(Stdio::null()).stdout(capture(&captures[0])?).stderr(capture(&captures[1])?);
    let temporary = confined.then(|| tempfile::tempdir_in(scratch)).transpose()?;
    if let Some(temporary) = &temporary {
        confine(command.env("TMPDIR", temporary.path()), &folder.path(), temporary.path())?;
    }
    let child = command.spawn();
    let child = child.with_context(|| {
        format!("{}: cannot run {}", shown(&script.name), shown(command.get_program().as_ref()))
    })?;
    let ending = wait(ProcessGroup(child), limit, &captures)?;
    let here = shown(&folder.path()).to_string();
    let lines = |path| -> Result<Vec<String>> {
        let bytes = if ending.is_ok() { fs::read(path)? } else { Vec::new() };
        Ok(bytes.split(|&byte| byte == b'\n').map(|line| escape(line).replace(&here, "$PWD")).collect())
    };
    let streams = [lines(&captures[0])?, lines(&captures[1])?];
    Ok(Run { ending, streams })
}

/// An empty file in append mode, so that a script may also write to it by name, as `/dev/stderr`.
fn capture(path: &Path) -> std::io::Result<File> {
    File::create(path)?;
    File::options().append(true).open(path)
}

/// Keeps tabs, since they part words.
fn escape(line: &[u8]) -> String {
    line.split(|&byte| byte == b'\t').map(|part| Escaped(part).to_string()).collect::<Vec<_>>().join("\t")
}

fn wait(
    group: ProcessGroup,
    limit: Duration,
    captures: &[std::path::PathBuf],
) -> Result<Result<String, String>> {
    let started = Instant::now();
    // The child is not reaped here, so that its id still names the group when that is killed.
    let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
    while started.elapsed() < limit {
        interrupt::check()?;
        let status = waitid(WaitId::Pid(Pid::from_child(&group.0)), options)?;
        if captures
            .iter()
            .any(|path| path.metadata().is_ok_and(|metadata| metadata.len() > OUTPUT_LIMIT_BYTES))
        {
            return Ok(Err("printed more than the limit of 64 MiB".into()));
        }
        match status.map(|status| (status.exit_status(), status.terminating_signal())) {
            Some((Some(code), _)) => return Ok(Ok(format!("exit {code}"))),
            Some((_, signal)) => return Ok(Ok(format!("signal {}", signal.unwrap_or_default()))),
            None => std::thread::sleep(POLL),
        }
    }
    Ok(Err(format!("still running after {} (see --timeout)", humantime::format_duration(limit))))
}
