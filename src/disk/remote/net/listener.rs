//! A bound socket, TCP or Unix, and the way people write its address.

use std::fmt;
use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::{Path, PathBuf};

use socket2::Socket;

use super::Stream;
use crate::text::Escaped;

const BACKLOG_CONNECTIONS: i32 = 1024;

enum ListeningAt {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

/// Shows as the address that it is bound to. Dropping one removes its socket file.
pub struct Listener {
    socket: Socket,
    endpoint: ListeningAt,
}

impl Listener {
    /// Completes an address: `PORT` and `:PORT` are on loopback, and a bare `HOST` has `default_port`.
    pub fn full_address(address: &str, default_port: u16) -> String {
        let port = address.strip_prefix(':').unwrap_or(address);
        if !port.is_empty() && port.bytes().all(|byte| byte.is_ascii_digit()) {
            format!("127.0.0.1:{port}")
        } else if !address.contains(':') || address.ends_with(']') {
            format!("{address}:{default_port}")
        } else {
            address.to_owned()
        }
    }

    /// Listens on `HOST:PORT`, or on what [`Listener::full_address`] completes. Port 0 is any free one.
    pub fn tcp(address: &str, default_port: u16) -> io::Result<Self> {
        let address = Self::full_address(address, default_port);
        let listener = TcpListener::bind(&address).map_err(|error| refusal(address.as_bytes(), &error))?;
        let endpoint = ListeningAt::Tcp(listener.local_addr()?);
        Self::new(listener.into(), endpoint)
    }

    /// Listens on a socket file, replacing one that a dead server left behind.
    pub fn unix(path: &Path) -> io::Result<Self> {
        let is_socket = path.symlink_metadata().is_ok_and(|metadata| metadata.file_type().is_socket());
        if is_socket && UnixStream::connect(path).is_err_and(|e| e.kind() == ErrorKind::ConnectionRefused) {
            std::fs::remove_file(path)?;
        }
        let name = path.as_os_str().as_bytes();
        let listener = UnixListener::bind(path).map_err(|error| refusal(name, &error))?;
        Self::new(listener.into(), ListeningAt::Unix(path.to_owned()))
    }

    fn new(socket: Socket, endpoint: ListeningAt) -> io::Result<Self> {
        socket.listen(BACKLOG_CONNECTIONS)?;
        socket.set_nonblocking(true)?;
        Ok(Self { socket, endpoint })
    }

    /// Whether only this machine can reach it.
    pub fn is_local(&self) -> bool {
        match &self.endpoint {
            ListeningAt::Tcp(address) => address.ip().to_canonical().is_loopback(),
            ListeningAt::Unix(_) => true,
        }
    }

    /// The next waiting connection, and a name for its peer.
    pub(super) fn accept(&self) -> io::Result<(Stream, String)> {
        let (socket, peer) = self.socket.accept()?;
        match peer.as_socket() {
            Some(peer) => Ok((Stream::tcp(socket)?, peer.to_string())),
            None => Ok((UnixStream::from(socket).into(), self.to_string())),
        }
    }
}

fn refusal(address: &[u8], error: &io::Error) -> io::Error {
    let remedy = match error.kind() {
        ErrorKind::AddrInUse => "; stop what is using it, or choose another address",
        ErrorKind::InvalidInput => "; check the address",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot listen on {}: {error}{remedy}", Escaped(address)))
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.endpoint {
            ListeningAt::Tcp(address) => address.fmt(f),
            ListeningAt::Unix(path) => Escaped(path.as_os_str().as_bytes()).fmt(f),
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let ListeningAt::Unix(path) = &self.endpoint {
            let _ = std::fs::remove_file(path);
        }
    }
}
