//! Waits for a file system that may never answer.
//!
//! Once a FUSE daemon has taken a request, not even SIGKILL ends the caller until it replies. A program with
//! a thread in that state cannot exit. So such calls are left to a child process, which can be given up on.

use std::fs::File;
use std::io::{self, BufReader, BufWriter, Seek, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use nix::unistd::{ForkResult, dup2_stderr, dup2_stdin, dup2_stdout, fork};
use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, Signal, WaitOptions, kill_process, waitpid};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::interrupt;

/// How long a process gets to end once it has been killed, or the comparison interrupted.
pub const GRACE: Duration = Duration::from_secs(10);
const POLL: Duration = Duration::from_micros(500);

#[derive(Debug, thiserror::Error)]
#[error("no answer for {} s; process {} was killed, but may wait on", waited.as_secs(), child.as_raw_pid())]
pub struct Stuck {
    child: Pid,
    waited: Duration,
}

/// Polls until `outcome` has one. If that takes too long, `child` is killed and the error is [`Stuck`].
pub fn wait<T>(child: Pid, limit: Duration, mut outcome: impl FnMut() -> io::Result<Option<T>>) -> Result<T> {
    let (started, mut limit) = (Instant::now(), limit);
    loop {
        let waited = started.elapsed();
        if let Some(outcome) = outcome()? {
            return Ok(outcome);
        }
        if waited > limit {
            let _ = kill_process(child, Signal::KILL);
            return Err(Stuck { child, waited }.into());
        }
        if interrupt::check().is_err() {
            limit = limit.min(waited + GRACE);
        }
        std::thread::sleep(POLL.max(waited.min(GRACE) / 100));
    }
}

/// A file for what a child has to say. Unlike a pipe, it need not be read meanwhile.
pub fn mailbox() -> io::Result<File> {
    Ok(memfd_create("mailbox", MemfdFlags::CLOEXEC)?.into())
}

/// Does `work` in a copy of this process, which must have no other thread.
pub fn apart<T: Serialize + DeserializeOwned>(
    limit: Duration,
    work: impl FnOnce() -> Result<T>,
) -> Result<T> {
    let mut mailbox = mailbox()?;
    // SAFETY: compare has one thread, so the child finds no lock taken.
    let ForkResult::Parent { child } = unsafe { fork() }.context("cannot start a process")? else {
        let _ = catch_unwind(AssertUnwindSafe(|| deliver(work, &mailbox)));
        // The guards on this stack are the parent's to run.
        signal_hook::low_level::exit(0)
    };
    let child = Pid::from_raw(child.as_raw()).context("cannot start a process")?;
    wait(child, limit, || Ok(waitpid(Some(child), WaitOptions::NOHANG)?))?;
    mailbox.rewind()?;
    let outcome: Result<T, String> = serde_json::from_reader(BufReader::new(mailbox))
        .context("a child process ended without its result")?;
    outcome.map_err(|why| anyhow!(why))
}

fn deliver<T: Serialize>(work: impl FnOnce() -> Result<T>, mailbox: &File) -> Result<()> {
    // Whoever reads our output must see its end, even if this process never ends.
    let nothing = File::options().read(true).write(true).open("/dev/null")?;
    dup2_stdin(&nothing).and(dup2_stdout(&nothing)).and(dup2_stderr(&nothing))?;
    let mut mailbox = BufWriter::new(mailbox);
    serde_json::to_writer(&mut mailbox, &work().map_err(|error| format!("{error:#}")))?;
    Ok(mailbox.flush()?)
}
