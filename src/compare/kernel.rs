//! What the running kernel keeps a FUSE file system from showing. That is no difference between file systems, so
//! it is left out of the comparison, and a note says so.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::statfs::{FUSE_SUPER_MAGIC, statfs};

use super::side::Side;
use super::status::statx;

/// The first Linux that sends FUSE_STATX, the only request whose reply has a birth time.
const FUSE_STATX_SINCE: [u32; 2] = [6, 6];

/// Set before any work starts, so the child processes that do the work inherit it.
static HIDES_BIRTH_TIMES: AtomicBool = AtomicBool::new(false);

pub fn hides_birth_times() -> bool {
    HIDES_BIRTH_TIMES.load(Relaxed)
}

/// Asks each side. The version alone would be wrong about a kernel with backports, and the answer alone would
/// excuse a FUSE file system that has no birth times on any kernel.
pub fn probe(sides: [&Side; 2]) -> Result<()> {
    let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    if version(&release).is_none_or(|version| version >= FUSE_STATX_SINCE) {
        return Ok(());
    }
    for side in sides {
        let directory = side.usable_directory()?;
        let is_hidden = side.in_child(|| {
            let status = statx(AT_FDCWD, directory, AtFlags::empty(), libc::STATX_BTIME)?;
            Ok(statfs(directory)?.filesystem_type() == FUSE_SUPER_MAGIC
                && status.stx_mask & libc::STATX_BTIME == 0)
        })?;
        if is_hidden && !HIDES_BIRTH_TIMES.swap(true, Relaxed) {
            eprintln!("note: birth times are not compared, since FUSE passes them on only from Linux 6.6");
        }
    }
    Ok(())
}

fn version(release: &str) -> Option<[u32; 2]> {
    let mut numbers = release.split(|c: char| !c.is_ascii_digit()).map(|number| number.parse().ok());
    Some([numbers.next()??, numbers.next()??])
}

#[test]
fn a_release_is_read_up_to_its_minor_number() {
    let versions = ["6.1.0-59-amd64\n", "6.12-rc1", "unknown"].map(version);
    assert_eq!(versions, [Some([6, 1]), Some([6, 12]), None]);
}
