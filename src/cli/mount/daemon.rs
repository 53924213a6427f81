//! The parts of a running mount, and what they do for the control socket's clients.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::SyncSender;

use parking_lot::{Mutex, RwLock};

use crate::cli::observe::Observed;
use crate::cli::options::OptionSet;
use crate::course::file_server;
use crate::disk::{Fault, FaultKind, FaultStatus, Place};
use crate::fs::archive::snapshot::{self, Receiver};
use crate::fs::attach::Attached;
use crate::fs::error::Error;
use crate::fs::fault_patterns::{FaultPatterns, FilePattern};
use crate::fs::name_index::Onlooker;
use crate::fs::stats::StatsMeter;
use crate::fs::wait::Wait;
use crate::fs::{FileSystem, FollowLast};
use crate::fuse::Mounted;
use crate::fuse::control_socket::{self, FaultRequest, Stats};
use crate::text::Escaped;

pub const NOT_ALL_WRITTEN: &str = "not everything could be written";

/// Why a mount ends. Only the first cause that is sent counts.
pub enum EndCause {
    Unmount,
    PowerCut { seed: Option<u64> },
}

pub struct MountDaemon {
    pub mounted: Arc<Mounted>,
    pub files: Arc<FileSystem>,
    pub attached: Attached,
    pub patterns: Arc<FaultPatterns>,
    pub shells: file_server::Server,
    /// Each connected shell shares this lock.
    pub shell_gate: RwLock<()>,
    /// As the last remount left them. Locked during a remount.
    pub options: Mutex<OptionSet>,
    pub end: SyncSender<EndCause>,
    pub meter: Arc<StatsMeter>,
    /// `unmount --force` did not wait for dirty mmap pages to be written back.
    pub was_aborted_early: AtomicBool,
}

impl MountDaemon {
    /// Disarms every fault but write and flush errors, before the last writes. No client could clear a stall
    /// by then. The errors stay armed, so that they fail the unmount.
    pub fn keep_only_errors(&self) {
        self.attached
            .faults
            .retain(|fault| matches!(fault.kind, FaultKind::WriteError | FaultKind::FlushError));
    }

    /// Closes the file system. `collected` is the outcome of the last write-back of dirty mmap pages.
    pub fn close(&self, collected: Result<(), Error>) -> anyhow::Result<()> {
        self.files.close().and(collected)?;
        anyhow::ensure!(
            !self.was_aborted_early.load(SeqCst),
            "the mount was forced to end before stores through mappings were collected"
        );
        Ok(())
    }

    fn add_fault(&self, mut fault: Fault, file: Option<&[u8]>) -> io::Result<()> {
        if let Some(path) = file {
            match (self.place_of(path), &fault.place) {
                (Ok(place), _) => fault.place = place,
                // A file that has this very name comes before the pattern.
                (Err(Error::NotFound | Error::NotADirectory | Error::NameTooLong), Place::Pattern(_)) => {}
                (Err(error), _) => return Err(refusal(path, error)),
            }
        }
        let Place::Pattern(text) = fault.place.clone() else { return self.arm(fault) };
        let watched =
            self.patterns
                .watch(&self.files, self.unless_stalled(), FilePattern::parse(&text)?, || self.arm(fault));
        watched.map_err(|error| refusal(text.as_bytes(), error))
    }

    fn arm(&self, fault: Fault) -> io::Result<()> {
        // A block that is still in the journal is never read from its final sector, so a fault on that sector
        // would not fire. Checkpoint first, unless an armed fault would strike the checkpoint. If the
        // checkpoint fails, the fault is armed all the same.
        let needs_checkpoint = match fault.kind {
            FaultKind::ReadError | FaultKind::CorruptRead | FaultKind::Slow(_) | FaultKind::Stall => {
                fault.place != Place::Disk
            }
            FaultKind::LyingFlush => matches!(fault.place, Place::File { .. } | Place::Pattern(_)),
            FaultKind::WriteError | FaultKind::CorruptWrite | FaultKind::FlushError => false,
        };
        let spares_writes =
            |armed: &FaultStatus| matches!(armed.fault.kind, FaultKind::ReadError | FaultKind::CorruptRead);
        if needs_checkpoint && self.attached.faults.list().iter().all(spares_writes) {
            self.files.checkpoint().ok();
        }
        self.attached.faults.add(fault)
    }

