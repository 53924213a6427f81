//! When a sleeping thread will wake by itself.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::Duration;

use nix::time::{ClockId, clock_gettime};

use super::procfs::BlockedCall;
use crate::proc;

/// The calls that only some processors have: select, poll and epoll_wait.
const OLD_CALLS: [libc::c_long; 3] = if cfg!(target_arch = "x86_64") { [23, 7, 232] } else { [-2; 3] };
const SELECT: libc::c_long = OLD_CALLS[0];
const POLL: libc::c_long = OLD_CALLS[1];
const EPOLL_WAIT: libc::c_long = OLD_CALLS[2];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    /// The thread waits for nothing else, and for at most this long.
    Sleep(Duration),
    /// It waits for an event, and gives up after at most this long.
    Timeout(Duration),
}

impl Timer {
    /// `None` if the thread has no timer, or procfs does not show it.
    pub fn of(thread_id: u32, call: &BlockedCall) -> Option<Self> {
        let [first, second, third, fourth, fifth, _] = call.arguments;
        let read = |address: u64, nanoseconds_per_unit: u64| {
            let mut words = [[0; 8]; 2];
            let memory = File::open(proc::path(thread_id, "mem")).ok().filter(|_| address != 0)?;
            memory.read_exact_at(words.as_flattened_mut(), address).ok()?;
            let [seconds, rest] = words.map(u64::from_ne_bytes);
            let rest = Duration::from_nanos(rest.saturating_mul(nanoseconds_per_unit));
            Some(Duration::from_secs(seconds).saturating_add(rest))
        };
        let until =
            |address, clock| Some(read(address, 1)?.saturating_sub(clock_gettime(clock).ok()?.into()));
        let milliseconds = |count: u64| u64::try_from(count as i32).ok().map(Duration::from_millis);
        let watching = |count: u64| if count as i32 == 0 { Self::Sleep } else { Self::Timeout };
        match call.number {
            libc::SYS_nanosleep => read(first, 1).map(Self::Sleep),
            libc::SYS_clock_nanosleep if second as i32 & libc::TIMER_ABSTIME != 0 => {
                until(third, ClockId::from_raw(first as i32)).map(Self::Sleep)
            }
            libc::SYS_clock_nanosleep => read(third, 1).map(Self::Sleep),
            SELECT => read(fifth, 1000).map(watching(first)),
            libc::SYS_pselect6 => read(fifth, 1).map(watching(first)),
            POLL => milliseconds(third).map(watching(second)),
            libc::SYS_ppoll => read(third, 1).map(watching(second)),
            EPOLL_WAIT | libc::SYS_epoll_pwait => milliseconds(fourth).map(Self::Timeout),
            libc::SYS_epoll_pwait2 => read(fourth, 1).map(Self::Timeout),
            libc::SYS_futex => match (second as i32 & libc::FUTEX_CMD_MASK, second as i32) {
                (libc::FUTEX_WAIT, _) => read(fourth, 1),
                (_, flags) if flags & libc::FUTEX_CLOCK_REALTIME != 0 => {
                    until(fourth, ClockId::CLOCK_REALTIME)
                }
                _ => until(fourth, ClockId::CLOCK_MONOTONIC),
            }
            .map(Self::Timeout),
            _ => None,
        }
    }
}
