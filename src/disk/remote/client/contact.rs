//! A first connection to a served disk, from the dial to the read of the disk's first bytes.
//!
//! It addresses the disk in bytes, because the geometry may have to be read from the superblock. It retries
//! nothing: the reconnector does that.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::course::{self, CourseLink};
use super::handshake::{self, Offer};
use super::link::{Link, LinkError};
use super::pipeline::Pipeline;
use super::{Address, LABEL_BYTES};
use crate::disk::Geometry;
use crate::disk::remote::nbd::{LockKind, LockToken, WHOLE_DISK};
use crate::disk::remote::net::Stream;
use crate::units::invalid;

/// How long a server gets to accept a connection, and for each step of its greeting.
const GREETING_TIMEOUT: Duration = Duration::from_secs(10);
const LEAST_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough for any sector, and for the marks of other file systems.
const START_BYTES: u64 = 4096;

/// How to reach a served disk.
#[derive(Clone, Debug)]
pub struct Route {
    pub address: Address,
    /// The lock to take, if the server supports locks.
    pub lock: Option<LockKind>,
    /// The part of the export that is the disk. It may reach past the export's end.
    pub bytes: Range<u64>,
    /// How long a request waits for a server that has gone or fallen silent.
    pub timeout: Duration,
}

/// A link, and what it leads to. Dropping it disconnects.
pub struct Contact {
    pub(super) route: Route,
    pub(super) link: Arc<dyn Link>,
    pub(super) offer: Offer,
    /// The disk's first bytes, as they were on connecting.
    pub(super) start: Vec<u8>,
}

impl Contact {
    /// Connects, in whichever protocol the server speaks. A disk that another client has locked is `ResourceBusy`.
    pub fn reach(route: &Route) -> io::Result<Self> {
        Self::reclaim(route, None)
    }

    /// Connects, and takes over the lock of an earlier connection, if that had it.
    pub(super) fn reclaim(route: &Route, earlier: Option<LockToken>) -> io::Result<Self> {
        let route = Route { timeout: route.timeout.max(LEAST_TIMEOUT), ..route.clone() };
        let stream = route.address.connect(GREETING_TIMEOUT)?;
        stream.set_timeout(Some(GREETING_TIMEOUT))?;
        let (link, offer) =
            greet(&stream, &route, earlier).map_err(|error| explain(error, &route.address))?;
        stream.socket().set_read_timeout(Some(route.timeout))?;
        let mut contact = Self { route, link, offer, start: Vec::new() };
        if !contact.route.bytes.start.is_multiple_of(offer.alignment_bytes.into()) {
            return Err(invalid(format!(
                "the server needs an offset that is a multiple of {}",
                offer.alignment_bytes
            )));
        }
        contact.start = contact.read_start()?;
        Ok(contact)
    }

    /// Bad sectors do not fail the connection, since fsck can do without them.
    fn read_start(&self) -> Result<Vec<u8>, LinkError> {
        let superblock_bytes = (LABEL_BYTES as u64).max(self.offer.alignment_bytes.into());
        for length_bytes in [START_BYTES, superblock_bytes] {
            let mut start = vec![0; length_bytes.min(self.total_bytes()) as usize];
            match self.link.read(self.route.bytes.start, &mut start) {
                Err(LinkError::Refused(ErrorKind::Other, _)) => {}
                outcome => return outcome.map(|()| start),
            }
        }
        Ok(Vec::new())
    }

    /// The size of the disk.
    pub fn total_bytes(&self) -> u64 {
        let Range { start, end } = self.route.bytes;
        let total_bytes = self.offer.total_bytes.min(end).saturating_sub(start);
        total_bytes - total_bytes % u64::from(self.offer.alignment_bytes)
    }

    /// A disk server has a geometry of its own. A stock NBD server has none, nor has a part of a disk.
    pub fn geometry(&self) -> Option<Geometry> {
        self.offer.geometry.filter(|_| self.route.bytes == WHOLE_DISK)
    }

    /// Whether the server has granted the lock.
    pub fn is_locked(&self) -> bool {
        self.offer.lock_token.is_some()
    }

    /// The disk's first bytes, up to 4096, as they were on connecting. Fewer or none, if some are unreadable.
    pub fn start(&self) -> &[u8] {
        &self.start
    }

    /// Fills `buffer` from any place on the disk.
    pub fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let alignment_bytes = self.offer.alignment_bytes as usize;
        let skipped_bytes = (offset % alignment_bytes as u64) as usize;
        let mut aligned = vec![0; (skipped_bytes + buffer.len()).next_multiple_of(alignment_bytes)];
        self.link.read(self.route.bytes.start + offset - skipped_bytes as u64, &mut aligned)?;
        buffer.copy_from_slice(&aligned[skipped_bytes..][..buffer.len()]);
        Ok(())
    }
}

impl Drop for Contact {
    fn drop(&mut self) {
        self.link.disconnect();
    }
}

fn greet(stream: &Stream, route: &Route, earlier: Option<LockToken>) -> io::Result<(Arc<dyn Link>, Offer)> {
    let export = route.address.export.as_deref();
    // Our own disk server switches to NBD on this request. A course server refuses it.
    if export.is_none() && course::ask(stream, b"NBD\0")? != b"Yes\0" {
        let (link, geometry) = CourseLink::open(stream.clone(), route.timeout)?;
        let alignment_bytes = geometry.sector_bytes() as u32;
        let offer =
            Offer { geometry: Some(geometry), alignment_bytes, ..Offer::new(geometry.total_bytes(), 0) };
        return Ok((Arc::new(link), offer));
    }
    let lock = route.lock.map(|kind| (kind, route.bytes.clone()));
    let offer = handshake::negotiate(&mut stream.clone(), export.unwrap_or(""), lock, earlier)?;
    Ok((Arc::new(Pipeline::new(stream.clone(), offer, route.timeout)?), offer))
}

/// Adds the likely cause to the failure of a greeting. A server of another protocol gives `ConnectionAborted`.
fn explain(error: io::Error, address: &Address) -> io::Error {
    let error = match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::WouldBlock => LinkError::from(error).into(),
        ErrorKind::ConnectionAborted | ErrorKind::InvalidData | ErrorKind::TimedOut => error,
        _ => return error,
    };
    let remedy = match address.export {
        None => "tcp:// needs a framed disk server, and an NBD server needs nbd://",
        Some(_) => "nbd:// needs an NBD server with a connection to spare, and a disk server needs tcp://",
    };
    io::Error::new(ErrorKind::ConnectionAborted, format!("{error}; {remedy}"))
}
