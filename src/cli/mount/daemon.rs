//! The parts of a running mount, and what they do for the control socket's clients.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::mpsc::SyncSender;

use parking_lot::Mutex;

use crate::attach::Attached;
use crate::command;
use crate::control::{self, FaultRequest, Stats};
use crate::disk::{Fault, FaultKind, FaultStatus, Place};
use crate::error::Error;
use crate::fs::{FileSystem, FollowLast, User, without_waiting};
use crate::fuse::Mounted;
use crate::text::Escaped;

/// Why a mount ends. Only the first counts.
pub enum End {
    Unmount,
    PowerCut { seed: Option<u64> },
}

pub struct Daemon {
    pub mounted: Arc<Mounted>,
    pub files: Arc<FileSystem>,
    pub attached: Attached,
    pub shells: command::Server,
    pub end: SyncSender<End>,
    /// The cache's hits and misses and the journal's commits, at the last reset.
    pub counted_before: Mutex<[u64; 3]>,
}

impl Daemon {
    fn add_fault(&self, mut fault: Fault, file: Option<&[u8]>) -> io::Result<()> {
        if let Some(path) = file {
            fault.place = self.place_of(path)?;
        }
        // Blocks in the journal are out of its reach, so they go home first, unless another fault would
        // strike that. A journal that has failed stays as it is.
        let spares_writes =
            |armed: &FaultStatus| matches!(armed.fault.kind, FaultKind::ReadError | FaultKind::CorruptRead);
        if fault.place != Place::Disk && self.attached.faults.list().iter().all(spares_writes) {
            self.files.checkpoint().ok();
        }
        self.attached.faults.add(fault)
    }

    fn place_of(&self, path: &[u8]) -> io::Result<Place> {
        let find = || {
            let file = self.files.resolve(&User::ROOT, self.files.root(), path, FollowLast::Yes)?;
            let (inode, name) = (file.metadata.inode, String::from_utf8_lossy(path).into());
            self.files.sectors_of(inode).map(|sectors| Place::File { inode: inode.0, name, sectors })
        };
        let stalls_all = |FaultStatus { fault, .. }: &FaultStatus| {
            fault.kind == FaultKind::Stall && fault.place == Place::Disk
        };
        let is_stalled = self.attached.faults.list().iter().any(stalls_all);
        let why = match if is_stalled { without_waiting(find) } else { find() } {
            Ok(place) => return Ok(place),
            Err(Error::WouldWait) => {
                "it cannot be found while the disk is stalled; add this fault first".into()
            }
            Err(error) => error.to_string(),
        };
        Err(io::Error::other(format!("{}: {why}", Escaped(path))))
    }
}

impl control::Daemon for Daemon {
    fn is_mounted(&self) -> bool {
        self.mounted.is_connected()
    }

    fn stats(&self, reset: bool) -> Stats {
        let (mut before, cache) = (self.counted_before.lock(), self.files.cache_counts());
        let counted = [cache.hits, cache.misses, self.files.commits()];
        let [cache_hits, cache_misses, journal_commits] = std::array::from_fn(|at| counted[at] - before[at]);
        if reset {
            *before = counted;
        }
        let disk = if reset { self.attached.counters.reset() } else { self.attached.counters.totals() };
        Stats { disk, cache_hits, cache_misses, journal_commits }
    }

    fn faults(&self, request: FaultRequest) -> io::Result<Vec<FaultStatus>> {
        let faults = &self.attached.faults;
        match request {
            FaultRequest::Add { fault, file } => self.add_fault(fault, file.as_deref())?,
            FaultRequest::List => {}
            FaultRequest::Clear => faults.clear(),
        }
        Ok(faults.list())
    }

    fn shell(&self, stream: UnixStream) -> io::Result<()> {
        self.mounted.beside(|| self.shells.attend_local(stream))
    }

    /// A bind mount keeps the daemon at work. The copies that other namespaces happened to inherit do not.
    fn unmounted(&self) -> Option<io::Result<()>> {
        if self.mounted.point().is_in_table().unwrap_or(true) && self.is_mounted() {
            return Some(self.files.sync().map_err(io::Error::other));
        }
        self.end.try_send(End::Unmount).ok();
        None
    }

    fn cut_power(&self, seed: Option<u64>) {
        self.end.try_send(End::PowerCut { seed }).ok();
    }
}
