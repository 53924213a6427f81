//! Becoming a daemon. Until the mount is usable the child shares the terminal, and reports its own failures.

use std::fs::{self, File};
use std::io::{self, PipeWriter, Read, Write};
use std::os::fd::RawFd;
use std::process::ExitCode;

use anyhow::{Context, bail};
use nix::sys::stat::{SFlag, fstat};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult};

use crate::proc;

pub enum Forked {
    /// The daemon is ready, or has failed: exit with this.
    Parent(ExitCode),
    Daemon(Parent),
}

/// The command that is waiting to hear from its daemon.
pub struct Parent {
    pipe: PipeWriter,
    nowhere: File,
    inherited: Vec<RawFd>,
}

/// Must be called before any thread is started, or any file opened.
pub fn fork() -> anyhow::Result<Forked> {
    let inherited = open_descriptors().context("cannot list the open files in /proc")?;
    let nowhere = File::options().read(true).write(true).open("/dev/null").context("/dev/null")?;
    let (mut news, pipe) = io::pipe()?;
    // SAFETY: the process has one thread, so the child inherits no mutex that another thread has locked.
    let ForkResult::Parent { child } = unsafe { unistd::fork() }.context("cannot start the daemon")? else {
        return Ok(Forked::Daemon(Parent { pipe, nowhere, inherited }));
    };
    // With this end closed, the read below sees end-of-file if the daemon exits before it is ready.
    drop(pipe);
    if news.read_exact(&mut [0]).is_ok() {
        return Ok(Forked::Parent(ExitCode::SUCCESS));
    }
    match waitpid(child, None)? {
        WaitStatus::Exited(_, code) => Ok(Forked::Parent(ExitCode::from(code as u8))),
        WaitStatus::Signaled(_, signal, _) => {
            bail!("the daemon was killed by {signal} before it had mounted")
        }
        status => bail!("the daemon did not mount: {status:?}"),
    }
}

/// The open descriptors, apart from standard input, output and error.
fn open_descriptors() -> io::Result<Vec<RawFd>> {
    let mut numbers = proc::own_numbers("fd")?;
    // One of them was the listing's own, and is closed by now.
    numbers.retain(|&number| {
        number > libc::STDERR_FILENO && fs::symlink_metadata(proc::path_of(&number)).is_ok()
    });
    Ok(numbers)
}

impl Parent {
    /// Gives up the terminal, the working directory and the caller's pipes and locks, and lets the command
    /// return. Standard error can be kept for the log, unless its reader would wait for the daemon.
    pub fn release(mut self, logs_to_stderr: bool) {
        let kind =
            fstat(io::stderr()).map(|status| SFlag::from_bits_truncate(status.st_mode) & SFlag::S_IFMT);
        // With the mount in place there is no going back, and none of these is worth failing for.
        unistd::setsid().ok();
        unistd::chdir("/").ok();
        unistd::dup2_stdin(&self.nowhere).ok();
        unistd::dup2_stdout(&self.nowhere).ok();
        if !logs_to_stderr || matches!(kind, Ok(SFlag::S_IFIFO | SFlag::S_IFSOCK)) {
            unistd::dup2_stderr(&self.nowhere).ok();
        }
        for descriptor in self.inherited {
            unistd::close(descriptor).ok();
        }
        self.pipe.write_all(b"!").ok();
    }
}
