//! What a disk server does for `fault`, `powercut`, `stats` and `watch`.

use std::io;
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use crate::cli::{observe, warn};
use crate::course::last_write::LastWrite;
use crate::disk::remote::net::{Listener, Stop};
use crate::disk::{Disk, FaultKind, FaultStatus};
use crate::fs::attach::Attached;
use crate::fuse::control_socket::{ControlServer, Daemon, FaultRequest, Stats, listening_at};
use crate::text::counted;

pub struct ServedDrive {
    attached: Arc<Attached>,
    stop: Stop,
    is_cut: AtomicBool,
}

impl ServedDrive {
    pub fn new(attached: Arc<Attached>, stop: Stop) -> Arc<Self> {
        Arc::new(Self { attached, stop, is_cut: false.into() })
    }

    /// Opens the control socket that is found by the listener's address. A server can do without.
    pub fn control_at(self: &Arc<Self>, listener: &Listener) -> Option<ControlServer> {
        let started =
            listening_at(&listener.to_string()).and_then(|it| ControlServer::start(it, self.clone()));
        started.inspect_err(|error| log::warn!("{listener}: fault and stats cannot reach it: {error}")).ok()
    }

    /// The disk, if its power is to be cut after so many writes.
    pub fn lasting(self: &Arc<Self>, writes: u64) -> Arc<dyn Disk> {
        let drive = self.clone();
        Arc::new(LastWrite::new(self.attached.disk.clone(), writes, move || {
            warn(format_args!("the power is cut after {}", counted(writes as usize, "write")));
            drive.cut_power(None);
        }))
    }

    /// Waits for the server to be stopped, and then ends the stalls for which it would wait for ever.
    pub fn end_stalls_at_stop(&self) {
        self.stop.wait();
        self.attached.faults.retain(|fault| fault.kind != FaultKind::Stall);
    }

    /// Clients were told that their writes were done, so only a power cut goes without a flush.
    pub fn finish(&self) -> io::Result<()> {
        if self.is_cut.load(SeqCst) { Ok(()) } else { self.attached.disk.flush() }
    }
}

impl Daemon for ServedDrive {
    fn stats(&self, reset: bool) -> Stats {
        Stats::of_drive(&self.attached.drive, reset)
    }

    fn faults(&self, request: FaultRequest) -> io::Result<Vec<FaultStatus>> {
        let faults = &self.attached.faults;
        match request {
            FaultRequest::Add { file: Some(_), .. } => {
                return Err(io::Error::other("a disk server knows no files; use --sectors"));
            }
            FaultRequest::Add { fault, .. } => faults.add(fault)?,
            FaultRequest::List => {}
            FaultRequest::Clear => faults.clear(),
        }
        Ok(faults.list())
    }

    fn observe(&self, stream: &UnixStream) -> io::Result<()> {
        observe::attend(stream, &self.attached, None)
    }

    /// All that is not in the image yet is what a lying flush has held back. A seed saves a part of it.
    fn cut_power(&self, seed: Option<u64>) {
        self.is_cut.store(true, SeqCst);
        if let Some(seed) = seed {
            self.attached.fade_power(0, seed);
            self.attached.faults.clear();
            self.attached.disk.flush().ok();
        }
        self.attached.cut_power();
        self.stop.request();
    }
}
