//! The disk server: any number of clients on one drive, in the sector protocol or in NBD.

mod shared;
mod text;
mod handshake;
mod transmission;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::time::Duration;

use super::framing::Conversation;
use super::net::{self, Connection, Listener, STALL_TIMEOUT, Stop, Wire};
use super::sectors::{Dialect, Parser};
use crate::disk::Disk;
use shared::{Allowance, Client, SharedDisk};
use text::Ending;

const CONNECTION_LIMIT: usize = 512;
/// How many NBD clients, besides the holder, cannot be displaced by newcomers.
const KEPT_LIMIT: usize = 64;
/// How much of a request is in memory at a time: for those clients, and for the rest.
const LARGE_PIECE_BYTES: usize = 1 << 20;
const SMALL_PIECE_BYTES: usize = 64 << 10;
/// How many threads all connections together may add, to keep several requests waiting at the drive.
const HELPER_LIMIT: usize = 64;
/// A holder that acknowledges nothing for this long has vanished. Its mount waits longer to come back.
const HOLDER_PATIENCE: Duration = Duration::from_secs(20);

/// Serves one disk. It logs each request, and the reason for each refusal, at the level `info`.
pub struct DiskServer {
    disk: SharedDisk,
    parser: Parser,
    kept: Allowance,
    helpers: Allowance,
    stall_patience: Duration,
}

impl DiskServer {
    /// A server that nobody has connected to yet.
    pub fn new(disk: Arc<dyn Disk>, dialect: Dialect, writable: bool) -> Self {
        Self {
            parser: Parser { geometry: disk.geometry(), dialect },
            disk: SharedDisk::new(disk, writable),
            kept: Allowance::new(KEPT_LIMIT),
            helpers: Allowance::new(HELPER_LIMIT),
            stall_patience: STALL_TIMEOUT,
        }
    }

    /// Serves until `stop`. Clients of the listener at `nbd_listener` speak NBD from their first byte.
    pub fn listen(&self, listeners: &[Listener], nbd_listener: Option<usize>, stop: &Stop) -> io::Result<()> {
        net::serve(listeners, CONNECTION_LIMIT, stop, |connection| {
            let client = self.disk.client(connection.peer());
            let mut conversation = Conversation::new(connection.clone());
            if nbd_listener == Some(connection.listener())
                || text::converse(&mut conversation, &client, self.parser, true)? == Ending::Nbd
            {
                self.serve_nbd(conversation, &connection, &client).map_err(|error| match error.kind() {
                    ErrorKind::WouldBlock => io::Error::new(ErrorKind::TimedOut, "the client stalled"),
                    _ => error,
                })?;
            }
            Ok(())
        })
    }

    /// Serves the sector protocol to one client, until it leaves.
    pub fn converse(&self, mut conversation: Conversation<impl Wire>, peer: &str) -> io::Result<()> {
        text::converse(&mut conversation, &self.disk.client(peer), self.parser, false).map(drop)
    }

    fn serve_nbd(
        &self,
        mut input: impl Read + Send,
        connection: &Connection,
        client: &Client,
    ) -> io::Result<()> {
        let stream = connection.stream();
        stream.socket().set_read_timeout(Some(self.stall_patience))?;
        if !handshake::negotiate(&mut input, &mut stream.clone(), client)? {
            return Ok(());
        }
        let kept = self.kept.take();
        if client.is_holder() {
            stream.socket().set_tcp_user_timeout(Some(HOLDER_PATIENCE))?;
        }
        let is_favoured = client.is_holder() || kept.is_some();
        if is_favoured {
            connection.keep();
        }
        let piece_bytes = if is_favoured { LARGE_PIECE_BYTES } else { SMALL_PIECE_BYTES };
        transmission::serve(input, stream.clone(), client, &self.helpers, piece_bytes, stream)
    }

    /// Serves NBD to a client whose every byte is given beforehand, in pieces of an awkward size.
    #[cfg(any(test, fuzzing))]
    pub(super) fn replay_nbd(&self, mut input: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        let client = self.disk.client("script");
        match handshake::negotiate(&mut input, output, &client)? {
            true => transmission::serve(input, output, &client, &self.helpers, 500, &Recorded),
            false => Ok(()),
        }
    }
}

/// A client that never keeps the server waiting.
#[cfg(any(test, fuzzing))]
struct Recorded;

#[cfg(any(test, fuzzing))]
impl transmission::Line for Recorded {
    fn is_quiet_for(&self, _: Duration) -> bool {
        false
    }

    fn hang_up(&self) {}
}
