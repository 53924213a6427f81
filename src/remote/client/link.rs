//! One connection to a server, whichever protocol it speaks. A link that is lost stays lost.
//!
//! A link that gives up on a server which is still there first waits for that server to close the
//! connection, since until then it may carry out old writes. If it never does, the link is `Silent`.

use std::io::{self, ErrorKind};
use std::ops::Range;

use super::unwritten::Unwritten;
use crate::remote::net::Stream;

/// Why a request did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    /// The server answered with an error. The link still works.
    #[error("{1}")]
    Refused(ErrorKind, String),
    /// The connection ended, or the server talked nonsense. A new link may do better.
    #[error("{0}")]
    Lost(String),
    /// The server has let all the time that it was given pass in silence.
    #[error("the server does not answer")]
    Silent,
}

impl Failure {
    pub fn ended() -> Self {
        Self::Lost("the server closed the connection".into())
    }
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock => Self::Silent,
            ErrorKind::UnexpectedEof => Self::ended(),
            _ => Self::Lost(error.to_string()),
        }
    }
}

impl From<Failure> for io::Error {
    fn from(failure: Failure) -> Self {
        let kind = match failure {
            Failure::Refused(kind, _) => kind,
            Failure::Lost(_) => ErrorKind::ConnectionAborted,
            Failure::Silent => ErrorKind::TimedOut,
        };
        Self::new(kind, failure.to_string())
    }
}

/// Where it shows that the server refused a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Report {
    /// In the write itself, or else in every later write and flush.
    AtFlush,
    /// Only in [`Link::confirm`] and in reads, and only for its own bytes.
    AtConfirm,
}

/// Names a flush that has been sent.
#[derive(Clone, Copy)]
pub struct Ticket(pub u64);

/// Any number of threads may read at once. Writes, and the starts of flushes, come one at a time.
pub trait Link: Send + Sync {
    /// Sees every write that has returned.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), Failure>;

    /// May return before the server has answered.
    fn write(&self, offset: u64, bytes: &[u8], report: Report) -> Result<(), Failure>;

    /// Waits for the answers to the writes of `bytes`, and fails if the last to any of them was a refusal.
    fn confirm(&self, bytes: &Range<u64>) -> Result<(), Failure>;

    /// Waits for the answers to all writes.
    fn settle(&self) -> Result<(), Failure>;

    /// Asks that every write which has returned be made durable.
    fn begin_flush(&self) -> Result<Ticket, Failure>;

    /// Waits until that is so.
    fn finish_flush(&self, ticket: Ticket) -> Result<(), Failure>;

    /// Takes leave of the server, if it is still there.
    fn disconnect(&self);

    /// Cuts the connection. From now on nothing succeeds, not even a flush with nothing left to do.
    fn cut(&self);

    /// Whether a write was sent and never answered.
    fn has_unanswered_writes(&self) -> bool;

    /// The bytes whose last write was refused.
    fn unwritten(&self) -> &Unwritten;

    /// The connection, to watch for its end.
    fn stream(&self) -> &Stream;
}
