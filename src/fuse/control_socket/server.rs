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

use super::messages::{ControlReply, ControlRequest, is_trusted, receive, send, socket_prefix};
use super::{FaultRequest, MountPoint, Stats};
use crate::disk::FaultStatus;
use crate::fs::archive::snapshot::Receiver;

const MAX_CONNECTIONS: usize = 256;
/// The pause after a failed accept, which usually means that descriptors ran out.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// How often a client hears that the write-back of mmap pages goes on.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(100);

/// What a mount does for its socket's clients. A disk server does only what has no default here.
pub trait Daemon: Send + Sync + 'static {
    /// Whether the kernel still has the mount.
    fn is_mounted(&self) -> bool {
        true
    }
    fn stats(&self, reset: bool) -> Stats;
    fn faults(&self, request: FaultRequest) -> io::Result<Vec<FaultStatus>>;
    /// Changes the daemon's options, unless it is a trial. Returns the flags that the kernel should have.
    fn remount(&self, _options: &[String], _is_trial: bool) -> io::Result<libc::c_ulong> {
        needs_mount()
    }
    fn snapshot(&self, _receiver: &mut dyn Receiver) -> io::Result<()> {
        needs_mount()
    }
    /// Fails if this mount can have no shell beside it.
    fn check_shell(&self) -> io::Result<()> {
        needs_mount()
    }
    fn shell(&self, _stream: UnixStream) -> io::Result<()> {
        needs_mount()
    }
    fn observe(&self, stream: &UnixStream) -> io::Result<()>;
    /// A client has unmounted. `None` if that ends the mount; otherwise, how writing everything went.
    fn unmounted(&self) -> Option<io::Result<()>> {
        Some(needs_mount())
    }
    /// A client is about to abort the connection: takes from the kernel what would be lost with it.
    fn prepare_abort(&self) -> io::Result<()> {
        needs_mount()
    }
    /// A number that grows for as long as [`Daemon::prepare_abort`] makes progress.
    fn progress(&self) -> u64 {
        0
    }
    /// Asks the daemon to end the mount with a power cut.
    fn cut_power(&self, seed: Option<u64>);
}

fn needs_mount<T>() -> io::Result<T> {
    Err(io::Error::other("it is a disk server, and that needs a mount"))
}

pub struct ControlServer {
    shared: Arc<ControlState>,
    acceptor: JoinHandle<Vec<ClientThread>>,
}

struct ControlState {
    listener: UnixListener,
    point: MountPoint,
    daemon: Arc<dyn Daemon>,
    /// The clients that are to hear how the mount ended.
    waiting: Mutex<Vec<Arc<UnixStream>>>,
}

struct ClientThread {
    /// Weak, so that the connection closes with its thread.
    stream: std::sync::Weak<UnixStream>,
    thread: JoinHandle<()>,
}

/// The clients that wait for a mount's end.
pub struct EndWaiters(Vec<Arc<UnixStream>>);

impl ControlServer {
    pub fn start(point: MountPoint, daemon: Arc<dyn Daemon>) -> io::Result<Self> {
        let name = format!("{}{}", socket_prefix(&point), uuid::Uuid::new_v4().simple());
        let listener = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let shared = Arc::new(ControlState { listener, point, daemon, waiting: Mutex::default() });
        let accepting = Arc::clone(&shared);
        let acceptor = control_thread().spawn(move || accepting.accept_all())?;
        Ok(Self { shared, acceptor })
    }

    /// Hangs up on every client that is not waiting for the mount to end, and returns when no request is running.
    pub fn stop(self) -> EndWaiters {
        socket2::SockRef::from(&self.shared.listener).shutdown(Shutdown::Both).ok();
        for ClientThread { stream, thread } in self.acceptor.join().unwrap_or_default() {
            if let Some(stream) = stream.upgrade() {
                let waits = self.shared.waiting.lock().iter().any(|other| Arc::ptr_eq(other, &stream));
                stream.shutdown(if waits { Shutdown::Read } else { Shutdown::Both }).ok();
            }
            thread.join().ok();
        }
        EndWaiters(std::mem::take(&mut self.shared.waiting.lock()))
    }
}

impl EndWaiters {
    pub fn announce(self, outcome: &ControlReply<()>) {
        for stream in self.0 {
            send(&stream, outcome).ok();
        }
    }
}