    fn place_of(&self, path: &[u8]) -> Result<Place, Error> {
        let caller = &Onlooker(self.unless_stalled());
        let file = self.files.resolve(caller, self.files.root(), path, FollowLast::Yes)?;
        let (inode, name) = (file.metadata.inode, String::from_utf8_lossy(path).into());
        Ok(Place::File { inode: inode.0, name, sectors: self.files.sectors_of(caller, inode)? })
    }

    /// A search that had to read a stalled disk would hang its client, so it is then only tried.
    fn unless_stalled(&self) -> Wait {
        let stalls_all = |FaultStatus { fault, .. }: &FaultStatus| {
            fault.kind == FaultKind::Stall && fault.place == Place::Disk
        };
        if self.attached.faults.list().iter().any(stalls_all) { Wait::Refused } else { Wait::Allowed }
    }
}

/// Why no fault could be aimed at a path or a pattern.
fn refusal(path: &[u8], error: Error) -> io::Error {
    let why = match error {
        Error::WouldBlock => "it cannot be found while the disk is stalled; add this fault first".into(),
        Error::Disk(error) => error.to_string(),
        error => error.to_string(),
    };
    io::Error::other(format!("{}: {why}", Escaped(path)))
}

impl control_socket::Daemon for MountDaemon {
    fn is_mounted(&self) -> bool {
        self.mounted.is_connected()
    }

    fn stats(&self, reset: bool) -> Stats {
        self.meter.read(&self.files, reset)
    }

    fn faults(&self, request: FaultRequest) -> io::Result<Vec<FaultStatus>> {
        let faults = &self.attached.faults;
        match request {
            FaultRequest::Add { fault, file } => self.add_fault(fault, file.as_deref())?,
            FaultRequest::List => {}
            FaultRequest::Clear => {
                self.patterns.clear();
                faults.clear();
            }
        }
        Ok(faults.list())
    }

    fn remount(&self, options: &[String], is_trial: bool) -> io::Result<libc::c_ulong> {
        let flags = self.change_options(options, is_trial);
        Ok(flags.map_err(|error| io::Error::other(format!("{error:#}")))?.bits())
    }

    fn snapshot(&self, receiver: &mut dyn Receiver) -> io::Result<()> {
        snapshot::send(&self.files, &self.attached, || Ok(self.mounted.collect_stores()?), receiver)
    }

    fn check_shell(&self) -> io::Result<()> {
        if self.files.kernel_caches_writes() {
            return Err(io::Error::other(
                "a shell cannot work beside `-o writeback`, under which the kernel keeps sizes and recent writes; \
                 mount without it, or unmount and give the shell the disk",
            ));
        }
        Ok(())
    }

    fn shell(&self, stream: UnixStream) -> io::Result<()> {
        let _connected = self.shell_gate.read();
        self.mounted.with_shell(|| self.shells.attend_local(stream))
    }

    fn observe(&self, stream: &UnixStream) -> io::Result<()> {
        Observed { files: &self.files, attached: &self.attached, mounted: &self.mounted }.attend(stream)
    }

    /// The daemon goes on if this namespace still has a bind mount of it. Copies that other namespaces
    /// inherited do not count.
    fn unmounted(&self) -> Option<io::Result<()>> {
        if self.mounted.point().is_in_table().unwrap_or(true) && self.is_mounted() {
            let collected = self.mounted.collect_stores();
            return Some(self.files.sync().and(collected).map_err(io::Error::other));
        }
        self.end.try_send(EndCause::Unmount).ok();
        None
    }

    fn prepare_abort(&self) -> io::Result<()> {
        self.keep_only_errors();
        let collected = self.mounted.collect_stores();
        self.was_aborted_early.fetch_or(!self.is_mounted(), SeqCst);
        let kept = collected.and_then(|()| self.files.check_write_errors());
        kept.map_err(|error| io::Error::other(format!("{NOT_ALL_WRITTEN}: {error}")))
    }

    fn progress(&self) -> u64 {
        self.mounted.collection_progress()
    }

    fn cut_power(&self, seed: Option<u64>) {
        self.end.try_send(EndCause::PowerCut { seed }).ok();
    }
}
