//! A program in a process group of its own, and waiting with a time limit.
//!
//! No wait here is unbounded: once a FUSE daemon has read a request, not even SIGKILL ends the caller until the
//! daemon replies. The integration tests include this file too, so it uses nothing else of the crate.

use std::os::unix::process::CommandExt;
use std::process::{Child, Command};
use std::time::{Duration, Instant};
use std::{fs, io};

use nix::sys::signal::{Signal, killpg};
use nix::unistd::{Pid, getpgid};

/// How long a process gets to end once it has been killed.
pub const GRACE: Duration = Duration::from_secs(10);
/// Where `/proc/PID/stat` has these, counting from the field after the name.
const STATE_FIELD: usize = 0;
const GROUP_FIELD: usize = 2;
const THREADS_FIELD: usize = 17;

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
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let ids = processes.filter_map(|process| process.file_name().to_str()?.parse().ok());
        // Reading `stat` waits for a process that is stuck in execve, so no stranger's is read.
        let members = ids.map(Pid::from_raw).filter(|&id| getpgid(Some(id)) == Ok(self.id()));
        let lines = members.filter_map(|id| fs::read(format!("/proc/{id}/stat")).ok());
        lines.filter_map(|line| living_member(&line, self.id())).collect()
    }
}

/// The id and name in a line of `/proc/PID/stat`, if that process is in `group` and still has its files open.
fn living_member(line: &[u8], group: Pid) -> Option<Vec<u8>> {
    let (id_and_name, rest) = line.split_at(line.iter().rposition(|&byte| byte == b')')? + 1);
    let fields = Vec::from_iter(str::from_utf8(rest).ok()?.split_whitespace());
    // A process whose first thread has exited shows as a zombie while its other threads run.
    let has_ended =
        matches!(*fields.get(STATE_FIELD)?, "Z" | "X") && matches!(*fields.get(THREADS_FIELD)?, "0" | "1");
    (!has_ended && fields.get(GROUP_FIELD)?.parse() == Ok(group.as_raw())).then(|| id_and_name.into())
}
