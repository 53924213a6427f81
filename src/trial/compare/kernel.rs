//! What depends on the running kernel, and not on a file system's own work. That is no difference between file
//! systems, so it is left out of the comparison, and a note says so.

use std::fs::File;
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, statfs};
use procfs::KernelVersion;

use super::side::Side;
use super::status::{DATE_LIMITS, LEFT_OUT, LeftOut, statx};
use super::work_directory::{Visibility, WorkDirectory};

/// The first Linux that sends FUSE_STATX, the only request whose reply has a birth time.
const FUSE_STATX_SINCE: KernelVersion = KernelVersion { major: 6, minor: 6, patch: 0 };

/// Asks the sides. Call it before any work starts, so that the child processes that do the work inherit the answers.
pub fn probe(subject: &Side, reference: &Side) -> Result<()> {
    let birth_times = hides_birth_times(subject)? || hides_birth_times(reference)?;
    if birth_times {
        eprintln!("note: birth times are not compared, since FUSE passes them on only from Linux 6.6");
    }
    let fraction_at_limits = keeps_fraction_at_limit(reference)?;
    if fraction_at_limits {
        eprintln!(
            "note: fractions of ext4's first and last second are not compared, since this kernel keeps them"
        );
    }
    LEFT_OUT.get_or_init(|| LeftOut { birth_times, fraction_at_limits });
    Ok(())
}

/// The version alone would be wrong about a kernel with backports, and the answer alone would excuse a FUSE file
/// system that has no birth times on any kernel.
fn hides_birth_times(side: &Side) -> Result<bool> {
    if !KernelVersion::current().is_ok_and(|version| version < FUSE_STATX_SINCE) {
        return Ok(false);
    }
    let directory = side.usable_directory()?;
    side.in_child(|| {
        let status = statx(AT_FDCWD, directory, AtFlags::empty(), libc::STATX_BTIME)?;
        Ok(statfs(directory)?.filesystem_type() == FUSE_SUPER_MAGIC
            && status.stx_mask & libc::STATX_BTIME == 0)
    })
}

/// Whether dates end in ext4's last second, and one within it keeps its fraction. The kernel rounds a date before
/// ext4 sees it: Linux 6.18 drops that fraction, and Debian's 6.1 does not.
fn keeps_fraction_at_limit(side: &Side) -> Result<bool> {
    let workdir = WorkDirectory::new(side, Visibility::Private)?;
    let last = UNIX_EPOCH + Duration::from_secs(DATE_LIMITS[1] as u64);
    let stored = |date| {
        let directory = File::open(workdir.path()).ok()?;
        directory.set_modified(date).and_then(|()| directory.metadata()?.modified()).ok()
    };
    let (within, past) = (last + Duration::from_millis(500), last + Duration::from_secs(1));
    side.in_child(|| Ok(stored(within) == Some(within) && stored(past) == Some(last)))
}
