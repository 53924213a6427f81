//! A second process, which ends the connection of a daemon that is killed.
//!
//! Limit: a notification that drops pages waits, unkillably, for the READ and WRITE requests of those pages, and it
//! keeps /dev/fuse open meanwhile. If the readers are killed just then, nothing answers and nothing closes the device.
//! The daemon never finishes dying, and its clients wait with it. Only an abort from outside ends that.
//!
//! The guardian is a shell that waits on a pipe. The other end belongs to a thread with descriptors of its own, so it
//! closes when that thread is killed, whatever the other threads wait for.

use std::fs::File;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Sender};
use std::thread::{self, JoinHandle};

use nix::errno::Errno;
use nix::fcntl::OFlag;
use nix::unistd::{dup2_stderr, dup2_stdin, dup2_stdout};

use super::detached;
use crate::fuse::control_socket::MountPoint;

/// Its output is the connection's `abort` file. Its argument, if any, is a directory to clear if that is dead.
const SCRIPT: &str = r#"trap '' HUP INT TERM; read -r _; echo 1; exec >&2
[ $# = 0 ] || stat -f "$1" || umount -cil "$1" || fusermount3 -uz "$1""#;

/// Dropping it dismisses the process.
pub struct Guardian(Option<(Sender<()>, JoinHandle<()>)>);

impl Guardian {
    pub fn start(point: MountPoint, unmounts: bool) -> io::Result<Self> {
        let ((report, started), (dismiss, dismissal)) = (mpsc::channel(), mpsc::channel::<()>());
        let keep = move || match leave_descriptors().and_then(|()| spawn(&point, unmounts)) {
            Ok(mut shell) => {
                report.send(Ok(())).ok();
                dismissal.recv().ok();
                shell.kill().and_then(|()| shell.wait()).ok();
            }
            Err(error) => drop(report.send(Err(error))),
        };
        let keeper = thread::Builder::new().name("guardian".into()).spawn(keep)?;
        started.recv().map_err(io::Error::other)??;
        Ok(Self(Some((dismiss, keeper))))
    }
}

impl Drop for Guardian {
    fn drop(&mut self) {
        if let Some((dismiss, keeper)) = self.0.take() {
            drop(dismiss);
            keeper.join().ok();
        }
    }
}

/// Gives this thread a table of descriptors that has nothing of the process's.
fn leave_descriptors() -> io::Result<()> {
    // SAFETY: with this flag the other threads keep theirs, and this one uses only those that it opens later.
    Errno::result(unsafe { libc::syscall(libc::SYS_close_range, 3, u32::MAX, libc::CLOSE_RANGE_UNSHARE) })?;
    let nowhere = File::options().read(true).write(true).open("/dev/null")?;
    Ok(dup2_stdin(&nowhere).and(dup2_stdout(&nowhere)).and(dup2_stderr(&nowhere))?)
}

fn spawn(point: &MountPoint, unmounts: bool) -> io::Result<Child> {
    let abort = match detached::open_in(c"fusectl", &format!("{}/abort", point.connection()), OFlag::O_WRONLY)
    {
        Err(_) if unmounts => Stdio::null(),
        file => file?.into(),
    };
    let mut shell = Command::new("/bin/sh");
    shell.args(["-c", SCRIPT, "guardian"]).args(unmounts.then_some(&point.directory));
    // What kills the daemon's process group must spare it.
    shell.env_clear().current_dir("/").process_group(0).stdin(Stdio::piped()).stdout(abort).spawn()
}
