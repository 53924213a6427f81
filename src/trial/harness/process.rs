//! Runs one of the user's commands, with a limit on its time and on its output.
//!
//! However [`run`] returns, the command's process group has been killed. A caller that has no daemons of its
//! own also uses a [`Reaper`], which reaches the processes that left the group.

use std::fmt;
use std::os::fd::{AsFd, FromRawFd, OwnedFd};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, poll};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid, waitpid};
use nix::unistd::{Pid, getpgid, getpgrp};
use parking_lot::{Mutex, RwLock};
use procfs::process::all_processes;

use super::capture::Capture;
use super::group::ProcessGroup;
use super::interrupt;
use crate::text::Escaped;

const POLL_MILLISECONDS: u8 = 50;
const MAX_SURVIVORS: usize = 10;
/// How many generations of orphans are killed.
const MAX_SWEEPS: usize = 1000;
/// Makes waitid(2) return at once, and reap nothing.
const PEEK: WaitPidFlag = WaitPidFlag::WEXITED.union(WaitPidFlag::WNOHANG).union(WaitPidFlag::WNOWAIT);

/// The commands that [`run`] is waiting for, on any thread. They are children, but no orphans.
static LEADERS: Mutex<Vec<Pid>> = Mutex::new(Vec::new());
/// Is read-locked from the start of a command until it is among the [`LEADERS`], so commands can start side by side.
static STARTING: RwLock<()> = RwLock::new(());

#[derive(Clone)]
pub enum ProcessEnd {
    Exited(ExitStatus),
    TimedOut(Duration),
    PrintedTooMuch { limit_bytes: usize },
}

impl ProcessEnd {
    /// The exit code, unless the command was ended by a signal or had to be stopped.
    pub fn code(&self) -> Option<i32> {
        if let Self::Exited(status) = self { status.code() } else { None }
    }

    /// Empties the streams, and returns this ending if one is past its limit.
    pub fn of_flood(streams: [&Capture; 2]) -> Option<Self> {
        let flooded = streams.into_iter().find(|stream| stream.drain() > stream.limit_bytes);
        flooded.map(|stream| Self::PrintedTooMuch { limit_bytes: stream.limit_bytes })
    }

    /// Whether the shell says that it could not find or start the command.
    pub fn never_started(&self) -> bool {
        matches!(self.code(), Some(126 | 127))
    }
}

impl fmt::Display for ProcessEnd {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self, self.code()) {
            (_, Some(code)) => write!(f, "exited with status {code}"),
            (Self::Exited(status), _) => write!(f, "was ended by {status}"),
            (Self::TimedOut(limit), _) => {
                write!(f, "was still running after {} (see --timeout)", humantime::format_duration(*limit))
            }
            (Self::PrintedTooMuch { limit_bytes }, _) => {
                write!(f, "printed more than the limit of {} MiB", limit_bytes >> 20)
            }
        }
    }
}

