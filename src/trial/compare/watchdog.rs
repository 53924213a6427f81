//! Gives a time limit to work on a file system that may never answer.
//!
//! Once a FUSE daemon has read a request, not even SIGKILL ends the caller until the daemon replies, and a
//! program with a thread in that state cannot exit. So such calls are made in a child process, which can be
//! abandoned. Unlike a user's script, this work goes on after Ctrl-C, for [`GRACE`], because it includes the
//! tidying up; and what it starts lives on, because that includes the daemon of a mount.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Read, Seek, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, fork};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::interrupt;
use crate::text::Escaped;
use crate::trial::harness::group::{GRACE, ProcessGroup, wait_until};

const QUOTED_LINES: usize = 3;

#[derive(Debug, thiserror::Error)]
#[error("no answer for {} s; process {child} was killed, but may wait on", waited.as_secs())]
pub struct Stuck {
    child: Pid,
    waited: Duration,
}

/// Polls until `has_ended`. If that takes too long, `child` is killed and the error is [`Stuck`].
fn wait(child: Pid, limit: Duration, mut has_ended: impl FnMut() -> bool) -> Result<(), Stuck> {
    let (started, mut ended) = (Instant::now(), false);
    let in_time = wait_until(limit, || {
        ended = has_ended();
        ended || interrupt::check().is_err()
    });
    if ended || in_time && wait_until(GRACE.min(limit.saturating_sub(started.elapsed())), has_ended) {
        return Ok(());
    }
    let _ = kill(child, Signal::SIGKILL);
    Err(Stuck { child, waited: started.elapsed() })
}

/// A file in memory. Unlike a pipe, it never makes its writer wait for a reader.
pub fn memory_file() -> io::Result<File> {
    Ok(memfd_create("compare", MFdFlags::MFD_CLOEXEC)?.into())
}

/// Runs a program that makes, mounts or clears a file system. A failure is one line that quotes its output.
pub fn run(command: &mut Command, limit: Duration) -> Result<()> {
    let name = Escaped(command.get_program().as_encoded_bytes()).to_string();
    let [errors, output] = [memory_file()?, memory_file()?];
    command.stdin(Stdio::null()).stderr(errors.try_clone()?).stdout(output.try_clone()?);
    let mut group = ProcessGroup::spawn(command).with_context(|| format!("cannot run {name}"))?;
    wait(group.id(), limit, || !matches!(group.leader.try_wait(), Ok(None)))?;
    let (status, mut said) = (group.leader.wait()?, Vec::new());
    for mut stream in [errors, output] {
        stream.rewind()?;
        stream.read_to_end(&mut said)?;
    }
    let lines = said.split(|&byte| byte == b'\n').filter(|line| !line.is_empty()).take(QUOTED_LINES);
    let quoted: Vec<_> = lines.map(|line| Escaped(line.trim_ascii()).to_string()).collect();
    ensure!(status.success(), "{} ({status})", quoted.join("; "));
    Ok(())
}

/// Does `work` in a copy of this process, which must have no other thread.
pub fn in_child<T: Serialize + DeserializeOwned>(
    limit: Duration,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    Errand::start(work)?.finish(limit)
}

/// Work that a child process is doing.
pub struct Errand {
    child: Pid,
    reply: File,
}

impl Errand {
    /// As [`in_child`], but without waiting.
    pub fn start<T: Serialize>(work: impl FnOnce() -> Result<T>) -> Result<Self> {
        let reply = memory_file()?;
        // SAFETY: compare and grade have one thread, so the child finds no lock taken.
        let ForkResult::Parent { child } = unsafe { fork() }.context("cannot start a process")? else {
            let _ = catch_unwind(AssertUnwindSafe(|| deliver(work, &reply)));
            // The guards on this stack are the parent's to run.
            signal_hook::low_level::exit(0)
        };
        Ok(Self { child, reply })
    }

    pub fn finish<T: DeserializeOwned>(self, limit: Duration) -> Result<T> {
        let Self { child, mut reply } = self;
        wait(child, limit, || waitpid(child, Some(WaitPidFlag::WNOHANG)) != Ok(WaitStatus::StillAlive))?;
        reply.rewind()?;
        let outcome: Result<T, String> = serde_json::from_reader(BufReader::new(reply))
            .context("a child process ended without its result")?;
        outcome.map_err(|why| anyhow!(why))
    }
}

fn deliver<T: Serialize>(work: impl FnOnce() -> Result<T>, reply: &File) -> Result<()> {
    // A pipe on compare's output must reach end-of-file even if this process never ends, so close it here.
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&nothing).and(dup2_stdout(&nothing)).and(dup2_stderr(&nothing))?;
    let mut reply = BufWriter::new(reply);
    serde_json::to_writer(&mut reply, &work().map_err(|error| format!("{error:#}")))?;
    Ok(reply.flush()?)
}
