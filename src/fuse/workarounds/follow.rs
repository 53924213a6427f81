//! Serving a busy program from its own CPU.
//!
//! Limit: a round trip costs several times more when the caller and the reader each have to wake the other's
//! CPU than when they share one. Yet the scheduler wakes a thread on an idle CPU whenever there is one. A CPU that
//! runs only `SCHED_IDLE` threads counts as idle too. So while one program sends request after request, they are
//! read by the *follower*: a reader under that policy, pinned to the program's CPU. It runs exactly when the
//! program waits for an answer, and the answer puts the program back on the same CPU.
//!
//! Any thread may enter `SCHED_IDLE`, but only a privileged one may leave it. So the follower is one thread for
//! life, and is parked while it is not needed. But it parks inside a call of fuser's, and fuser answers a DESTROY only
//! once all those have returned. So on `fuseblk`, which only root can mount, it reads like the others meanwhile.
//!
//! Invariants:
//! - While the follower works, one ordinary reader is its *monitor* and the other stands aside. The follower gets
//!   no time beside other work, so the monitor dismisses it as soon as it finds too few requests.
//! - The monitor is pinned beside the follower, so that the other CPUs stay asleep. On another CPU, most of its
//!   wake-ups drew the program over there, and each such move costs as much as ten requests.
//! - The follower waits in `poll` and not in fuser's `read`, so that it takes no request once it is dismissed.
//!   Only after a FORGET does it go straight back to `read`, and then it may take one more.
//! - The follower starts no thread, which would inherit its policy. See `workers.rs`.
//! - Nothing here runs while the mount is idle.

