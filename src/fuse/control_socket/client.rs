//! The commands' end of the socket.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use serde::de::DeserializeOwned;
use socket2::{Domain, SockAddr, Socket, Type};

use super::listeners::{as_address, listening_at};
use super::messages::{ControlReply, ControlRequest, is_trusted, receive, send, socket_prefix};
use super::{FaultRequest, MountPoint, Stats};
use crate::disk::FaultStatus;
use crate::fs::archive::snapshot::Receiver;
use crate::fs::attach::prefixed;
use crate::proc;
use crate::text::shown;

/// A mount is in the table a moment before its daemon listens.
const LISTEN_TIMEOUT: Duration = Duration::from_secs(3);
/// A daemon greets at once, whatever its disk is doing, unless it has been stopped.
const GREETING_TIMEOUT: Duration = Duration::from_secs(30);
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A connection to a mount's daemon, good for one request. Its errors begin with the directory's name.
pub struct ControlClient {
    stream: UnixStream,
    pub point: MountPoint,
}

impl ControlClient {
    /// Reaches the daemon of the mount on `directory`. If that has died, the error's kind is `NotConnected`;
    /// if it cannot be found and may be alive, `HostUnreachable`.
    pub fn connect(directory: &Path) -> io::Result<Self> {
        let named = |error| prefixed(shown(directory), error);
        let point = MountPoint::at(directory).map_err(named)?;
        Ok(Self { stream: reach(&point).map_err(named)?, point })
    }

    /// As [`Self::connect`], but if nothing is mounted on `place`, it may be the address of a disk server.
    pub fn connect_to_drive(place: &Path) -> io::Result<Self> {
        let Some(address) = place.to_str().and_then(as_address).filter(|_| MountPoint::at(place).is_err())
        else {
            return Self::connect(place);
        };
        let connect = || {
            let point = listening_at(&address)?;
            // The list of sockets can miss one, so it is read twice.
            if socket_names(&point)?.is_empty() && socket_names(&point)?.is_empty() {
                return Err(io::Error::other("the program that listens there is not `platterfs disk serve`"));
            }
            Ok(Self { stream: reach(&point)?, point })
        };
        connect().map_err(|error| prefixed(shown(place), error))
    }

    /// With `reset`, counting starts again after these figures.
    pub fn stats(self, reset: bool) -> io::Result<Stats> {
        self.ask(&ControlRequest::Stats { reset })
    }

    pub fn faults(self, request: FaultRequest) -> io::Result<Vec<FaultStatus>> {
        self.ask(&ControlRequest::Fault(request))
    }

    /// Changes the daemon's options, unless it is a trial. Returns the flags that the kernel should have.
    pub fn remount(self, options: Vec<String>, is_trial: bool) -> io::Result<libc::c_ulong> {
        self.ask(&ControlRequest::Remount { options, is_trial })
    }

    /// Returns once the mount is gone, and the disk is free.
    pub fn cut_power(self, seed: Option<u64>) -> io::Result<()> {
        self.ask(&ControlRequest::PowerCut { seed })
    }

    /// Gives `receiver` the disk, as of one moment.
    pub fn snapshot(self, receiver: &mut dyn Receiver) -> io::Result<()> {
        // If the daemon has gone, the missing reply says so.
        send(&self.stream, &ControlRequest::Snapshot).ok();
        super::snapshot::receive(&self.stream, || self.reply(), receiver)
    }

    /// A stream that speaks the file protocol, as the caller.
    pub fn shell(self) -> io::Result<UnixStream> {
        self.ask::<()>(&ControlRequest::Shell)?;
        Ok(self.stream)
    }

    /// A stream on which the daemon answers the questions of `explain` and `watch`.
    pub fn observe(self) -> io::Result<UnixStream> {
        self.ask::<()>(&ControlRequest::Observe)?;
        Ok(self.stream)
    }

    /// Calls `unmount`, and returns once everything is on the disk.
    pub fn unmount(self, unmount: impl FnOnce(&Path) -> io::Result<()>) -> io::Result<()> {
        self.ask::<()>(&ControlRequest::Unmount)?;
        unmount(&self.point.directory).map_err(|error| prefixed(shown(&self.point.directory), error))?;
        // The daemon may have noticed, answered and gone already.
        send(&self.stream, &()).ok();
        self.reply()
    }

