//! The student's program, which is started and stopped here with all that it starts in turn.

use std::ffi::OsString;
use std::fs::File;
use std::io::Seek;
use std::os::unix::fs::FileExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};

use crate::text::{Escaped, shown};
use crate::trial::harness::group::{ProcessGroup, wait_until};
use crate::trial::harness::interrupt;
use crate::trial::harness::process::Reaper;

/// Past this the program's printing fails, so that one which prints in a loop cannot fill the memory.
const MAX_OUTPUT_BYTES: u64 = 256 << 20;
const SHOWN_BYTES: u64 = 600;
const SHOWN_LINES: usize = 5;
/// How long a program that has closed its connections may take to be seen as ended.
const DYING: Duration = Duration::from_millis(100);

pub struct Program {
    command: Vec<OsString>,
    reaper: Reaper,
    running: Option<Running>,
}

/// The leader is not reaped before the end, so that its id names the group until then.
struct Running {
    group: ProcessGroup,
    output: File,
}

impl Program {
    /// `None` if the command is empty.
    pub fn new(command: &[OsString]) -> Result<Option<Self>> {
        let program = || Ok(Self { command: command.into(), reaper: Reaper::new()?, running: None });
        (!command.is_empty()).then(program).transpose()
    }

    /// Starts it, and waits until `is_ready`, which is that it should `be_ready`. It may go into the background.
    pub fn start(
        &mut self,
        limit: Duration,
        be_ready: &str,
        mut is_ready: impl FnMut() -> bool,
    ) -> Result<()> {
        self.kill();
        let output = File::from(memfd_create("output", MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING)?);
        output.set_len(MAX_OUTPUT_BYTES)?;
        fcntl(&output, FcntlArg::F_ADD_SEALS(SealFlag::F_SEAL_GROW))?;
        let mut command = Command::new(&self.command[0]);
        // Its input stays open, since some programs take the end of it for a request to leave.
        command.args(&self.command[1..]).stdin(Stdio::piped());
        let group = ProcessGroup::spawn(command.stdout(output.try_clone()?).stderr(output.try_clone()?));
        let group = group.with_context(|| format!("cannot run {}", shown(&self.command[0])))?;
        self.running = Some(Running { group, output });
        let mut is_up = false;
        wait_until(limit, || {
            is_up = is_ready();
            let has_failed = !matches!(self.status(), None | Some(WaitStatus::Exited(_, 0)));
            is_up || has_failed || interrupt::check().is_err()
        });
        if !is_up {
            bail!("the program did not {be_ready}{}", self.post_mortem());
        }
        Ok(())
    }

    fn status(&self) -> Option<WaitStatus> {
        let peek = WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT;
        waitid(Id::Pid(self.running.as_ref()?.group.id()), peek)
            .ok()
            .filter(|it| *it != WaitStatus::StillAlive)
    }

    /// Further lines: how it has ended, if it has, and what it printed last.
    pub fn post_mortem(&self) -> String {
        wait_until(DYING, || self.status().is_some());
        let mut text = match self.status() {
            Some(WaitStatus::Signaled(_, signal, _)) => format!("\nthe program was ended by {signal}"),
            Some(WaitStatus::Exited(_, code @ 1..)) => format!("\nthe program exited with status {code}"),
            _ => String::new(),
        };
        let Some(Running { output, .. }) = &self.running else { return text };
        let end = { output }.stream_position().unwrap_or(0);
        let mut last = vec![0; end.min(SHOWN_BYTES) as usize];
        let _ = output.read_exact_at(&mut last, end.saturating_sub(SHOWN_BYTES));
        let lines = Vec::from_iter(last.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()));
        for line in &lines[lines.len().saturating_sub(SHOWN_LINES)..] {
            text += &format!("\nit printed: {}", Escaped(line));
        }
        text
    }

    /// Gives it `own_time` to end by itself, and after a SIGTERM `limit` to save its work.
    pub fn stop(&mut self, own_time: Duration, limit: Duration) {
        wait_until(own_time, || self.status().is_some());
        let Some(Running { mut group, .. }) = self.running.take() else { return };
        let _ = killpg(group.id(), Signal::SIGTERM);
        if wait_until(limit, || !matches!(group.leader.try_wait(), Ok(None))) {
            // What the leader has left behind is now this process's.
            wait_until(limit, || waitpid(None, Some(WaitPidFlag::WNOHANG)) == Err(Errno::ECHILD));
        } else {
            group.kill();
        }
        self.reaper.kill_orphans();
    }

    pub fn kill(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.group.kill();
            self.reaper.kill_orphans();
        }
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.kill();
    }
}
