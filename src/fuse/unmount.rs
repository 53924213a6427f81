//! Taking a mount out of the tree: directly as root, and through fusermount3 as anybody else.

use std::io::{self, ErrorKind};
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::mount::{MntFlags, umount2};

/// The daemon's own calls make a mount busy for a moment.
const BUSY_RETRIES: usize = 20;
const BUSY_PAUSE: Duration = Duration::from_millis(5);

/// Unmounts `directory`, unless something in it is in use.
pub fn unmount(directory: &Path) -> io::Result<()> {
    let attempt = || remove(directory, MntFlags::empty(), "-u");
    let mut outcome = attempt();
    for _ in 0..BUSY_RETRIES {
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::ResourceBusy) {
            thread::sleep(BUSY_PAUSE);
            outcome = attempt();
        }
    }
    outcome.map_err(|error| match error.kind() {
        ErrorKind::ResourceBusy => io::Error::new(
            error.kind(),
            "it is busy; close its files and leave its directories (`fuser -vm` lists who has them)",
        ),
        _ => error,
    })
}

/// Unmounts `directory` now. What is in use stays so, for as long as the daemon answers.
pub fn detach(directory: &Path) -> io::Result<()> {
    remove(directory, MntFlags::MNT_DETACH, "-uz")
}

/// Unmounts `directory` now, and fails every request, even one that a stopped daemon has read. Only root may.
pub fn abort(directory: &Path) -> io::Result<()> {
    match umount2(directory, MntFlags::MNT_FORCE | MntFlags::MNT_DETACH | MntFlags::UMOUNT_NOFOLLOW) {
        Err(Errno::EPERM) => {
            Err(io::Error::new(ErrorKind::PermissionDenied, "only root can force an unmount; try --lazy"))
        }
        outcome => Ok(outcome?),
    }
}

fn remove(directory: &Path, flags: MntFlags, fusermount_flags: &str) -> io::Result<()> {
    match umount2(directory, flags | MntFlags::UMOUNT_NOFOLLOW) {
        Err(Errno::EPERM) => {}
        outcome => return Ok(outcome?),
    }
    // Mounting finds the program in its usual place whatever the PATH, so unmounting must too.
    let program =
        ["/usr/bin/fusermount3", "/bin/fusermount3"].into_iter().find(|path| Path::new(path).exists());
    let output = Command::new(program.unwrap_or("fusermount3"))
        .env("LC_ALL", "C")
        .args([fusermount_flags, "--"])
        .arg(directory)
        .output()
        .map_err(|error| io::Error::other(format!("cannot run fusermount3: {error}; install fuse3")))?;
    match String::from_utf8_lossy(&output.stderr).trim() {
        _ if output.status.success() => Ok(()),
        complaint if complaint.ends_with("busy") => Err(ErrorKind::ResourceBusy.into()),
        complaint => Err(io::Error::other(complaint)),
    }
}
