//! Keeping the reader on the CPU of the program that it serves.
//!
//! Limit: a round trip costs about 5 µs when both share a CPU, and ten times that when each has to wake an idle
//! CPU. Yet the scheduler always prefers an idle CPU. So while one program sends request after request,
//! one reader *follows* it: it is pinned to that program's CPU, under `SCHED_IDLE`, which makes the CPU count
//! as idle when the program wakes. The other readers stand aside.
//!
//! Such a thread gets no time beside other work. So a monitor at normal priority looks in every millisecond,
//! and ends the following as soon as requests slow down or come from several programs. It sleeps when they
//! stop. Only a process that may raise a priority again can do this: root's, or one with `RLIMIT_NICE`.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, Ordering::Relaxed, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::resource::{UsageWho, getrusage};
use nix::unistd::{Pid, gettid};
use parking_lot::{Condvar, Mutex, MutexGuard};

const TICK: Duration = Duration::from_millis(1);
/// With fewer requests in a tick, following gains little, or the follower is being starved.
const MIN_REQUESTS_PER_TICK: u32 = 2;
/// A sleeping monitor is woken once in this many requests.
const REQUESTS_PER_WAKE: u32 = 16;
/// Following that ends sooner than this was a mistake, and the next try waits twice as long.
const WORTHWHILE_TICKS: u32 = 4;
const MAX_PAUSE_TICKS: u32 = 128;

thread_local! {
    static THIS_THREAD: Pid = gettid();
    /// How often this thread had been preempted when it last looked.
    static PREEMPTIONS: Cell<i64> = const { Cell::new(0) };
}

#[derive(Default)]
pub struct Follow {
    /// Since the monitor last looked: how many requests, and how often the caller changed.
    requests: AtomicU32,
    switches: AtomicU32,
    last_caller: AtomicU32,
    last_reader: AtomicI32,
    monitor: AtomicI32,
    /// The reader that follows, or 0.
    follower: AtomicI32,
    has_ended: AtomicBool,
    /// Held to keep a reader from being pinned.
    placing: Mutex<()>,
    /// Guards no data, only the two waits.
    waiting: Mutex<()>,
    wake_monitor: Condvar,
    following_ended: Condvar,
}

impl Follow {
    /// `None` where following is pointless or could not be undone.
    pub fn new() -> Option<Arc<Self>> {
        let has_several_cpus = thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        (has_several_cpus && may_change_policy()).then(Arc::default)
    }

    /// Starts the monitor. Without it no reader follows, which is only slower.
    pub fn start(self: &Arc<Self>) {
        let follow = Arc::clone(self);
        thread::Builder::new().name("monitor".into()).spawn(move || follow.monitor()).ok();
    }

    pub fn end(&self) {
        let _waiting = self.waiting.lock();
        self.has_ended.store(true, Relaxed);
        self.wake_monitor.notify_one();
    }

    /// A reader calls this after it has answered a request for which `caller` was waiting.
    pub fn after_request(&self, caller: u32) {
        let reader = THIS_THREAD.with(|reader| reader.as_raw());
        self.last_reader.store(reader, Relaxed);
        if self.last_caller.swap(caller, Relaxed) != caller {
            self.switches.fetch_add(1, Relaxed);
        }
        let is_other_following = || ![0, reader].contains(&self.follower.load(Relaxed));
        if self.requests.fetch_add(1, Relaxed) % REQUESTS_PER_WAKE == REQUESTS_PER_WAKE - 1 {
            self.wake_monitor.notify_one();
        }
        if is_other_following() {
            self.following_ended.wait_while(&mut self.waiting.lock(), |()| is_other_following());
        } else if self.follower.load(Relaxed) == reader {
            self.keep_up(Pid::from_raw(reader), caller);
        }
    }

    /// The scheduler moves the caller every few milliseconds. A caller on this CPU takes it over as soon as
    /// it has its answer, so a follower that was not preempted has been left behind.
    fn keep_up(&self, reader: Pid, caller: u32) {
        let preemptions =
            getrusage(UsageWho::RUSAGE_THREAD).map_or(0, |usage| usage.involuntary_context_switches());
        if PREEMPTIONS.replace(preemptions) != preemptions {
            return;
        }
        if let Some(cpu) = Self::cpu_of(caller).filter(|&cpu| sched_getcpu() != Ok(cpu)) {
            self.pin(reader, cpu);
            if self.follower.load(SeqCst) != reader.as_raw() {
                self.release(reader);
                self.release(self.monitor_thread());
            }
        }
    }

    fn monitor_thread(&self) -> Pid {
        Pid::from_raw(self.monitor.load(Relaxed))
    }

