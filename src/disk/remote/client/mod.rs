//! A served disk as a [`Disk`]: `tcp://` and `nbd://`.
//!
//! [`RemoteDisk`] hands each request to the [`reconnector`], which runs it on the current [`link`] and, if that
//! is lost, again on the next. The [`backlog`] keeps a copy of each write until a flush has covered it.
//!
//! - A flush succeeds only if every earlier write is durable, even if the server restarted in between. The
//!   exception is a write of file data that the server refused, which `confirm` reports.
//! - Bytes whose last write was refused cannot be read, so old contents never pass for new ones.
//! - No write is sent that a write from a lost connection could undo.
//! - After a reconnect nothing is written until the superblock shows that the disk is as this client left it.

mod address;
pub(super) mod link;
mod refused;
pub(super) mod course;
pub(super) mod handshake;
pub(super) mod pipeline;
mod contact;
mod late;
mod backlog;
mod reconnector;

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::disk::remote::nbd::LockKind;
use crate::disk::{Content, Disk, Geometry, Hints, Sector, Tag};
pub use address::Address;
pub use contact::{Contact, Route};
use handshake::Offer;
use link::{Link, LinkError, Reported};
use reconnector::Reconnector;

/// How long a request waits, by default, for a server that has gone or fallen silent.
pub const RECONNECT_FOR: Duration = Duration::from_secs(30);

/// Whoever uses a disk changes this much of its start, so those bytes show whether anybody else has.
pub const LABEL_BYTES: usize = 256;

/// Where a disk's user leaves word that it is there. Nothing is lost if an old write lands on these bytes.
pub const NOTICE_BYTES: Range<u64> = 512..768;

/// Reads from a disk's first bytes what tells it from every other disk, and stays the same while it is used.
pub type Identify = fn(&[u8]) -> Option<uuid::Uuid>;

/// A disk on a server. If the server supports locks, the disk stays locked until this is dropped.
pub struct RemoteDisk {
    geometry: Geometry,
    /// Where in the export the disk starts.
    origin: u64,
    reconnector: Arc<Reconnector>,
    /// The bytes read on connecting. The first request is usually for the superblock, and saves a round trip
    /// by taking them.
    start: Mutex<Option<Vec<u8>>>,
}

impl RemoteDisk {
    /// Turns a first connection, through which nothing unflushed was written, into a disk that outlives it.
    pub fn new(contact: Contact, geometry: Geometry, writable: bool, identify: Identify) -> io::Result<Self> {
        let needs = Requirements { sector_bytes: geometry.sector_bytes(), writable };
        needs.check(contact.offer)?;
        let (origin, start) = (contact.route.bytes.start, Mutex::new(Some(contact.start.clone())));
        Ok(Self { geometry, origin, reconnector: Reconnector::start(contact, needs, identify)?, start })
    }

    /// Asks of the server, from now on, what a disk that was opened so does. That includes its kind of lock.
    pub fn set_writable(&self, writable: bool) -> io::Result<()> {
        self.reconnector.set_writable(writable)
    }

    /// The same disk, for requests that nobody waits for. They fail while the server is away, and never abandon it.
    pub fn impatient(self: &Arc<Self>) -> Arc<dyn Disk> {
        *self.start.lock() = None;
        Arc::new(Impatient(self.clone()))
    }

    /// Stores bytes that may lie past the last cylinder. A flush reports the outcome.
    pub fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.reconnector.run(|link| self.send(link, self.origin + offset, bytes, Tag::default()))
    }

    /// The bytes of the export that a request covers.
    fn place(&self, first: Sector, length_bytes: usize) -> io::Result<Range<u64>> {
        let bytes = self.geometry.byte_range(first, length_bytes)?;
        Ok(self.origin + bytes.start..self.origin + bytes.end)
    }

    fn send(&self, link: &dyn Link, offset: u64, bytes: &[u8], tag: Tag) -> Result<(), LinkError> {
        *self.start.lock() = None;
        let report = if tag.content == Content::Data { Reported::AtConfirm } else { Reported::AtFlush };
        self.reconnector.backlog.lock().write(link, offset, bytes, report)
    }

    fn flush_on(&self, link: &dyn Link) -> Result<(), LinkError> {
        let flush = self.reconnector.backlog.lock().begin_flush(link)?;
        // The backlog is unlocked during the wait, so later writes can fill the next batch.
        link.finish_flush(flush.ticket)?;
        self.reconnector.backlog.lock().retire(flush);
        Ok(())
    }
}

struct Impatient(Arc<RemoteDisk>);

impl Disk for Impatient {
    fn geometry(&self) -> Geometry {
        self.0.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let offset = self.0.place(first, buffer.len())?.start;
        self.0.reconnector.run_once(|link| link.read(offset, buffer))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let place = self.0.place(first, bytes.len())?;
        self.0
            .reconnector
            .run_once(|link| self.0.send(link, place.start, bytes, tag).and_then(|()| link.confirm(&place)))
    }

    fn flush(&self) -> io::Result<()> {
        self.0.reconnector.run_once(|link| self.0.flush_on(link))
    }

    fn hints(&self) -> Hints {
        Hints::SLOW
    }
}

/// What a server has to offer, on the first connection and on every later one.
#[derive(Clone, Copy)]
struct Requirements {
    sector_bytes: usize,
    writable: bool,
}

impl Requirements {
    fn lock(self) -> LockKind {
        if self.writable { LockKind::Exclusive } else { LockKind::Shared }
    }

    fn check(self, offer: Offer) -> Result<(), LinkError> {
        let alignment_bytes = offer.alignment_bytes;
        if self.writable && !offer.writable {
            let why = "the server offers the disk read-only; use -o ro".into();
            return Err(LinkError::Refused(ErrorKind::ReadOnlyFilesystem, why));
        }
        if self.sector_bytes < alignment_bytes as usize {
            let why = format!(
                "the server takes no less than {alignment_bytes} bytes at a time; format with such a --sector-size"
            );
            return Err(LinkError::Refused(ErrorKind::InvalidInput, why));
        }
        Ok(())
    }
}

impl Disk for RemoteDisk {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let bytes = self.geometry.byte_range(first, buffer.len())?;
        if let Some(start) = self.start.lock().take()
            && let Some(known) = start.get(bytes.start as usize..bytes.end as usize)
        {
            buffer.copy_from_slice(known);
            return Ok(());
        }
        self.reconnector.run(|link| link.read(self.origin + bytes.start, buffer))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let offset = self.place(first, bytes.len())?.start;
        self.reconnector.run(|link| self.send(link, offset, bytes, tag))
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        let bytes = self.place(first, length_bytes)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.reconnector.run(|link| {
            // Wait without the backlog's lock, so that writers go on. A resend may happen before the lock is
            // taken, so the backlog asks the link once more.
            link.confirm(&bytes)?;
            self.reconnector.backlog.lock().confirm(link, &bytes)
        })
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        let bytes = self.place(first, length_bytes)?;
        if !self.reconnector.offer.can_trim {
            return Err(ErrorKind::Unsupported.into());
        }
        *self.start.lock() = None;
        // The backlog keeps no copy: to lose a discard, or to resend an older write over it, costs only space.
        self.reconnector.run(|link| link.trim(bytes.clone()))
    }

    fn flush(&self) -> io::Result<()> {
        self.reconnector.run(|link| self.flush_on(link))
    }

    fn hints(&self) -> Hints {
        Hints::SLOW
    }
}

impl Drop for RemoteDisk {
    fn drop(&mut self) {
        self.reconnector.close();
    }
}
