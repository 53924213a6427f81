//! The `protect` step: what an immutable or append-only file lets root do.
//!
//! ext4 refuses to open such a file for writing, where platterfs can only refuse the write. So these flags do not
//! stay on a file for other steps to meet. Here an open and its write count as one change.

use std::fs::{self, File, FileTimes, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::fchown;
use std::path::Path;
use std::time::UNIX_EPOCH;

use nix::fcntl::{FallocateFlags, fallocate};
use nix::sys::stat::futimens;
use nix::sys::time::TimeSpec;
use xattr::FileExt;

use super::data::LARGEST_FILE_BYTES;
use crate::fs::format::InodeFlags;
use crate::trial::compare::inode_flags;
use crate::trial::compare::status::error_name;

/// Adds `flags` to `file`, tries each kind of change, and puts the flags back. `spare` is a name that is not taken.
pub fn try_changes(file: &File, path: &Path, spare: &Path, flags: InodeFlags) -> io::Result<String> {
    let (old, status) = (inode_flags::get(file)?, file.metadata()?);
    // With both EFBIG and EPERM to give, the two file systems choose differently.
    if !flags.intersects(InodeFlags::PROTECTING) || status.len() >= LARGEST_FILE_BYTES {
        return Ok("not made".into());
    }
    inode_flags::set(file, old | flags)?;
    let open = |appends| OpenOptions::new().write(true).append(appends).open(path);
    let allocate = |mode| Ok(fallocate(open(true)?, mode, 0, 1)?);
    let mut outcomes = vec![
        ("chmod", file.set_permissions(status.permissions())),
        ("chown", fchown(file, Some(0), None)),
        ("date", file.set_times(FileTimes::new().set_modified(UNIX_EPOCH))),
        ("touch", futimens(file, &TimeSpec::UTIME_NOW, &TimeSpec::UTIME_NOW).map_err(Into::into)),
        ("setxattr", file.set_xattr("user.a", b"")),
        ("chattr", inode_flags::set(file, (old | flags) ^ InodeFlags::NO_DUMP)),
        ("rename", fs::rename(path, spare)),
    ];
    if status.is_dir() {
        let inner = path.join("inner");
        outcomes.extend([
            ("mkdir", fs::create_dir(&inner)),
            ("rename inside", fs::rename(&inner, path.join("moved"))),
            ("rmdir inside", fs::remove_dir(&inner)),
            ("rmdir", fs::remove_dir(path)),
        ]);
    } else {
        outcomes.extend([
            ("write", open(false).and_then(|mut file| file.write_all(b"w"))),
            ("append", open(true).and_then(|mut file| file.write_all(b"a"))),
            ("truncate", open(true).and_then(|file| file.set_len(0))),
            ("fallocate", allocate(FallocateFlags::empty())),
            ("punch", allocate(FallocateFlags::FALLOC_FL_PUNCH_HOLE | FallocateFlags::FALLOC_FL_KEEP_SIZE)),
            ("link", fs::hard_link(path, spare)),
            ("unlink", fs::remove_file(path)),
        ]);
    }
    inode_flags::set(file, old)?;
    let describe = |(change, outcome): (_, io::Result<()>)| {
        format!("{change} {}", outcome.map_or_else(error_name, |()| "ok".into()))
    };
    Ok(Vec::from_iter(outcomes.into_iter().map(describe)).join(", "))
}
