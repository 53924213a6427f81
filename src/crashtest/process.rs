//! Runs one of the user's commands. Nothing that it starts outlives it, not even a daemon.

use std::ffi::OsStr;
use std::fmt;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags, poll};
use rustix::process::{self, Pid, PidfdFlags, Signal, WaitId, WaitIdOptions, WaitOptions};

use super::capture::{Capture, MAX_OUTPUT_BYTES};
use crate::harness::interrupt;

const POLL_MILLISECONDS: u8 = 50;
/// How often to look for processes that those just killed have left.
const MAX_SWEEPS: usize = 1000;

pub enum Ending {
    Exited(ExitStatus),
    TimedOut(Duration),
    PrintedTooMuch,
}

impl Ending {
    pub fn is_success(&self) -> bool {
        matches!(self, Self::Exited(status) if status.success())
    }

    /// Whether the shell says that it could not find or start the command.
    pub fn never_started(&self) -> bool {
        matches!(self, Self::Exited(status) if matches!(status.code(), Some(126 | 127)))
    }

    /// Whether this is how a command ends that misses a file: dash, Python and grep then exit with 2.
    pub fn may_miss_a_file(&self) -> bool {
        self.never_started() || matches!(self, Self::Exited(status) if status.code() == Some(2))
    }
}

impl fmt::Display for Ending {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exited(status) => match status.code() {
                Some(code) => write!(f, "exited with status {code}"),
                None => write!(f, "was ended by {status}"),
            },
            Self::TimedOut(limit) => {
                write!(f, "was still running after {} (see --timeout)", humantime::format_duration(*limit))
            }
            Self::PrintedTooMuch => {
                write!(f, "printed more than the limit of {} MiB", MAX_OUTPUT_BYTES >> 20)
            }
        }
    }
}

pub struct Shell {
    limit: Duration,
    /// The children that this process had before, such as the far end of `> >(tee log)`.
    bystanders: Vec<Pid>,
}

impl Shell {
    pub fn new(limit: Duration) -> Result<Self> {
        process::set_child_subreaper(Some(process::getpid())).context("cannot adopt stray processes")?;
        Ok(Self { limit, bystanders: children() })
    }

    /// `sh -c line`, in `directory`. As after a `cd`, `$OLDPWD` is where the user is.
    pub fn command(line: &OsStr, directory: &Path) -> Command {
        let mut command = Command::new("sh");
        command.args(["-c".as_ref(), "--".as_ref(), line]).current_dir(directory).env("PWD", directory);
        command
            .envs(std::env::current_dir().map(|here| ("OLDPWD", here)))
            .stdin(Stdio::null())
            .process_group(0);
        command
    }

    /// `streams` take standard output and standard error.
    pub fn run(&self, command: &mut Command, streams: [&Capture; 2]) -> Result<Ending> {
        let child = command.stdout(streams[0].writer()?).stderr(streams[1].writer()?).spawn();
        let mut running = Running { child: child.context("cannot start sh")?, bystanders: &self.bystanders };
        let exit = process::pidfd_open(Pid::from_child(&running.child), PidfdFlags::empty()).ok();
        let started = Instant::now();
        loop {
            interrupt::check()?;
            let status = running.child.try_wait()?;
            if streams.iter().any(|stream| stream.drain() > MAX_OUTPUT_BYTES) {
                return Ok(Ending::PrintedTooMuch);
            }
            match status {
                Some(status) => return Ok(Ending::Exited(status)),
                None if started.elapsed() >= self.limit => return Ok(Ending::TimedOut(self.limit)),
                None => {}
            }
            let events = streams.iter().map(|stream| stream.as_fd()).chain(exit.as_ref().map(AsFd::as_fd));
            let mut events: Vec<_> = events.map(|event| PollFd::new(event, PollFlags::POLLIN)).collect();
            // A signal only ends the wait early.
            poll(&mut events, POLL_MILLISECONDS).ok();
        }
    }
}

struct Running<'a> {
    child: Child,
    bystanders: &'a [Pid],
}

impl Drop for Running<'_> {
    /// Orphans become this process's children, so killing those until there are none reaches every descendant.
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
        for _ in 0..MAX_SWEEPS {
            let strays: Vec<_> =
                children().into_iter().filter(|child| !self.bystanders.contains(child)).collect();
            let killed: Vec<_> = strays
                .into_iter()
                .filter(|&stray| process::kill_process(stray, Signal::KILL).is_ok())
                .collect();
            if killed.is_empty() {
                break;
            }
            for stray in killed {
                process::waitpid(Some(stray), WaitOptions::empty()).ok();
            }
        }
    }
}

fn children() -> Vec<Pid> {
    let is_child = |id| {
        process::waitid(id, WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT).is_ok()
    };
    if !is_child(WaitId::All) {
        return Vec::new();
    }
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let processes = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    processes.filter(|&process| is_child(WaitId::Pid(process))).collect()
}
