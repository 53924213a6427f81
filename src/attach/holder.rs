//! Who holds a disk, and so whether to wait for it or give up.
//!
//! `umount` returns before the daemon has written everything, even before it has noticed. So a daemon
//! shows its stage by binding abstract sockets, which every mount namespace sees and which vanish with
//! it. They decide only how long others wait. What keeps others out is the disk's own lock.

use std::ffi::OsString;
use std::hash::Hasher;
use std::io::{self, IsTerminal, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::text::Escaped;

const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// For any holder: one that was killed just now needs a moment to die.
const PATIENCE: Duration = Duration::from_secs(1);
/// For a daemon whose mount is not to be seen: it is about to notice, or lives in another namespace.
const PATIENCE_WHILE_UNSEEN: Duration = Duration::from_secs(10);
const PATIENCE_WHILE_LEAVING: Duration = Duration::from_secs(3600);
const SPEAK_AFTER: Duration = Duration::from_secs(2);

/// What a mount's daemon is doing.
#[derive(Clone, Copy, Debug)]
pub(super) enum Stage {
    Mounted,
    Leaving,
}

/// Whoever may be holding one disk.
pub(super) struct Holder {
    source: OsString,
}

impl Holder {
    pub fn of(source: OsString) -> Self {
        Self { source }
    }

    /// Shows others that this process is at `stage`, for as long as the result is kept.
    pub fn announce(&self, stage: Stage) -> io::Result<UnixDatagram> {
        UnixDatagram::bind_addr(&self.address(stage)?)
    }

    /// Repeats `attempt` while the disk is busy and its holder may yet let go.
    pub fn outwait<T>(&self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let began = Instant::now();
        let (mut patience, mut has_spoken) = (PATIENCE, false);
        loop {
            // Looking comes first: a daemon that is gone by now has let go by the time of the attempt.
            let is_leaving = self.is_at(Stage::Leaving);
            let is_unseen = self.is_at(Stage::Mounted) && self.mount_point().is_none();
            let waited = began.elapsed();
            match attempt() {
                Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {}
                result => return result,
            }
            if is_leaving || is_unseen {
                let limit = if is_leaving { PATIENCE_WHILE_LEAVING } else { PATIENCE_WHILE_UNSEEN };
                patience = limit.min(waited + PATIENCE);
            }
            if waited >= patience {
                return Err(self.refusal());
            }
            if waited > SPEAK_AFTER && !std::mem::replace(&mut has_spoken, true) && io::stderr().is_terminal()
            {
                let _ =
                    writeln!(io::stderr(), "platterfs: waiting for the last mount of this disk to finish");
            }
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// For a disk that has no lock: waits for a daemon that is on its way out, and says whether one stays.
    pub fn outwait_daemon(&self) -> bool {
        let is_gone = || !self.is_at(Stage::Mounted) && !self.is_at(Stage::Leaving);
        self.outwait(|| if is_gone() { Ok(()) } else { Err(io::ErrorKind::ResourceBusy.into()) }).is_err()
    }

    /// Says who has the disk, as far as can be told.
    pub fn refusal(&self) -> io::Error {
        let why = match self.mount_point() {
            Some(directory) => format!("in use: it is mounted on {}; unmount it first", Escaped(&directory)),
            None if self.is_at(Stage::Mounted) => {
                "in use by a mount that is detached or in another namespace; close its files and unmount it"
                    .into()
            }
            None => "in use by another mount, server or command; stop that first".into(),
        };
        io::Error::new(io::ErrorKind::ResourceBusy, why)
    }

    fn address(&self, stage: Stage) -> io::Result<SocketAddr> {
        let mut hasher = siphasher::sip::SipHasher13::new();
        hasher.write(self.source.as_bytes());
        SocketAddr::from_abstract_name(format!("platterfs/disk/{:016x}/{stage:?}", hasher.finish()))
    }

    fn is_at(&self, stage: Stage) -> bool {
        self.address(stage).and_then(|address| UnixDatagram::unbound()?.connect_addr(&address)).is_ok()
    }

    fn mount_point(&self) -> Option<Vec<u8>> {
        fs::read("/proc/self/mounts").ok()?.split(|&byte| byte == b'\n').find_map(|line| {
            let mut fields = line.split(|&byte| byte == b' ').map(unescape_mount_field);
            let (source, directory) = (fields.next()?, fields.next()?);
            // A mount can give the kernel its source only as UTF-8.
            (String::from_utf8_lossy(&source) == self.source.to_string_lossy()).then_some(directory)
        })
    }
}

/// Undoes the mount table's `\040` for a space, and the like.
pub fn unescape_mount_field(mut field: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    loop {
        field = match *field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', ref rest @ ..] => {
                bytes.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, ref rest @ ..] => {
                bytes.push(byte);
                rest
            }
            [] => return bytes,
        };
    }
}
