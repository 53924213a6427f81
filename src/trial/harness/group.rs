//! A program in a process group of its own, and waiting with a time limit.
//!
//! No wait here is unbounded: once a FUSE daemon has read a request, not even SIGKILL ends the caller until the
//! daemon replies. The integration tests include this file too, so it uses nothing else of the crate.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, getpgid};
use procfs::process::{Stat, all_processes};

/// How long a process gets to end once it has been killed.
pub const GRACE: Duration = Duration::from_secs(10);

/// Polls until `is_done` returns true, and returns false if `limit` passes first.
pub fn wait_until(limit: Duration, mut is_done: impl FnMut() -> bool) -> bool {
    let started = Instant::now();
    loop {
        // The clock is read first, so that a stall of this thread is not taken for a timeout.
        let waited = started.elapsed();
        if is_done() {
            return true;
        } else if waited > limit {
            return false;
        }
        std::thread::sleep((waited / 100).clamp(Duration::from_micros(500), Duration::from_millis(20)));
    }
}

pub struct ProcessGroup {
    pub leader: Child,
}

impl ProcessGroup {
    /// Starts `command` in a new group, which the terminal's Ctrl-C does not reach.
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        Ok(Self { leader: command.process_group(0).spawn()? })
    }

    pub fn id(&self) -> Pid {
        Pid::from_raw(self.leader.id() as i32)
    }

    /// Kills the group, and returns the id and name of each member that is still there after [`GRACE`].
    /// Call it before the leader is reaped: after that, the id may name another group.
    pub fn kill(&mut self) -> Vec<Vec<u8>> {
        let _ = killpg(self.id(), Signal::SIGKILL);
        // A leader can move to another group.
        let _ = self.leader.kill();
        let mut survivors = Vec::new();
        wait_until(GRACE, || {
            survivors = self.members();
            !matches!(self.leader.try_wait(), Ok(None)) && survivors.is_empty()
        });
        survivors
    }

    fn members(&mut self) -> Vec<Vec<u8>> {
        // With the leader reaped the group is usually empty, which spares the scan of /proc.
        let _ = self.leader.try_wait();
        if killpg(self.id(), None).is_err() {
            return Vec::new();
        }
        let processes = all_processes().into_iter().flatten().flatten();
        // Reading `stat` waits for a process that is stuck in execve, so no stranger's is read.
        let members = processes.filter(|it| getpgid(Some(Pid::from_raw(it.pid))) == Ok(self.id()));
        // A process whose first thread has exited shows as a zombie while its other threads run.
        let has_ended = |it: &Stat| matches!(it.state, 'Z' | 'X') && it.num_threads <= 1;
        let living =
            members.flat_map(|it| it.stat()).filter(|it| it.pgrp == self.id().as_raw() && !has_ended(it));
        living.map(|it| format!("{} ({})", it.pid, it.comm).into_bytes()).collect()
    }
}
