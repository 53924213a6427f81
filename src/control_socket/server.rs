//! The daemon's end of the socket: a thread for each connection, so that none waits for another.

use std::io;
use std::net::Shutdown;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;

use super::messages::{Reply, Request, is_trusted, receive, send, socket_prefix};
use super::{FaultRequest, MountPoint, Stats};
use crate::disk::FaultStatus;

const MAX_CONNECTIONS: usize = 256;
/// The pause after a failed accept, which usually means that descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How often a client hears that collecting goes on.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// What a mount does for its socket's clients.
pub trait Daemon: Send + Sync + 'static {
    /// Whether the kernel still has the mount.
    fn is_mounted(&self) -> bool;
    fn stats(&self, reset: bool) -> Stats;
    fn faults(&self, request: FaultRequest) -> io::Result<Vec<FaultStatus>>;
    fn shell(&self, stream: UnixStream) -> io::Result<()>;
    /// A client has unmounted. `None` if that ends the mount; otherwise, how writing everything went.
    fn unmounted(&self) -> Option<io::Result<()>>;
    /// A client is about to abort the connection: takes from the kernel what would be lost with it.
    fn prepare_abort(&self) -> io::Result<()>;
    /// A number that grows for as long as [`Daemon::prepare_abort`] gets anywhere.
    fn progress(&self) -> u64;
    /// Asks for the mount to end so.
    fn cut_power(&self, seed: Option<u64>);
}

pub struct Server {
    shared: Arc<Shared>,
    acceptor: JoinHandle<Vec<Attended>>,
}

struct Shared {
    listener: UnixListener,
    point: MountPoint,
    daemon: Arc<dyn Daemon>,
    /// The clients that are to hear how the mount ended.
    waiting: Mutex<Vec<Arc<UnixStream>>>,
}

struct Attended {
    /// Weak, so that the connection closes with its thread.
    stream: std::sync::Weak<UnixStream>,
    thread: JoinHandle<()>,
}

/// The clients that wait for a mount's end.
pub struct Ending(Vec<Arc<UnixStream>>);

impl Server {
    pub fn start(point: MountPoint, daemon: Arc<dyn Daemon>) -> io::Result<Self> {
        let name = format!("{}{}", socket_prefix(&point), uuid::Uuid::new_v4().simple());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let shared = Arc::new(Shared { listener, point, daemon, waiting: Mutex::default() });
        let accepting = Arc::clone(&shared);
        let acceptor = thread::Builder::new().name("control".into()).spawn(move || accepting.accept_all())?;
        Ok(Self { shared, acceptor })
    }

    /// Hangs up on all but those who wait for the end, and returns when no request is running.
    pub fn stop(self) -> Ending {
        socket2::SockRef::from(&self.shared.listener).shutdown(Shutdown::Both).ok();
        for Attended { stream, thread } in self.acceptor.join().unwrap_or_default() {
            if let Some(stream) = stream.upgrade() {
                let waits = self.shared.waiting.lock().iter().any(|other| Arc::ptr_eq(other, &stream));
                stream.shutdown(if waits { Shutdown::Read } else { Shutdown::Both }).ok();
            }
            thread.join().ok();
        }
        Ending(std::mem::take(&mut self.shared.waiting.lock()))
    }
}

impl Ending {
    pub fn announce(self, outcome: &Reply<()>) {
        for stream in self.0 {
            send(&stream, outcome).ok();
        }
    }
}

impl Shared {
    /// Runs until the listener is shut down.
    fn accept_all(self: &Arc<Self>) -> Vec<Attended> {
        let mut attended: Vec<Attended> = Vec::new();
        loop {
            match self.listener.accept() {
                Ok((stream, _)) => {
                    attended.retain(|connection| !connection.thread.is_finished());
                    attended.extend(self.admit(Arc::new(stream), attended.len()));
                }
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return attended,
                Err(_) => thread::sleep(ACCEPT_PAUSE),
            }
        }
    }

    /// A stranger costs neither a thread nor a place.
    fn admit(self: &Arc<Self>, stream: Arc<UnixStream>, others: usize) -> Option<Attended> {
        if !self.daemon.is_mounted() {
            return None;
        }
        let greeting: Reply<()> = if !is_trusted(&stream, &self.point) {
            Err(format!("only its owner (uid {}) and root may control this mount", self.point.owner))
        } else if others >= MAX_CONNECTIONS {
            Err(format!("its daemon has {MAX_CONNECTIONS} connections already; close some shells"))
        } else {
            Ok(())
        };
        send(&stream, &greeting).ok().and(greeting.ok())?;
        let (shared, weak) = (Arc::clone(self), Arc::downgrade(&stream));
        let attend = move || {
            if let Err(error) = shared.attend(&stream) {
                log::debug!("a connection to the control socket ended: {error}");
            }
        };
        Some(Attended {
            stream: weak,
            thread: thread::Builder::new().name("control".into()).spawn(attend).ok()?,
        })
    }

    fn attend(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        match receive(stream)? {
            Request::Stats { reset } => reply(stream, Ok(self.daemon.stats(reset))),
            Request::Fault(request) => reply(stream, self.daemon.faults(request)),
            Request::Shell => reply(stream, Ok(())).and_then(|()| self.daemon.shell(stream.try_clone()?)),
            Request::Unmount => self.attend_unmount(stream),
            Request::PrepareAbort => self.attend_abort(stream),
            Request::PowerCut { seed } => {
                self.waiting.lock().push(Arc::clone(stream));
                self.daemon.cut_power(seed);
                Ok(())
            }
        }
    }

    /// The client waits only for as long as it hears of progress.
    fn attend_abort(&self, stream: &UnixStream) -> io::Result<()> {
        let (working, ended) = mpsc::channel::<()>();
        let report_progress = move || {
            let mut reported = self.daemon.progress();
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let progress = self.daemon.progress();
                if std::mem::replace(&mut reported, progress) != progress {
                    reply(stream, Ok(false)).ok();
                }
            }
        };
        let outcome = thread::scope(|scope| {
            let _working = working;
            thread::Builder::new().name("control".into()).spawn_scoped(scope, report_progress)?;
            self.daemon.prepare_abort()
        });
        reply(stream, outcome.map(|()| true))
    }

    fn attend_unmount(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        self.waiting.lock().push(Arc::clone(stream));
        let outcome = match reply(stream, Ok(())).and_then(|()| receive(stream)) {
            Ok(()) => self.daemon.unmounted(),
            // The client found the mount busy and left, unless it is the server that stops.
            Err(error) => self.daemon.is_mounted().then_some(Err(error)),
        };
        let Some(outcome) = outcome else { return Ok(()) };
        self.waiting.lock().retain(|other| !Arc::ptr_eq(other, stream));
        reply(stream, outcome)
    }
}

fn reply<T: Serialize>(stream: &UnixStream, outcome: io::Result<T>) -> io::Result<()> {
    send(stream, &outcome.map_err(|error| error.to_string()))
}
