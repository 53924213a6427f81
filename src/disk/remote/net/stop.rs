//! The request that a server stop, as a descriptor that can be waited on beside sockets.

use std::io::{self, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use crate::signals;

/// Becomes readable when a stop is asked for, and stays so. Clones are the same request.
#[derive(Clone)]
pub struct Stop {
    read_end: Arc<UnixStream>,
    write_end: Arc<UnixStream>,
}

impl Stop {
    /// A stop that only [`Stop::request`] asks for.
    pub fn new() -> io::Result<Self> {
        let (read_end, write_end) = UnixStream::pair()?;
        write_end.set_nonblocking(true)?;
        Ok(Self { read_end: Arc::new(read_end), write_end: Arc::new(write_end) })
    }

    /// A stop that SIGINT, SIGTERM and their like ask for too.
    pub fn on_signals() -> io::Result<Self> {
        let stop = Self::new()?;
        signals::ask_for_warning_of_cpu_limit();
        for signal in signals::ending() {
            signal_hook::low_level::pipe::register(signal, stop.write_end.try_clone()?)?;
        }
        Ok(stop)
    }

    /// Returns once the stop has been asked for.
    pub fn wait(&self) {
        let _ = super::stream::first_ready(&[self.as_fd()], None);
    }

    /// Asks for the stop.
    pub fn request(&self) {
        // A full socket means that it has been asked for already.
        let _ = (&*self.write_end).write(b"!");
    }
}

impl AsFd for Stop {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.read_end.as_fd()
    }
}
