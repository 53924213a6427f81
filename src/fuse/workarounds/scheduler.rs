//! What [`follow`](super::follow) asks of Linux's scheduler. A failure here costs only speed, so none is reported.

use std::sync::LazyLock;
use std::thread;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use procfs::{Current, LoadAverage};

use crate::proc;

/// The least that Linux allows.
const SHORTEST_SLICE_NANOSECONDS: u64 = 100_000;

pub fn has_default_policy() -> bool {
    // SAFETY: the call takes no pointer.
    unsafe { libc::sched_getscheduler(0) == libc::SCHED_OTHER }
}

/// Returns whether it could. Any thread may enter `SCHED_IDLE`, but leaving it takes a privilege.
pub fn set_policy(thread: Pid, policy: libc::c_int) -> bool {
    // SAFETY: the parameter outlives the call, which only reads it.
    unsafe {
        libc::sched_setscheduler(thread.as_raw(), policy, &libc::sched_param { sched_priority: 0 }) == 0
    }
}

/// A thread under `SCHED_IDLE` that a busy process has preempted waits for up to 340 of its own time slices, which
/// is half a second. Linux 6.12 lets this thread choose a shorter slice, while it still has the default policy.
pub fn shorten_time_slice() {
    // SAFETY: the attributes are plain integers. The first call is given their size, and stores it for the second.
    unsafe {
        let mut attributes: libc::sched_attr = std::mem::zeroed();
        if libc::syscall(libc::SYS_sched_getattr, 0, &raw mut attributes, size_of_val(&attributes), 0) == 0 {
            attributes.sched_runtime = SHORTEST_SLICE_NANOSECONDS;
            libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0);
        }
    }
}

pub fn pin(threads: [Pid; 2], cpu: usize) {
    let mut only = CpuSet::new();
    if only.set(cpu).is_ok() {
        set_affinity(threads, &only);
    }
}

pub fn unpin(threads: [Pid; 2]) {
    set_affinity(threads, &allowed_cpus());
}

fn set_affinity(threads: [Pid; 2], cpus: &CpuSet) {
    for thread in threads {
        sched_setaffinity(thread, cpus).ok();
    }
}

/// Asking reads several files, and a trial mounts hundreds of times a second.
pub fn cpu_count() -> usize {
    static COUNT: LazyLock<usize> = LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    *COUNT
}

/// Where the daemon may run, which `taskset` can change at any time. Its main thread is never pinned.
fn allowed_cpus() -> CpuSet {
    sched_getaffinity(Pid::this()).unwrap_or_default()
}

/// The CPU on which a thread last ran, if the daemon may run there.
pub fn cpu_of(caller: u32) -> Option<usize> {
    let cpu = proc::thread(caller)?.processor?.try_into().ok()?;
    allowed_cpus().is_set(cpu).ok()?.then_some(cpu)
}

/// Whether other work fills the machine. The follower would then only starve.
pub fn is_every_cpu_busy() -> bool {
    // SAFETY: the call takes no pointer.
    let cpus = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) };
    // One of them is this reader, and one its caller.
    LoadAverage::current().is_ok_and(|load| load.cur as libc::c_long - 2 >= cpus)
}
