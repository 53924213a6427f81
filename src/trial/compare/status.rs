//! statx(2), and words for what it returns that leave out what depends on layout or on the clock.

use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::sync::OnceLock;
use std::time::{SystemTime, UNIX_EPOCH};

use libc::{statx as Statx, statx_timestamp};
use nix::NixPath;
use nix::errno::Errno;
use nix::fcntl::AtFlags;

use super::focus::told;

/// Stands for any time within the run.
pub const NOW: &str = "now";
/// The first and the last second that ext4 can store.
pub const DATE_LIMITS: [i64; 2] = [-(1 << 31), (1 << 34) - (1 << 31) - 1];

/// What [this kernel](super::kernel) makes meaningless.
pub struct LeftOut {
    pub birth_times: bool,
    pub fraction_at_limits: bool,
}

pub static LEFT_OUT: OnceLock<LeftOut> = OnceLock::new();

/// Asks for the fields in `mask`. Neither nix nor the standard library has this call.
pub fn statx(
    start: impl AsFd,
    path: &(impl NixPath + ?Sized),
    flags: AtFlags,
    mask: u32,
) -> io::Result<Statx> {
    // SAFETY: all zeros is a valid `statx`, and it and the path outlive the call.
    Ok(path.with_nix_path(|path| unsafe {
        let mut status = std::mem::zeroed();
        let result = libc::statx(start.as_fd().as_raw_fd(), path.as_ptr(), flags.bits(), mask, &mut status);
        Errno::result(result).map(|_| status)
    })??)
}

/// The `S_IFMT` bits of the mode.
pub fn file_type(status: &Statx) -> libc::mode_t {
    libc::mode_t::from(status.stx_mode) & libc::S_IFMT
}

/// The type, mode, owner and link count, and the size or device number where it means anything.
pub fn describe_status(status: &Statx) -> String {
    let size = || told("size", format!(" size {}", status.stx_size));
    let device = || format!(" device {}:{}", status.stx_rdev_major, status.stx_rdev_minor);
    let (kind, detail) = match file_type(status) {
        libc::S_IFREG => ("RegularFile", size()),
        libc::S_IFDIR => ("Directory", String::new()),
        libc::S_IFLNK => ("Symlink", size()),
        libc::S_IFIFO => ("Fifo", size()),
        libc::S_IFSOCK => ("Socket", size()),
        libc::S_IFCHR => ("CharacterDevice", device()),
        libc::S_IFBLK => ("BlockDevice", device()),
        _ => ("Unknown", size()),
    };
    let mode = told("mode", format!(" mode {:o}", status.stx_mode & 0o7777));
    let owner = told("owner", format!(" owner {}:{}", status.stx_uid, status.stx_gid));
    format!("{kind}{mode}{owner}{}{detail}", told("links", format!(" links {}", status.stx_nlink)))
}

/// The name of an error as C knows it, such as `ENOENT`.
pub fn error_name(error: io::Error) -> String {
    error.raw_os_error().map_or_else(|| error.to_string(), |code| format!("{:?}", Errno::from_raw(code)))
}

/// Tells readings of the clock from dates that were set on purpose.
#[derive(Clone, Copy)]
pub struct RunClock {
    start_seconds: i64,
}

impl RunClock {
    /// Covers file systems that round times, and the lag of the kernel's coarse clock.
    const MARGIN_SECONDS: i64 = 2;

    pub fn start() -> Self {
        Self { start_seconds: Self::seconds() }
    }

    fn seconds() -> i64 {
        SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64)
    }

    pub fn describe_birth(self, status: &Statx) -> String {
        if status.stx_mask & libc::STATX_BTIME != 0 && !LEFT_OUT.get().is_some_and(|it| it.birth_times) {
            self.describe(status.stx_btime)
        } else {
            "unknown".into()
        }
    }

    pub fn describe(self, time: statx_timestamp) -> String {
        let run = self.start_seconds - Self::MARGIN_SECONDS..=Self::seconds() + Self::MARGIN_SECONDS;
        if run.contains(&time.tv_sec) {
            NOW.into()
        } else if DATE_LIMITS.contains(&time.tv_sec) && LEFT_OUT.get().is_some_and(|it| it.fraction_at_limits)
        {
            format!("{}s", time.tv_sec)
        } else {
            format!("{}s+{}ns", time.tv_sec, time.tv_nsec)
        }
    }
}
