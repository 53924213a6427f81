//! Two-way byte streams on which a reader can notice silence.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use socket2::{Socket, TcpKeepalive};

use super::Stop;

/// A peer whose machine has vanished is noticed after about four of these.
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(5);

/// What a conversation runs over.
pub trait Wire: Read + Write {
    /// Whether a read would now return, with bytes or with the end, after waiting at most `timeout`.
    fn wait(&mut self, timeout: Duration) -> io::Result<bool>;

    /// Whether this side shut the input down, in which case the last request may be incomplete.
    fn is_cut_off(&self) -> bool {
        false
    }
}

/// Waits until one of `sources` can be read, and says which is the first that can.
pub(super) fn first_ready(sources: &[BorrowedFd], timeout: Option<Duration>) -> io::Result<Option<usize>> {
    let mut watched: Vec<_> = sources.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    let timeout = timeout.map_or(PollTimeout::NONE, |time| time.try_into().unwrap_or(PollTimeout::MAX));
    loop {
        match poll(&mut watched, timeout) {
            Ok(_) => return Ok(watched.iter().position(|fd| fd.any() != Some(false))),
            Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno.into()),
        }
    }
}

/// A TCP or Unix connection. Clones share one descriptor.
#[derive(Clone)]
pub struct Stream(Arc<Socket>);

impl Stream {
    /// Connects to `HOST:PORT`, giving each of the host's addresses `timeout` to answer.
    pub fn connect(address: &str, timeout: Duration) -> io::Result<Self> {
        let mut failure = io::Error::new(ErrorKind::NotFound, "the host has no address");
        for address in address.to_socket_addrs()? {
            match TcpStream::connect_timeout(&address, timeout) {
                // If no server listens and the kernel picks that same port as the source, TCP connects the
                // socket to itself.
                Ok(stream) if stream.local_addr()? == address => failure = Errno::ECONNREFUSED.into(),
                Ok(stream) => return Self::tcp(stream.into()),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    pub(super) fn tcp(socket: Socket) -> io::Result<Self> {
        let probes = TcpKeepalive::new().with_time(KEEPALIVE_INTERVAL).with_interval(KEEPALIVE_INTERVAL);
        socket.set_tcp_keepalive(&probes.with_retries(3))?;
        socket.set_tcp_nodelay(true)?;
        Ok(Self(Arc::new(socket)))
    }

    /// The socket, for its options and its peer.
    pub fn socket(&self) -> &Socket {
        &self.0
    }

    /// Makes each read and write fail once it has made no progress for `timeout`.
    pub fn set_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.0.set_read_timeout(timeout)?;
        self.0.set_write_timeout(timeout)
    }

    /// Up to `limit_bytes` of what comes next, which stay to be read. They are none at the stream's end.
    #[cfg(feature = "cli")]
    pub fn peek(&self, limit_bytes: usize) -> io::Result<Vec<u8>> {
        use nix::sys::socket::{MsgFlags, recv};
        let mut bytes = vec![0; limit_bytes];
        let count = recv(std::os::fd::AsRawFd::as_raw_fd(&*self.0), &mut bytes, MsgFlags::MSG_PEEK)?;
        bytes.truncate(count);
        Ok(bytes)
    }

    /// Sleeps, whatever data arrives, until the peer or a clone ends the connection.
    pub fn wait_for_hang_up(&self) {
        let mut watched = [PollFd::new(self.0.as_fd(), PollFlags::from_bits_retain(libc::POLLRDHUP))];
        while poll(&mut watched, PollTimeout::NONE) == Err(Errno::EINTR) {}
    }

    /// Ends our output, and discards input until the peer closes. False means that it has not in `timeout`.
    pub fn drain(&mut self, timeout: Duration) -> bool {
        self.shut(Shutdown::Write);
        let deadline = Instant::now() + timeout;
        while let Some(left) = deadline.checked_duration_since(Instant::now())
            && matches!(self.wait(left), Ok(true))
        {
            if !matches!(self.read(&mut [0; 4096]), Ok(1..)) {
                return true;
            }
        }
        false
    }

    /// Ends one or both directions for every clone, and wakes the threads that wait on them.
    pub fn shut(&self, direction: Shutdown) {
        // The only failure is that the connection has already ended.
        let _ = self.0.shutdown(direction);
    }
}

impl From<UnixStream> for Stream {
    fn from(stream: UnixStream) -> Self {
        Self(Arc::new(stream.into()))
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self.0).read(buffer)
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.send_with_flags(bytes, libc::MSG_NOSIGNAL)
    }

    fn write_vectored(&mut self, parts: &[IoSlice]) -> io::Result<usize> {
        self.0.send_vectored_with_flags(parts, libc::MSG_NOSIGNAL)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Wire for Stream {
    fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        Ok(first_ready(&[self.0.as_fd()], Some(timeout))?.is_some())
    }
}

/// Standard input and output, unbuffered. Input ends when a stop is asked for.
pub struct StandardStreams {
    input: File,
    output: File,
    stop: Stop,
}

impl StandardStreams {
    /// Takes copies of the two descriptors.
    pub fn open(stop: Stop) -> io::Result<Self> {
        let input = io::stdin().as_fd().try_clone_to_owned()?.into();
        let output = io::stdout().as_fd().try_clone_to_owned()?.into();
        Ok(Self { input, output, stop })
    }
}

impl Read for StandardStreams {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match first_ready(&[self.stop.as_fd(), self.input.as_fd()], None)? {
            Some(0) => Err(io::Error::new(ErrorKind::ConnectionAborted, "stopped by a signal")),
            _ => self.input.read(buffer),
        }
    }
}

impl Write for StandardStreams {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.output.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Wire for StandardStreams {
    fn wait(&mut self, timeout: Duration) -> io::Result<bool> {
        Ok(first_ready(&[self.stop.as_fd(), self.input.as_fd()], Some(timeout))?.is_some())
    }
}