    /// Has the daemon of the mount on `directory` write back dirty mmap pages, which an abort would
    /// lose. Returns false if the daemon is dead, or is silent for `timeout`.
    pub fn prepare_abort(directory: &Path, timeout: Duration) -> io::Result<bool> {
        let (sender, replies) = mpsc::channel();
        let place = directory.to_owned();
        // Even finding the daemon can wait for it, so the thread may be left behind.
        thread::Builder::new().spawn(move || -> io::Result<()> {
            let client = Self::connect(&place)?;
            send(&client.stream, &ControlRequest::PrepareAbort)?;
            while sender.send(receive::<ControlReply<bool>>(&client.stream)?).is_ok() {}
            Ok(())
        })?;
        loop {
            match replies.recv_timeout(timeout) {
                Ok(Ok(false)) => {}
                Ok(Ok(true)) => return Ok(true),
                Ok(Err(why)) => return Err(prefixed(shown(directory), io::Error::other(why))),
                Err(_) => return Ok(false),
            }
        }
    }

    fn ask<T: DeserializeOwned>(&self, request: &ControlRequest) -> io::Result<T> {
        // If the daemon has gone, the missing reply says so.
        send(&self.stream, request).ok();
        self.reply()
    }

    fn reply<T: DeserializeOwned>(&self) -> io::Result<T> {
        let error = match receive::<ControlReply<T>>(&self.stream) {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(why)) => io::Error::other(why),
            Err(error) if error.kind() == ErrorKind::InvalidData => error,
            Err(_) => io::Error::new(ErrorKind::NotConnected, "its daemon ended before it answered"),
        };
        Err(prefixed(shown(&self.point.directory), error))
    }
}

fn reach(point: &MountPoint) -> io::Result<UnixStream> {
    let began = Instant::now();
    for attempt in 0.. {
        if let Some(greeted) = socket_names(point)?.iter().find_map(|name| greet(name, point)) {
            return greeted;
        }
        // /proc/net/unix can miss a socket while others come and go. So it is read twice before `is_dead`,
        // whose statfs waits if the daemon is alive but stopped.
        if attempt > 0 && point.is_dead() {
            let why = "its daemon has died; `platterfs unmount` or the next mount clears it";
            return Err(io::Error::new(ErrorKind::NotConnected, why));
        }
        if began.elapsed() > LISTEN_TIMEOUT {
            break;
        }
        thread::sleep(POLL_INTERVAL * attempt.min(1));
    }
    Err(io::Error::new(ErrorKind::HostUnreachable, "its daemon has died, or is in another network namespace"))
}

pub(super) fn socket_names(point: &MountPoint) -> io::Result<Vec<String>> {
    let (table, prefix) = (fs::read(proc::path("self", "net/unix"))?, socket_prefix(point));
    let table = String::from_utf8_lossy(&table);
    let names = table.lines().filter_map(|line| Some(line.split_once(" @")?.1));
    Ok(names.filter(|name| name.starts_with(&prefix)).map(String::from).collect())
}

/// `None` unless this socket is the mount's own. The daemon of an earlier mount with the same device number
/// hangs up.
fn greet(name: &str, point: &MountPoint) -> Option<io::Result<UnixStream>> {
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None).ok()?;
    // A blocking connect would wait for ever on an impostor's socket whose backlog is full.
    socket.set_nonblocking(true).ok()?;
    socket.connect(&SockAddr::unix(format!("\0{name}")).ok()?).ok()?;
    socket.set_nonblocking(false).ok()?;
    let stream = UnixStream::from(OwnedFd::from(socket));
    if !is_trusted(&stream, point) {
        return None;
    }
    stream.set_read_timeout(Some(GREETING_TIMEOUT)).ok()?;
    match receive::<ControlReply<()>>(&stream) {
        Ok(Ok(())) => Some(stream.set_read_timeout(None).map(|()| stream)),
        Ok(Err(why)) => Some(Err(io::Error::new(ErrorKind::PermissionDenied, why))),
        Err(error) if error.kind() == ErrorKind::WouldBlock => Some(Err(io::Error::other(
            "its daemon does not answer; `platterfs unmount --force` ends the mount",
        ))),
        Err(_) => None,
    }
}
