//! Telling our file server from a student's, without sending a request that the course lacks.
//!
//! A reply that ends in a NUL shows a server to be another. Otherwise only the [`FINGERPRINT`] tells, and a
//! script sends that only once something depends on the answer.

use std::io;
use std::time::Duration;

use super::channel::{ServerChannel, Transport};
use super::lines::ReplyLength;
use crate::course::file_server::protocol::{FINGERPRINT, FINGERPRINT_REPLY};
use crate::disk::remote::net::Stream;

/// Our server answers the fingerprint from memory, however busy its disk is.
const FINGERPRINT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum ServerKind {
    /// No reply has shown how the server ends its replies.
    Unheard,
    /// It ends them with no NUL, as ours does.
    Unknown,
    Ours,
    Other {
        adds_nul: bool,
    },
}

impl ServerKind {
    pub fn is_settled(self) -> bool {
        matches!(self, Self::Ours | Self::Other { .. })
    }

    /// What is known after `reply`, which must not hold a file's contents: those may end in a NUL of their own.
    pub fn after(self, request: &[u8], reply: &[u8]) -> Self {
        match self {
            Self::Ours => self,
            _ if reply.ends_with(b"\0") => Self::Other { adds_nul: true },
            Self::Other { .. } => self,
            _ if request != FINGERPRINT => Self::Unknown,
            _ if reply == FINGERPRINT_REPLY => Self::Ours,
            _ => Self::Other { adds_nul: false },
        }
    }

    /// Asks on a connection of its own. A server that takes one client at a time does not answer.
    pub fn ask(stream: Stream, transport: Transport) -> io::Result<Self> {
        let mut channel = ServerChannel::open(stream, transport)?;
        channel.send(FINGERPRINT)?;
        if !channel.wait_for_reply(FINGERPRINT_TIMEOUT)? {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Self::Unheard.after(FINGERPRINT, &channel.receive(ReplyLength::Line)?))
    }
}

/// Whether the peer is our file server. It tells a disk client that it has the wrong port.
pub fn is_file_server(stream: Stream) -> bool {
    ServerKind::ask(stream, Transport::Frames).is_ok_and(|kind| kind == ServerKind::Ours)
}
