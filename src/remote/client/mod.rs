//! A served disk as a [`Disk`]: `tcp://` and `nbd://`.
//!
//! [`RemoteDisk`] hands each request to the [`keeper`], which runs it on the present [`link`] and,
//! if that is lost, on the next. Writes pass through the [`backlog`] on their way.

mod address;
pub(super) mod link;
mod unwritten;
pub(super) mod course;
pub(super) mod handshake;
pub(super) mod pipeline;
mod contact;
mod backlog;
mod keeper;

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::disk::{Content, Disk, Geometry, Hints, Sector, Tag};
pub use address::Address;
pub use contact::{Contact, Route};
use handshake::Offer;
use keeper::Keeper;
use link::{Failure, Report};

/// How long a request waits, by default, for a server that has gone or fallen silent.
pub const RECONNECT_FOR: Duration = Duration::from_secs(30);

/// A disk on a server. It holds the disk, where the server has holds, until it is dropped.
pub struct RemoteDisk {
    geometry: Geometry,
    keeper: Arc<Keeper>,
    /// The disk's first bytes, until the first request. That is usually for them, and saves a turn.
    start: Mutex<Option<Vec<u8>>>,
}

impl RemoteDisk {
    /// Turns a first connection, through which nothing was written, into a disk that outlives it.
    pub fn new(contact: Contact, geometry: Geometry, writable: bool) -> io::Result<Self> {
        let needs = Needs { sector_bytes: geometry.sector_bytes(), writable };
        needs.check(contact.offer)?;
        let start = Mutex::new(Some(contact.start.clone()));
        Ok(Self { geometry, keeper: Keeper::start(contact, needs)?, start })
    }
}

/// What a server has to offer, on the first connection and on every later one.
#[derive(Clone, Copy)]
struct Needs {
    sector_bytes: usize,
    writable: bool,
}

impl Needs {
    fn check(self, offer: Offer) -> Result<(), Failure> {
        let alignment_bytes = offer.alignment_bytes;
        let why = if self.writable && !offer.writable {
            "the server offers the disk read-only; use -o ro".into()
        } else if self.sector_bytes < alignment_bytes as usize {
            format!(
                "the server takes no less than {alignment_bytes} bytes at a time; format with such a --sector-size"
            )
        } else {
            return Ok(());
        };
        Err(Failure::Refused(ErrorKind::InvalidInput, why))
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
        self.keeper.run(|link| link.read(bytes.start, buffer))
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let offset = self.geometry.byte_range(first, bytes.len())?.start;
        *self.start.lock() = None;
        let report = if tag.content == Content::Data { Report::AtConfirm } else { Report::AtFlush };
        self.keeper.run(|link| self.keeper.backlog.lock().write(link, offset, bytes, report))
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        let bytes = self.geometry.byte_range(first, length_bytes)?;
        if bytes.is_empty() {
            return Ok(());
        }
        self.keeper.run(|link| {
            // The wait holds up no writer. The backlog asks again, since a resend may come in between.
            link.confirm(&bytes)?;
            self.keeper.backlog.lock().confirm(link, &bytes)
        })
    }

    fn flush(&self) -> io::Result<()> {
        self.keeper.run(|link| {
            let seal = self.keeper.backlog.lock().seal(link)?;
            link.finish_flush(seal.ticket)?;
            self.keeper.backlog.lock().retire(seal);
            Ok(())
        })
    }

    fn hints(&self) -> Hints {
        Hints::SLOW
    }
}

impl Drop for RemoteDisk {
    fn drop(&mut self) {
        self.keeper.close();
    }
}