impl ControlState {
    /// Runs until the listener is shut down.
    fn accept_all(self: &Arc<Self>) -> Vec<ClientThread> {
        let mut clients: Vec<ClientThread> = Vec::new();
        loop {
            match self.listener.accept() {
                Ok((stream, _)) => {
                    clients.retain(|connection| !connection.thread.is_finished());
                    clients.extend(self.admit(Arc::new(stream), clients.len()));
                }
                // accept(2) fails with EINVAL once `stop` has shut the listener down.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => return clients,
                Err(_) => thread::sleep(ACCEPT_PAUSE),
            }
        }
    }

    /// Greets a client and starts its thread. A client that is refused takes no thread and no connection slot.
    fn admit(self: &Arc<Self>, stream: Arc<UnixStream>, others: usize) -> Option<ClientThread> {
        if !self.daemon.is_mounted() {
            return None;
        }
        let greeting: ControlReply<()> = if !is_trusted(&stream, &self.point) {
            Err(format!("only its owner (uid {}) and root may control it", self.point.owner))
        } else if others >= MAX_CONNECTIONS {
            Err(format!("its daemon has {MAX_CONNECTIONS} connections already; close some shells"))
        } else {
            Ok(())
        };
        send(&stream, &greeting).ok()?;
        greeting.ok()?;
        let (shared, weak) = (Arc::clone(self), Arc::downgrade(&stream));
        let serve = move || {
            if let Err(error) = shared.serve(&stream) {
                log::debug!("a connection to the control socket ended: {error}");
            }
        };
        let thread = control_thread().spawn(serve).ok()?;
        Some(ClientThread { stream: weak, thread })
    }

    fn serve(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        match receive(stream)? {
            ControlRequest::Stats { reset } => reply(stream, Ok(self.daemon.stats(reset))),
            ControlRequest::Fault(request) => reply(stream, self.daemon.faults(request)),
            ControlRequest::Shell => match self.daemon.check_shell() {
                Ok(()) => reply(stream, Ok(())).and_then(|()| self.daemon.shell(stream.try_clone()?)),
                refusal => reply(stream, refusal),
            },
            ControlRequest::Observe => reply(stream, Ok(())).and_then(|()| self.daemon.observe(stream)),
            ControlRequest::Remount { options, is_trial } => {
                reply(stream, self.daemon.remount(&options, is_trial))
            }
            ControlRequest::Snapshot => {
                super::snapshot::serve(stream, |receiver| self.daemon.snapshot(receiver))
            }
            ControlRequest::Unmount => self.serve_unmount(stream),
            ControlRequest::PrepareAbort => self.serve_abort(stream),
            ControlRequest::PowerCut { seed } => {
                self.waiting.lock().push(Arc::clone(stream));
                self.daemon.cut_power(seed);
                Ok(())
            }
        }
    }

    /// The client waits only for as long as it hears of progress.
    fn serve_abort(&self, stream: &UnixStream) -> io::Result<()> {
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
            // Dropping the sender ends the reporting thread, which the scope then joins.
            let _working = working;
            control_thread().spawn_scoped(scope, report_progress)?;
            self.daemon.prepare_abort()
        });
        reply(stream, outcome.map(|()| true))
    }

    fn serve_unmount(&self, stream: &Arc<UnixStream>) -> io::Result<()> {
        self.waiting.lock().push(Arc::clone(stream));
        let outcome = match reply(stream, Ok(())).and_then(|()| receive(stream)) {
            Ok(()) => self.daemon.unmounted(),
            // The client found the mount busy and left. If the mount is gone, `stop` ended the read instead,
            // and the client still waits for the outcome.
            Err(error) => self.daemon.is_mounted().then_some(Err(error)),
        };
        let Some(outcome) = outcome else { return Ok(()) };
        self.waiting.lock().retain(|other| !Arc::ptr_eq(other, stream));
        reply(stream, outcome)
    }
}

fn control_thread() -> thread::Builder {
    thread::Builder::new().name("control".into())
}

fn reply<T: Serialize>(stream: &UnixStream, outcome: io::Result<T>) -> io::Result<()> {
    send(stream, &outcome.map_err(|error| error.to_string()))
}