/// Runs `command` with no input. `streams` take its standard output and standard error. `on_survivor` is given
/// the id and name of the first few processes that SIGKILL did not end.
pub fn run(
    command: &mut Command,
    limit: Duration,
    streams: [&Capture; 2],
    on_survivor: impl Fn(Escaped<'_>),
) -> Result<ProcessEnd> {
    command.stdout(streams[0].writer()?).stderr(streams[1].writer()?);
    let started = Instant::now();
    let exceeded = || (started.elapsed() >= limit).then_some(ProcessEnd::TimedOut(limit));
    Started::new(command)?.finish(exceeded, streams, on_survivor)
}

/// A command that has been started with no input. Dropping it kills its process group.
pub struct Started {
    group: ProcessGroup,
    is_killed: bool,
}

impl Started {
    pub fn new(command: &mut Command) -> Result<Self> {
        let program = Escaped(command.get_program().as_encoded_bytes()).to_string();
        let _starting = STARTING.read();
        let group = ProcessGroup::spawn(command.stdin(Stdio::null()));
        let group = group.with_context(|| format!("cannot run {program}"))?;
        LEADERS.lock().push(group.id());
        Ok(Self { group, is_killed: false })
    }

    /// Waits until it ends, or `exceeded` gives the ending. The other arguments are those of [`run`].
    pub fn finish(
        mut self,
        exceeded: impl Fn() -> Option<ProcessEnd>,
        streams: [&Capture; 2],
        on_survivor: impl Fn(Escaped<'_>),
    ) -> Result<ProcessEnd> {
        let exceeded = watch(self.group.id(), exceeded, streams);
        self.kill().iter().take(MAX_SURVIVORS).for_each(|process| on_survivor(Escaped(process)));
        interrupt::check()?;
        exceeded.map_or_else(|| Ok(ProcessEnd::Exited(self.group.leader.wait()?)), Ok)
    }

    /// How it has ended, unless it is running or has succeeded.
    pub fn failure(&mut self) -> Result<Option<ProcessEnd>> {
        let status = waitid(Id::Pid(self.group.id()), PEEK);
        if !matches!(status, Ok(WaitStatus::Exited(_, 1..) | WaitStatus::Signaled(..))) {
            return Ok(None);
        }
        self.kill();
        Ok(Some(ProcessEnd::Exited(self.group.leader.wait()?)))
    }

    fn kill(&mut self) -> Vec<Vec<u8>> {
        if std::mem::replace(&mut self.is_killed, true) {
            return Vec::new();
        }
        let survivors = self.group.kill();
        LEADERS.lock().retain(|&leader| leader != self.group.id());
        survivors
    }
}

impl Drop for Started {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Collects output until `leader` exits, Ctrl-C is pressed or a limit is passed. Returns that limit, if any.
fn watch(
    leader: Pid,
    exceeded: impl Fn() -> Option<ProcessEnd>,
    streams: [&Capture; 2],
) -> Option<ProcessEnd> {
    // SAFETY: pidfd_open takes no pointer, and the descriptor that it returns has no other owner.
    let exit = unsafe {
        let descriptor = Errno::result(libc::syscall(libc::SYS_pidfd_open, leader.as_raw(), 0));
        descriptor.ok().map(|descriptor| OwnedFd::from_raw_fd(descriptor as i32))
    };
    let events = streams.iter().map(|stream| stream.as_fd()).chain(exit.as_ref().map(AsFd::as_fd));
    let mut events: Vec<_> = events.map(|event| PollFd::new(event, PollFlags::POLLIN)).collect();
    loop {
        // The leader is not reaped here, so that its id still names the group when that is killed.
        // It shows as stopped while its stack is being taken.
        let is_running = matches!(
            waitid(Id::Pid(leader), PEEK),
            Ok(WaitStatus::StillAlive | WaitStatus::PtraceEvent(..) | WaitStatus::Stopped(..))
        );
        if let Some(ending) = ProcessEnd::of_flood(streams) {
            return Some(ending);
        } else if !is_running || interrupt::check().is_err() {
            return None;
        } else if let Some(ending) = exceeded() {
            return Some(ending);
        }
        // A signal only ends the wait early.
        let _ = poll(&mut events, POLL_MILLISECONDS);
    }
}

/// Makes this process the parent of its orphaned descendants, daemons included, so that it can kill them.
pub struct Reaper {
    /// The children that this process had before, such as the far end of `> >(tee log)`.
    bystanders: Vec<Pid>,
}

impl Reaper {
    pub fn new() -> Result<Self> {
        nix::sys::prctl::set_child_subreaper(true).context("cannot adopt stray processes")?;
        Ok(Self { bystanders: children() })
    }

    /// The children of a killed orphan become ours in turn, so killing until none is left reaches them all.
    pub fn kill_orphans(&self) {
        for _ in 0..MAX_SWEEPS {
            // Each command gets a new group. A child in this one is another thread's helper, such as fusermount3.
            let is_orphan = |child: &Pid| {
                !self.bystanders.contains(child)
                    && !LEADERS.lock().contains(child)
                    && getpgid(Some(*child)).is_ok_and(|group| group != getpgrp())
            };
            let mut killed = children();
            killed.retain(is_orphan);
            // A command that is just starting looks like an orphan, so each is asked again once none is.
            killed.retain(|child| {
                let _none_starting = STARTING.write();
                is_orphan(child) && kill(*child, Signal::SIGKILL).is_ok()
            });
            if killed.is_empty() {
                break;
            }
            for child in killed {
                let _ = waitpid(child, None);
            }
        }
    }
}

/// Kills the processes that the calling thread has started, and their descendants.
pub fn kill_children_of_this_thread() {
    let is_own = |id| waitid(id, PEEK | WaitPidFlag::__WNOTHREAD) != Err(Errno::ECHILD);
    if !is_own(Id::All) {
        return;
    }
    let own = Vec::from_iter(children().into_iter().filter(|&child| is_own(Id::Pid(child))));
    let parent_of = |id: i32| crate::proc::ids(&crate::proc::text(id, "status")?, "PPid").next();
    let processes = all_processes().into_iter().flatten().flatten();
    let parents = Vec::from_iter(processes.filter_map(|it| Some((it.pid, parent_of(it.pid)? as i32))));
    let mut doomed = own.clone();
    while let Some(process) = doomed.pop() {
        let _ = kill(process, Signal::SIGKILL);
        doomed.extend(parents.iter().filter(|it| it.1 == process.as_raw()).map(|it| Pid::from_raw(it.0)));
    }
    for child in own {
        let _ = waitpid(child, None);
    }
}

fn children() -> Vec<Pid> {
    // Only ECHILD means no: nix reports a child that a real-time signal ended as EINVAL.
    let is_child = |id| waitid(id, PEEK) != Err(Errno::ECHILD);
    if !is_child(Id::All) {
        return Vec::new();
    }
    let processes = all_processes().into_iter().flatten().flatten().map(|it| Pid::from_raw(it.pid));
    processes.filter(|&process| is_child(Id::Pid(process))).collect()
}
