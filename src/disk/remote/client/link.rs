//! One connection to a server, whichever protocol it speaks. A link that is lost stays lost.
//!
//! A server may carry out old writes for as long as it keeps the connection open. So after a protocol error a
//! link waits for the server to close the connection, and reports `Silent` if that wait times out.

use std::io::{self, ErrorKind};
use std::ops::Range;

use rangemap::RangeSet;

use super::refused::RefusedWrites;
use crate::disk::remote::nbd::LockKind;
use crate::disk::remote::net::Stream;

/// Why a request did not succeed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum LinkError {
    /// The server answered with an error. The link still works.
    #[error("{1}")]
    Refused(ErrorKind, String),
    /// The connection ended, or the server broke the protocol. A new link may work.
    #[error("{0}")]
    Lost(String),
    /// The timeout passed without an answer.
    #[error("the server does not answer")]
    Silent,
    /// To go on would let a write from a lost link land on newer data.
    #[error(
        "the connection dropped with a write in flight, which this server could still carry out over newer data"
    )]
    Unfenced,
}

impl LinkError {
    pub fn ended() -> Self {
        Self::Lost("the server closed the connection".into())
    }
}

impl From<io::Error> for LinkError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            ErrorKind::WouldBlock => Self::Silent,
            ErrorKind::UnexpectedEof => Self::ended(),
            _ => Self::Lost(error.to_string()),
        }
    }
}

impl From<LinkError> for io::Error {
    fn from(failure: LinkError) -> Self {
        let kind = match failure {
            LinkError::Refused(kind, _) => kind,
            LinkError::Lost(_) | LinkError::Unfenced => ErrorKind::ConnectionAborted,
            LinkError::Silent => ErrorKind::TimedOut,
        };
        Self::new(kind, failure.to_string())
    }
}

/// Which call reports that the server refused a write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reported {
    /// In the write itself, or else in every later write and flush.
    AtFlush,
    /// Only in [`Link::confirm`] and in reads, and only for its own bytes.
    AtConfirm,
}

/// Names a flush that has been sent.
#[derive(Clone, Copy)]
pub struct Ticket(pub u64);

/// The bytes of the changes that were sent and never answered.
#[derive(Default)]
pub struct Unanswered {
    pub writes: RangeSet<u64>,
    pub trims: RangeSet<u64>,
}

/// Any number of threads may read at once. Writes, and the starts of flushes, come one at a time.
pub trait Link: Send + Sync {
    /// Sees every write that has returned.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<(), LinkError>;

    /// May return before the server has answered.
    fn write(&self, offset: u64, bytes: &[u8], report: Reported) -> Result<(), LinkError>;

    /// Waits for the answers to the writes of `bytes`, and fails if the last write to any of them was refused.
    fn confirm(&self, bytes: &Range<u64>) -> Result<(), LinkError>;

    /// Sends TRIM, and waits for the answer. A server without it is sent nothing.
    fn trim(&self, _bytes: Range<u64>) -> Result<(), LinkError> {
        Ok(())
    }

    /// Makes the link's lock exclusive, or shared. A server that has granted none is sent nothing.
    fn convert_lock(&self, _kind: LockKind) -> Result<(), LinkError> {
        Ok(())
    }

    /// Waits for the answers to all writes.
    fn settle(&self) -> Result<(), LinkError>;

    /// Asks that every write which has returned be made durable.
    fn begin_flush(&self) -> Result<Ticket, LinkError>;

    /// Waits until the flush of `ticket` has finished.
    fn finish_flush(&self, ticket: Ticket) -> Result<(), LinkError>;

    /// Disconnects cleanly, if the server is still there.
    fn disconnect(&self);

    /// Cuts the connection. From now on nothing succeeds, not even a flush with nothing left to do.
    fn cut(&self);

    fn unanswered(&self) -> Unanswered;

    /// The bytes whose last write was refused.
    fn refused(&self) -> &RefusedWrites;

    /// The connection, to watch for its end.
    fn stream(&self) -> &Stream;
}