    /// Keeps this thread ordinary while the result lives, so that a thread that it starts is ordinary too.
    pub fn step_out(&self) -> MutexGuard<'_, ()> {
        let placing = self.placing.lock();
        self.release(gettid());
        self.dismiss();
        placing
    }

    /// Gives a thread its ordinary priority and CPUs.
    fn release(&self, thread: Pid) {
        set_policy(thread, libc::SCHED_OTHER);
        sched_setaffinity(thread, &allowed_cpus()).ok();
    }

    fn monitor(&self) {
        self.monitor.store(gettid().as_raw(), Relaxed);
        let mut pause_ticks = 0;
        while self.await_requests() {
            while let Some(caller) = self.watch_one_tick() {
                let was_worthwhile = self.follow(caller) >= WORTHWHILE_TICKS;
                pause_ticks = if was_worthwhile { 0 } else { (2 * pause_ticks + 1).min(MAX_PAUSE_TICKS) };
                thread::sleep(TICK * pause_ticks);
            }
        }
    }

    /// Returns false when the mount has ended.
    fn await_requests(&self) -> bool {
        let mut waiting = self.waiting.lock();
        if !self.has_ended.load(Relaxed) {
            self.wake_monitor.wait(&mut waiting);
        }
        !self.has_ended.load(Relaxed)
    }

    /// The program that kept the readers busy for a tick, if one did and mostly alone.
    fn watch_one_tick(&self) -> Option<u32> {
        self.requests.store(0, Relaxed);
        self.switches.store(0, Relaxed);
        thread::sleep(TICK);
        let (requests, switches) = (self.requests.load(Relaxed), self.switches.load(Relaxed));
        (requests >= MIN_REQUESTS_PER_TICK && switches * 4 <= requests)
            .then(|| self.last_caller.load(Relaxed))
    }

    /// Returns how many ticks the following lasted.
    fn follow(&self, caller: u32) -> u32 {
        if is_every_cpu_busy() {
            return 0;
        }
        let reader = Pid::from_raw(self.last_reader.load(Relaxed));
        // Never waiting for the lock keeps the monitor free to rescue a follower that is starved with it.
        let (Some(cpu), Some(placing)) = (Self::cpu_of(caller), self.placing.try_lock()) else { return 0 };
        self.follower.store(reader.as_raw(), SeqCst);
        self.pin(reader, cpu);
        set_policy(reader, libc::SCHED_IDLE);
        drop(placing);
        let mut ticks = 0_u32;
        while self.watch_one_tick().is_some() && self.follower.load(Relaxed) != 0 {
            ticks = ticks.saturating_add(1);
        }
        self.dismiss();
        self.release(reader);
        self.release(gettid());
        ticks
    }

    /// Lets the other readers work again.
    fn dismiss(&self) {
        self.follower.store(0, SeqCst);
        // A reader that saw the old value is on the condition variable by the time this lock is free.
        drop(self.waiting.lock());
        self.following_ended.notify_all();
    }

    /// The monitor keeps off that CPU, which would not count as idle while it ran there.
    fn pin(&self, reader: Pid, cpu: usize) {
        let (mut only, mut others) = (CpuSet::new(), allowed_cpus());
        if only.set(cpu).and(others.unset(cpu)).is_ok() {
            sched_setaffinity(self.monitor_thread(), &others).ok();
            sched_setaffinity(reader, &only).ok();
        }
    }

    /// The CPU on which a thread last ran, if the daemon may run there.
    fn cpu_of(caller: u32) -> Option<usize> {
        const FIELDS_BETWEEN_NAME_AND_CPU: usize = 36;
        let status = std::fs::read(format!("/proc/{caller}/task/{caller}/stat")).ok()?;
        let after_name = str::from_utf8(status.rsplit(|&byte| byte == b')').next()?).ok()?;
        let cpu = after_name.split_whitespace().nth(FIELDS_BETWEEN_NAME_AND_CPU)?.parse().ok()?;
        allowed_cpus().is_set(cpu).ok()?.then_some(cpu)
    }
}

/// Where the daemon may run, which `taskset` can change at any time. Its main thread is never pinned.
fn allowed_cpus() -> CpuSet {
    sched_getaffinity(Pid::this()).unwrap_or_default()
}

/// Then there is no idle CPU to wake, and a follower would only starve.
fn is_every_cpu_busy() -> bool {
    let runnable = || {
        let load = std::fs::read_to_string("/proc/loadavg").ok()?;
        load.split([' ', '/']).nth(3)?.parse::<libc::c_long>().ok()
    };
    // SAFETY: the call takes no pointer.
    let cpus = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) };
    // One of them is the monitor, and one the caller or its reader.
    runnable().is_some_and(|runnable| runnable - 2 >= cpus)
}

/// Leaving `SCHED_IDLE` takes the same right as lowering a nice value, which is tried on a thread that is
/// about to end. A policy that the user chose for the daemon is left alone.
fn may_change_policy() -> bool {
    // SAFETY: the call takes no pointer.
    let is_ordinary = unsafe { libc::sched_getscheduler(0) } == libc::SCHED_OTHER;
    // SAFETY: neither call takes a pointer. On Linux both act on the calling thread, so the first cannot fail.
    let probe = thread::Builder::new().spawn(|| unsafe {
        let nice = libc::getpriority(libc::PRIO_PROCESS, 0);
        nice > -20 && libc::setpriority(libc::PRIO_PROCESS, 0, nice - 1) == 0
    });
    is_ordinary && probe.is_ok_and(|probe| probe.join().unwrap_or(false))
}

fn set_policy(thread: Pid, policy: i32) {
    // SAFETY: the parameter outlives the call, which only reads it.
    unsafe { libc::sched_setscheduler(thread.as_raw(), policy, &libc::sched_param { sched_priority: 0 }) };
}
