//! Which system call a request comes from, and with what arguments.
//!
//! Limit: a request says neither. The caller sleeps until it has its reply, so [`procfs`](super::procfs) shows both,
//! if the daemon may trace the caller.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::thread;
use std::time::Duration;

use libc::c_long;

use super::procfs::{path_of, text_of};
use crate::fs::error::Result;
use crate::fs::wait::Wait;
use crate::proc::BlockedCall;

/// A caller goes to sleep just after it has sent its request. On a busy machine, that can take seconds.
const MAX_POLLS: usize = 30_000;
const POLL_INTERVAL: Duration = Duration::from_micros(100);
/// No system call has this number.
const NO_CALL: c_long = -1;

/// The kinds of system call that have to be told apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SystemCall {
    Chown,
    Write,
    /// Changes a file's contents, and is not a write.
    OtherChange,
    Seek,
    Other,
}

/// The call that a thread is in.
pub struct Call {
    thread_id: u32,
    /// As a native program would give it.
    pub number: c_long,
    pub arguments: [u64; 6],
}

impl Call {
    /// Never call this for a FLUSH or a WRITE of pages. execve sends those while it holds a lock that this read waits
    /// for, and so would every reader of that process's `stat`, `ps` among them.
    pub fn of(thread_id: u32, wait: Wait) -> Result<Option<Self>> {
        for _ in 0..MAX_POLLS {
            match text_of(thread_id, "syscall") {
                Some(line) if line.starts_with("running") => wait.check()?,
                line => return Ok(line.map(|line| Self::parse(thread_id, &line))),
            }
            thread::sleep(POLL_INTERVAL);
        }
        Ok(None)
    }

    fn parse(thread_id: u32, line: &str) -> Self {
        match BlockedCall::parse(line) {
            Some(call) => {
                Self { thread_id, number: native_number(thread_id, &call), arguments: call.arguments }
            }
            None => Self { thread_id, number: NO_CALL, arguments: [0; 6] },
        }
    }

    pub fn kind(&self) -> SystemCall {
        match self.number {
            libc::SYS_fchown | libc::SYS_fchownat => SystemCall::Chown,
            #[cfg(target_arch = "x86_64")]
            libc::SYS_chown | libc::SYS_lchown => SystemCall::Chown,
            libc::SYS_write
            | libc::SYS_pwrite64
            | libc::SYS_writev
            | libc::SYS_pwritev
            | libc::SYS_pwritev2 => SystemCall::Write,
            libc::SYS_truncate | libc::SYS_ftruncate | libc::SYS_fallocate | libc::SYS_copy_file_range => {
                SystemCall::OtherChange
            }
            libc::SYS_lseek => SystemCall::Seek,
            _ => SystemCall::Other,
        }
    }

    /// Fills as much of `bytes` as it can from the caller's memory. That may wait for a page, so not on a reader.
    pub fn read_memory(&self, address: u64, bytes: &mut [u8]) -> Option<usize> {
        File::open(path_of(self.thread_id, "mem")?).ok()?.read_at(bytes, address).ok()
    }

    /// Where a relative path of an `at` call starts.
    pub fn directory(&self, descriptor: i32) -> Option<std::path::PathBuf> {
        let link = if descriptor == libc::AT_FDCWD { "cwd".into() } else { format!("fd/{descriptor}") };
        fs::read_link(path_of(self.thread_id, link)?).ok()
    }
}

/// A 32-bit program on x86-64 numbers its calls differently. It is known by where its first stack lay.
#[cfg(target_arch = "x86_64")]
fn native_number(thread_id: u32, call: &BlockedCall) -> c_long {
    let is_low = |address: u64| u32::try_from(address).is_ok();
    if !is_low(call.stack_pointer | call.program_counter)
        || !crate::proc::thread(thread_id).is_some_and(|it| is_low(it.startstack))
    {
        return call.number;
    }
    match call.number {
        16 | 95 | 182 | 198 | 207 | 212 | 298 => libc::SYS_chown,
        4 | 146 | 181 | 334 => libc::SYS_write,
        379 => libc::SYS_pwritev2,
        92 | 93 | 193 | 194 => libc::SYS_truncate,
        324 => libc::SYS_fallocate,
        377 => libc::SYS_copy_file_range,
        19 | 140 => libc::SYS_lseek,
        5 => libc::SYS_open,
        8 => libc::SYS_creat,
        295 => libc::SYS_openat,
        342 => libc::SYS_open_by_handle_at,
        33 => libc::SYS_access,
        307 => libc::SYS_faccessat,
        libc::SYS_openat2 | libc::SYS_faccessat2 => call.number,
        _ => NO_CALL,
    }
}

#[cfg(not(target_arch = "x86_64"))]
fn native_number(_: u32, call: &BlockedCall) -> c_long {
    call.number
}
