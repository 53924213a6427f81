//! A script's process group, which is killed when dropped. What SIGKILL does not end is named, and left.

use std::fs;
use std::io::{self, Write};
use std::process::Child;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};

use crate::compare::patience::GRACE;
use crate::compare::side::Side;
use crate::text::Escaped;

const POLL: Duration = Duration::from_millis(2);
const SHOWN_PROCESSES: usize = 10;
/// Where `/proc/PID/stat` has these, counting from the field after the name.
const STATE_FIELD: usize = 0;
const GROUP_FIELD: usize = 2;
const THREADS_FIELD: usize = 17;

pub struct ProcessGroup<'a> {
    pub leader: Child,
    /// Where it works. That is marked as stuck if a process outlives the group.
    pub side: &'a Side,
}

impl ProcessGroup<'_> {
    pub fn id(&self) -> Pid {
        Pid::from_child(&self.leader)
    }

    fn survivors(&mut self) -> Vec<String> {
        let _ = self.leader.try_wait();
        if test_kill_process_group(self.id()).is_err() {
            return Vec::new();
        }
        let processes = fs::read_dir("/proc").into_iter().flatten().flatten();
        let lines = processes.filter_map(|process| fs::read(process.path().join("stat")).ok());
        lines.filter_map(|line| living_member(&line, self.id())).collect()
    }
}

/// The id and name in a line of `/proc/PID/stat`, if that process is in `group` and still holds its files.
fn living_member(line: &[u8], group: Pid) -> Option<String> {
    let (id_and_name, rest) = line.split_at(line.iter().rposition(|&byte| byte == b')')? + 1);
    let fields = Vec::from_iter(str::from_utf8(rest).ok()?.split_whitespace());
    let has_ended =
        matches!(*fields.get(STATE_FIELD)?, "Z" | "X") && matches!(*fields.get(THREADS_FIELD)?, "0" | "1");
    (!has_ended && fields.get(GROUP_FIELD)?.parse() == Ok(group.as_raw_pid()))
        .then(|| Escaped(id_and_name).to_string())
}

impl Drop for ProcessGroup<'_> {
    fn drop(&mut self) {
        let _ = kill_process_group(self.id(), Signal::KILL);
        // A leader can move to another group.
        let _ = self.leader.kill();
        let killed = Instant::now();
        let mut survivors = self.survivors();
        while !survivors.is_empty() && killed.elapsed() < GRACE {
            std::thread::sleep(POLL.max(killed.elapsed() / 10));
            survivors = self.survivors();
        }
        for process in survivors.iter().take(SHOWN_PROCESSES) {
            self.side.mark_stuck();
            let _ = writeln!(
                io::stderr(),
                "platterfs: process {process} is left behind: it was killed, and ends when {} answers",
                self.side
            );
        }
    }
}
