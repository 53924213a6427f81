//! The disk server: many clients on one drive, in the sector protocol ([`text`]) or in NBD ([`handshake`],
//! then [`transmission`]). Every request reaches the drive through [`shared`], which enforces the [`locks`].
//!
//! Connections, threads and buffers all have limits, so no client can exhaust the server's memory.

mod locks;
mod shared;
mod holes;
mod replies;
mod text;
mod handshake;
mod transmission;
#[cfg(test)]
mod tests;

use std::io::{self, ErrorKind, Read};
use std::sync::Arc;
use std::time::Duration;

use super::framing::Conversation;
use super::nbd::LockKind;
use super::net::{self, Connection, Listener, STALL_TIMEOUT, Stop, Stream, Wire};
use super::sectors::{Dialect, Parser};
use crate::disk::{Disk, Image};
use shared::{Allowance, DiskClient, SharedDisk};
use text::TextEnding;

const CONNECTION_LIMIT: usize = 512;
/// How many NBD clients, besides the owners of exclusive locks, are exempt from eviction.
const EXEMPT_LIMIT: usize = 64;
/// How much of a request is in memory at a time: for those clients, and for the rest.
const LARGE_PIECE_BYTES: usize = 1 << 20;
const SMALL_PIECE_BYTES: usize = 64 << 10;
/// How many threads all connections together may add, to keep several requests waiting at the drive.
const HELPER_LIMIT: usize = 64;
/// TCP_USER_TIMEOUT for a lock's owner, so that a vanished owner loses the lock. It is shorter than the
/// time for which a mount tries to reconnect.
const LOCK_OWNER_TIMEOUT: Duration = Duration::from_secs(20);

/// What a client's user may do with the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    Nothing,
    Read,
    Write,
}

/// Speaks for the medium that a server's disk lies on, which others can reach without the server.
pub trait Warden: Send + Sync {
    fn permission_of(&self, client: &Stream) -> Permission;

    /// A client is about to get the whole disk to itself. An error refuses it the lock.
    fn begin_writing(&self) -> io::Result<()>;

    /// That client has left, or shares the disk from now on.
    fn end_writing(&self);

    /// The image, if its holes are the disk's at present.
    fn sparse_image(&self) -> Option<&Image>;
}

/// Serves one disk. It logs each request, and the reason for each refusal, at the level `info`.
pub struct DiskServer {
    disk: SharedDisk,
    parser: Parser,
    exemptions: Allowance,
    helpers: Allowance,
    stall_timeout: Duration,
}

impl DiskServer {
    /// A server with no connections yet.
    pub fn new(disk: Arc<dyn Disk>, dialect: Dialect, writable: bool) -> Self {
        Self {
            parser: Parser { geometry: disk.geometry(), dialect },
            disk: SharedDisk::new(disk, writable),
            exemptions: Allowance::new(EXEMPT_LIMIT),
            helpers: Allowance::new(HELPER_LIMIT),
            stall_timeout: STALL_TIMEOUT,
        }
    }

    /// Without a warden, every client may do everything.
    pub fn with_warden(mut self, warden: Arc<dyn Warden>) -> Self {
        self.disk.warden = Some(warden);
        self
    }

    /// Serves until `stop`. Clients of the listener at `nbd_listener` speak NBD from their first byte.
    pub fn listen(&self, listeners: &[Listener], nbd_listener: Option<usize>, stop: &Stop) -> io::Result<()> {
        net::serve(listeners, CONNECTION_LIMIT, stop, |connection| {
            let permission =
                self.disk.warden.as_ref().map(|warden| warden.permission_of(connection.stream()));
            let client = self.disk.client(connection.peer(), permission.unwrap_or(Permission::Write));
            let mut conversation = Conversation::new(connection.clone());
            if nbd_listener == Some(connection.listener())
                || text::converse(&mut conversation, &client, self.parser, true)? == TextEnding::Nbd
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
        text::converse(&mut conversation, &self.disk.client(peer, Permission::Write), self.parser, false)
            .map(drop)
    }

    fn serve_nbd(
        &self,
        mut input: impl Read + Send,
        connection: &Connection,
        client: &DiskClient,
    ) -> io::Result<()> {
        let stream = connection.stream();
        stream.socket().set_read_timeout(Some(self.stall_timeout))?;
        let Some(terms) = handshake::negotiate(&mut input, &mut stream.clone(), client)? else {
            return Ok(());
        };
        let exemption = self.exemptions.take();
        if client.lock_kind().is_some() {
            stream.socket().set_tcp_user_timeout(Some(LOCK_OWNER_TIMEOUT))?;
        }
        let is_exempt = client.lock_kind() == Some(LockKind::Exclusive) || exemption.is_some();
        if is_exempt {
            connection.exempt_from_eviction();
        }
        let piece_bytes = if is_exempt { LARGE_PIECE_BYTES } else { SMALL_PIECE_BYTES };
        transmission::serve(input, stream.clone(), client, &terms, &self.helpers, piece_bytes, stream)
    }

    /// Serves NBD to a client whose every byte is given beforehand, in pieces of an awkward size.
    #[cfg(any(test, fuzzing))]
    pub(super) fn replay_nbd(&self, mut input: &[u8], output: &mut Vec<u8>) -> io::Result<()> {
        let client = self.disk.client("script", Permission::Write);
        let Some(terms) = handshake::negotiate(&mut input, output, &client)? else { return Ok(()) };
        // A socket whose peer has gone is always readable, so the server never waits for input.
        let socket = std::os::unix::net::UnixStream::pair()?.0.into();
        transmission::serve(input, output, &client, &terms, &self.helpers, 500, &socket)
    }
}
