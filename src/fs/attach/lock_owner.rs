//! Which process has locked a disk, and so whether to wait for the lock or give up.
//!
//! `umount` returns before the daemon has written everything, and even before it has seen the unmount. So a
//! daemon shows its stage by binding abstract sockets, which every mount namespace sees and which vanish
//! when it exits. The sockets decide only how long a command waits. The disk's own lock does the excluding.

use std::ffi::OsString;
use std::hash::{Hash, Hasher};
use std::io::{self, IsTerminal, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, Instant};

use super::Span;
use super::custody::Occupant;
use crate::disk::remote::Address;
use crate::proc::{self, Mount};
use crate::text::shown;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// For any owner: a process that was just killed needs a moment to release its lock.
const TIMEOUT: Duration = Duration::from_secs(1);
/// For a daemon whose mount is not in our mount table: it was just unmounted, or is in another namespace.
const TIMEOUT_WHILE_UNSEEN: Duration = Duration::from_secs(10);
const TIMEOUT_WHILE_LEAVING: Duration = Duration::from_secs(3600);
const SPEAK_AFTER: Duration = Duration::from_secs(2);

/// What a mount's daemon is doing.
#[derive(Clone, Copy, Debug)]
pub(super) enum DaemonStage {
    Mounted,
    Leaving,
}

/// The process, if any, that has locked the disk named `source`.
pub(super) struct LockOwner {
    pub source: OsString,
    pub span: Span,
}

impl LockOwner {
    /// Shows others that this process is at `stage`, for as long as the result is kept.
    pub fn announce(&self, stage: DaemonStage) -> io::Result<UnixDatagram> {
        UnixDatagram::bind_addr(&self.address(stage)?)
    }

    /// Repeats `attempt` while the disk is busy and its owner may yet release it.
    pub fn retry_while_busy<T>(&self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let began = Instant::now();
        let (mut timeout, mut has_spoken) = (TIMEOUT, false);
        loop {
            // Read the stage before the attempt. In the other order, a daemon that exits between the two
            // would look like an owner that is staying.
            let is_leaving = self.is_at(DaemonStage::Leaving);
            let is_unseen = self.is_at(DaemonStage::Mounted) && self.mount_point().is_none();
            let waited = began.elapsed();
            let busy = match attempt() {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => error,
                result => return result,
            };
            if is_leaving || is_unseen {
                let limit = if is_leaving { TIMEOUT_WHILE_LEAVING } else { TIMEOUT_WHILE_UNSEEN };
                timeout = limit.min(waited + TIMEOUT);
            }
            if waited >= timeout {
                return Err(self.refusal(busy));
            }
            if waited > SPEAK_AFTER && !has_spoken && io::stderr().is_terminal() {
                has_spoken = true;
                writeln!(io::stderr(), "platterfs: waiting for the last mount of this disk to finish").ok();
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// The error for a busy disk, naming its mount point if this namespace has it.
    fn refusal(&self, busy: io::Error) -> io::Error {
        let why = match self.mount_point() {
            Some(directory) => format!("in use: it is mounted on {}; unmount it first", shown(&directory)),
            None if self.is_at(DaemonStage::Mounted) => {
                "in use by a mount that is detached or in another namespace; close its files and unmount it"
                    .into()
            }
            None if busy.get_ref().is_some_and(|cause| cause.is::<Occupant>()) => return busy,
            None => "in use by another mount, server or command; stop that first".into(),
        };
        io::Error::new(io::ErrorKind::ResourceBusy, why)
    }

    fn address(&self, stage: DaemonStage) -> io::Result<SocketAddr> {
        let mut hasher = siphasher::sip::SipHasher13::new();
        hasher.write(self.source.as_bytes());
        self.span.hash(&mut hasher);
        SocketAddr::from_abstract_name(format!("platterfs/disk/{:016x}/{stage:?}", hasher.finish()))
    }

    fn is_at(&self, stage: DaemonStage) -> bool {
        self.address(stage).and_then(|address| UnixDatagram::unbound()?.connect_addr(&address)).is_ok()
    }

    fn mount_point(&self) -> Option<PathBuf> {
        proc::mounts().ok()?.into_iter().find_map(|Mount { source, directory, .. }| {
            // A mount can give the kernel its source only as UTF-8.
            let source = source.to_string_lossy();
            // A mount from an fstab shows its address as the line spells it.
            let address = Address::parse(&source).and_then(Result::ok).map(|address| address.to_string());
            (address.as_deref().unwrap_or(&source) == self.source.to_string_lossy()).then_some(directory)
        })
    }
}
