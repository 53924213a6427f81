//! The threads of a run, and what each is doing, as procfs shows it.

use std::fs;
use std::time::Duration;

use rustc_hash::FxHashMap;

use super::procfs::BlockedCall;
use super::timers::Timer;
use crate::proc;

/// Where a thread waits for the reply to a FUSE request.
const FUSE_WAITS: [&str; 4] =
    ["request_wait_answer", "fuse_simple_request", "fuse_request_send", "fuse_chan_send"];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Activity {
    /// On a CPU, or waiting for one.
    Running,
    /// Waiting for a file system.
    InTransfer,
    Timed(Timer),
    /// Only another thread can wake it.
    Blocked,
}

#[derive(Clone, Copy)]
pub struct ThreadView {
    pub activity: Activity,
    pub cpu_time: Duration,
    /// How often it has been given a CPU.
    pub turns: u64,
}

impl ThreadView {
    /// `None` if the thread has ended.
    pub fn of(thread_id: u32) -> Option<Self> {
        let figures = proc::text(thread_id, "schedstat").unwrap_or_default();
        let figure =
            |place| figures.split_whitespace().nth(place).and_then(|it| it.parse().ok()).unwrap_or(0);
        let is_in_fuse = || {
            proc::text(thread_id, "wchan").is_some_and(|name| FUSE_WAITS.iter().any(|it| name.contains(it)))
        };
        let activity = match proc::thread(thread_id)?.state {
            'Z' | 'X' => return None,
            'R' => Activity::Running,
            state if state == 'D' || is_in_fuse() => Activity::InTransfer,
            _ => match proc::text(thread_id, "syscall").unwrap_or_default() {
                line if line.starts_with("running") => Activity::Running,
                line => BlockedCall::parse(&line)
                    .and_then(|call| Timer::of(thread_id, &call))
                    .map_or(Activity::Blocked, Activity::Timed),
            },
        };
        Some(Self { activity, cpu_time: Duration::from_nanos(figure(0)), turns: figure(2) })
    }
}

/// Finds the threads of this process's descendants, and those of its own that a watched closure has started.
#[derive(Default)]
pub struct Crowd {
    pub has_closures: bool,
    /// Whether each process, and each thread of this one, belongs to the run. That never changes.
    processes: FxHashMap<u32, bool>,
    own_threads: FxHashMap<u32, bool>,
}

impl Crowd {
    pub fn threads(&mut self) -> Vec<u32> {
        sort_out(&mut self.processes, numbers("/proc"), is_descendant);
        if self.has_closures {
            // The run's threads have one seccomp filter more than the others.
            sort_out(&mut self.own_threads, numbers("/proc/self/task"), |id| filters(id) > filters("self"));
        }
        let of_processes = members(&self.processes).flat_map(|id| numbers(proc::path(id, "task")));
        of_processes.chain(members(&self.own_threads)).collect()
    }
}

fn sort_out(known: &mut FxHashMap<u32, bool>, present: Vec<u32>, is_member: impl Fn(u32) -> bool) {
    let judge = |id| (id, known.get(&id).copied().unwrap_or_else(|| is_member(id)));
    *known = present.into_iter().map(judge).collect();
}

fn members(known: &FxHashMap<u32, bool>) -> impl Iterator<Item = u32> {
    known.iter().filter_map(|(&id, is_member)| is_member.then_some(id))
}

fn numbers(directory: impl AsRef<std::path::Path>) -> Vec<u32> {
    let entries = fs::read_dir(directory).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
}

fn is_descendant(process: u32) -> bool {
    let parent = |id: &u32| proc::ids(&proc::text(id, "status")?, "PPid").next();
    std::iter::successors(parent(&process), parent).any(|ancestor| ancestor == std::process::id())
}

fn filters(thread: impl std::fmt::Display) -> Option<u32> {
    proc::ids(&proc::text(thread, "status")?, "Seccomp_filters").next()
}