use std::cell::OnceCell;
use std::sync::atomic::{AtomicBool, AtomicI32, AtomicU32, AtomicUsize, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use nix::poll::PollTimeout;
use nix::sched::sched_getcpu;
use nix::unistd::{Pid, gettid};
use parking_lot::Mutex;

use super::procfs::{CAP_SYS_NICE, daemon_has};
use super::scheduler::{self, cpu_count, cpu_of, is_every_cpu_busy, pin, set_policy, unpin};
use crate::fuse::bridge::FuseDevice;

/// A second reader is often still awake when the next request comes, and waking is most of the cost.
const ORDINARY_READERS: usize = 2;
const TICK: Duration = Duration::from_millis(1);
/// With fewer requests in a tick, following gains little, or the follower is being starved.
const MIN_REQUESTS_PER_TICK: u32 = 2;
/// The ordinary readers consider following once in this many requests.
const REQUESTS_PER_LOOK: u32 = 16;
/// Following that ends sooner than this was a mistake, and the next try waits twice as long.
const WORTHWHILE_TICKS: u32 = 4;
const MAX_PAUSE_TICKS: u32 = 128;
/// Each look interrupts the program. So the monitor sleeps for this share of the time that following has lasted,
/// up to a limit, which is about how long the queue can wait for a starved follower.
const SLEEP_SHARE: u32 = 8;
const MAX_SLEEP_TICKS: u32 = 4;
/// A caller in another session or cgroup often waits for the follower to sleep. Finding it still on the same CPU
/// costs as much as a request, so that is not tried each time.
const SEARCHES_TO_SKIP: u32 = 16;
/// How long the follower may hold a DESTROY up that another reader has taken.
const DESTROY_DELAY_MILLISECONDS: u8 = 10;
/// No thread has this id.
const NO_MONITOR: i32 = -1;

thread_local! {
    static ROLE: OnceCell<ReaderRole> = const { OnceCell::new() };
}

enum ReaderRole {
    /// It ends when the mount does, and then unparks the follower so that it can end too.
    Ordinary(Arc<Follow>),
    Follower,
}

impl Drop for ReaderRole {
    fn drop(&mut self) {
        if let Self::Ordinary(follow) = self {
            follow.has_ended.store(true, SeqCst);
            follow.follower.get().inspect(|(_, thread)| thread.unpark());
        }
    }
}

/// Whether this thread is the follower. It may wait for other requests, since its monitor would soon read them.
pub fn is_follower() -> bool {
    ROLE.with(|role| matches!(role.get(), Some(ReaderRole::Follower)))
}

pub struct Follow {
    is_possible: bool,
    pub device: OnceLock<Arc<FuseDevice>>,
    follower: OnceLock<(Pid, Thread)>,
    /// How many of fuser's threads have been given their role.
    readers_seen: AtomicUsize,
    /// Since the last look: how many requests, and how often the caller changed.
    requests: AtomicU32,
    switches: AtomicU32,
    last_caller: AtomicU32,
    /// The monitor's thread id, for as long as the follower is to work.
    monitor: AtomicI32,
    searches_to_skip: AtomicU32,
    has_ended: AtomicBool,
    /// The monitor keeps this locked, and the other ordinary reader stands aside by waiting for it.
    pacing: Mutex<Pacing>,
}

/// When following may be tried.
struct Pacing {
    last_look: Instant,
    not_before: Instant,
    pause_ticks: u32,
}

impl Follow {
    pub fn new() -> Arc<Self> {
        let now = Instant::now();
        Arc::new(Self {
            // On one CPU there is nowhere else to be woken. A policy that the user chose is left alone.
            is_possible: cpu_count() > 1 && scheduler::has_default_policy(),
            device: OnceLock::new(),
            follower: OnceLock::new(),
            readers_seen: 0.into(),
            requests: 0.into(),
            switches: 0.into(),
            last_caller: 0.into(),
            monitor: NO_MONITOR.into(),
            searches_to_skip: 0.into(),
            has_ended: false.into(),
            pacing: Mutex::new(Pacing { last_look: now, not_before: now, pause_ticks: 0 }),
        })
    }

    /// How many threads fuser is to start.
    pub fn reader_count(&self) -> usize {
        cpu_count().min(ORDINARY_READERS) + usize::from(self.is_possible)
    }

    /// A reader calls this, with no lock held, before it goes back to fuser for the next request. `caller` is
    /// the thread that has just had its answer, if one has.
    pub fn after_request(self: &Arc<Self>, caller: Option<u32>) {
        let Some(device) = self.device.get().filter(|_| self.is_possible) else { return };
        if let Some(caller) = caller {
            self.requests.fetch_add(1, Relaxed);
            if self.last_caller.swap(caller, Relaxed) != caller {
                self.switches.fetch_add(1, Relaxed);
            }
        }
        ROLE.with(|role| match role.get_or_init(|| self.take_role(device)) {
            ReaderRole::Follower => self.await_request(device),
            ReaderRole::Ordinary(_) if self.is_following() => drop(self.pacing.lock()),
            ReaderRole::Ordinary(_) if self.requests.load(Relaxed) >= REQUESTS_PER_LOOK => self.consider(),
            ReaderRole::Ordinary(_) => {}
        });
    }

    /// The kernel wakes its readers in turn, so each has a role after the mount's first few requests.
    fn take_role(self: &Arc<Self>, device: &FuseDevice) -> ReaderRole {
        let is_last = self.readers_seen.fetch_add(1, Relaxed) == ORDINARY_READERS;
        if is_last {
            scheduler::shorten_time_slice();
            let can_follow = if device.ends_with_destroy {
                daemon_has(CAP_SYS_NICE)
            } else {
                set_policy(gettid(), libc::SCHED_IDLE)
            };
            if can_follow {
                self.follower.get_or_init(|| (gettid(), thread::current()));
                return ReaderRole::Follower;
            }
        }
        ReaderRole::Ordinary(Arc::clone(self))
    }

    /// Returns when the follower is to read a request, or to find that the mount has ended.
    fn await_request(&self, device: &FuseDevice) {
        loop {
            while !self.is_following() {
                if device.ends_with_destroy || self.has_ended.load(SeqCst) {
                    return;
                }
                thread::park();
            }
            // A caller on this CPU has usually taken it over as soon as it had its answer, and sent its next request.
            if device.has_news() {
                return;
            }
            self.seek_caller();
            let timeout =
                if device.ends_with_destroy { DESTROY_DELAY_MILLISECONDS.into() } else { PollTimeout::NONE };
            if device.await_news(timeout) && self.is_following() {
                return;
            }
        }
    }

    /// Goes after a caller that has not taken this CPU over, since the scheduler may have moved it.
    fn seek_caller(&self) {
        if self.searches_to_skip.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).is_ok() {
            return;
        }
        match cpu_of(self.last_caller.load(Relaxed)) {
            Some(cpu) if sched_getcpu() != Ok(cpu) => self.move_to(cpu),
            _ => self.searches_to_skip.store(SEARCHES_TO_SKIP, Relaxed),
        }
    }

    fn is_following(&self) -> bool {
        self.monitor.load(SeqCst) != NO_MONITOR
    }

    /// Takes the follower, which calls this, and its monitor to `cpu`.
    fn move_to(&self, cpu: usize) {
        let monitor = self.monitor.load(SeqCst);
        let both = [Pid::from_raw(monitor), gettid()];
        pin(both, cpu);
        // A dismissal may have come in between. A lock would keep the monitor waiting for a starved follower.
        if monitor == NO_MONITOR || self.monitor.load(SeqCst) != monitor {
            unpin(both);
        }
    }

    /// Whether the requests since the last look came quickly, over `ticks`, and mostly from one program.
    fn is_one_program_busy(&self, ticks: u32) -> bool {
        let (requests, switches) = (self.requests.swap(0, Relaxed), self.switches.swap(0, Relaxed));
        requests >= MIN_REQUESTS_PER_TICK.saturating_mul(ticks) && switches * 4 <= requests
    }

    /// Makes this ordinary reader the monitor, if following looks worthwhile.
    fn consider(&self) {
        let Some(mut pacing) = self.pacing.try_lock() else { return };
        let now = Instant::now();
        let elapsed = now - std::mem::replace(&mut pacing.last_look, now);
        if !self.is_one_program_busy(elapsed.div_duration_f32(TICK) as u32) || now < pacing.not_before {
            return;
        }
        let was_worthwhile = !is_every_cpu_busy() && self.monitor() >= WORTHWHILE_TICKS;
        pacing.pause_ticks =
            if was_worthwhile { 0 } else { (2 * pacing.pause_ticks + 1).min(MAX_PAUSE_TICKS) };
        pacing.last_look = Instant::now();
        pacing.not_before = pacing.last_look + TICK * pacing.pause_ticks;
    }

    /// Lets the follower work for as long as it keeps up. Returns how many ticks that was.
    fn monitor(&self) -> u32 {
        let caller_cpu = cpu_of(self.last_caller.load(Relaxed));
        let (Some((follower_id, follower)), Some(cpu)) = (self.follower.get(), caller_cpu) else { return 0 };
        let both = [*follower_id, gettid()];
        pin(both, cpu);
        set_policy(*follower_id, libc::SCHED_IDLE);
        self.monitor.store(gettid().as_raw(), SeqCst);
        follower.unpark();
        let mut ticks = 0_u32;
        loop {
            let sleep_ticks = (ticks / SLEEP_SHARE).clamp(1, MAX_SLEEP_TICKS);
            thread::sleep(TICK * sleep_ticks);
            if !self.is_one_program_busy(sleep_ticks) {
                break;
            }
            ticks = ticks.saturating_add(sleep_ticks);
        }
        // The follower parks after the request that it may have in hand, which any idle CPU can now finish. If there
        // is none, that request waits for the follower's turn, unless the daemon may give it the default policy.
        self.monitor.store(NO_MONITOR, SeqCst);
        set_policy(*follower_id, libc::SCHED_OTHER);
        unpin(both);
        ticks
    }
}
