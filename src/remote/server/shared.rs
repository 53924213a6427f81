//! The disk that clients share, and the hold with which one of them shuts the others out.
//!
//! A hold starts once the requests that others have under way are done, and ends with its [`Client`].
//! A holder that reconnects reclaims it by its token. The old connection is then fenced for good, so a
//! write that is still on its way there can never land after those of the new one.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::disk::{Disk, Geometry, Operation, Sector, Tag};
use crate::remote::nbd::{HoldToken, info::HELD};

struct Holder {
    client: u64,
    peer: String,
    token: HoldToken,
}

impl Holder {
    fn refusal(&self) -> io::Error {
        io::Error::new(ErrorKind::ResourceBusy, format!("{HELD}: {} holds it", self.peer))
    }
}

pub struct SharedDisk {
    disk: Arc<dyn Disk>,
    writable: bool,
    holder: RwLock<Option<Holder>>,
    clients: AtomicU64,
    /// Held to change part of a sector, so that two such changes do not undo each other.
    patching: Mutex<()>,
}

impl SharedDisk {
    pub fn new(disk: Arc<dyn Disk>, writable: bool) -> Self {
        Self {
            disk,
            writable,
            holder: RwLock::new(None),
            clients: AtomicU64::new(0),
            patching: Mutex::new(()),
        }
    }

    pub fn client<'a>(&'a self, peer: &'a str) -> Client<'a> {
        Client { shared: self, number: self.clients.fetch_add(1, Relaxed), has_held: false.into(), peer }
    }
}

/// One connection's way to the disk. It counts in bytes, as NBD does; callers keep them on the disk.
pub struct Client<'a> {
    shared: &'a SharedDisk,
    number: u64,
    /// A client that has held the disk, and no longer does, is fenced.
    has_held: AtomicBool,
    pub peer: &'a str,
}

impl<'a> Client<'a> {
    pub fn geometry(&self) -> Geometry {
        self.shared.disk.geometry()
    }

    pub fn is_writable(&self) -> bool {
        self.shared.writable
    }

    pub fn would_wait(&self, operation: Operation) -> bool {
        self.shared.disk.hints().would_wait(operation)
    }

    pub fn is_holder(&self) -> bool {
        self.shared.holder.read().as_ref().is_some_and(|holder| holder.client == self.number)
    }

    /// Refuses other clients' reads and writes from now on.
    pub fn hold(&self) -> io::Result<HoldToken> {
        // Asking first spares the present holder a wait behind the exclusive lock.
        drop(self.admit()?);
        let mut holder = self.shared.holder.write();
        let holder = holder.get_or_insert_with(|| self.become_holder(uuid::Uuid::new_v4().into_bytes()));
        if holder.client == self.number { Ok(holder.token) } else { Err(holder.refusal()) }
    }

    /// Takes over the hold that has `token`, if there still is one.
    pub fn reclaim(&self, token: &[u8]) {
        let has_token = |holder: &Holder| holder.token == token;
        // As in `hold`, a stranger never makes the holder wait.
        if !self.shared.holder.read().as_ref().is_some_and(has_token) {
            return;
        }
        // The exclusive lock waits for the old connection's requests that are at the drive.
        if let Some(holder) = self.shared.holder.write().as_mut().filter(|holder| has_token(holder)) {
            log::info!("{}: hold reclaimed from {}", self.peer, holder.peer);
            *holder = self.become_holder(holder.token);
        }
    }

    fn become_holder(&self, token: HoldToken) -> Holder {
        self.has_held.store(true, Relaxed);
        Holder { client: self.number, peer: self.peer.into(), token }
    }

    fn admit(&self) -> io::Result<RwLockReadGuard<'a, Option<Holder>>> {
        let guard = self.shared.holder.read();
        match &*guard {
            Some(holder) if holder.client == self.number => Ok(guard),
            _ if self.has_held.load(Relaxed) => {
                Err(io::Error::new(ErrorKind::ConnectionAborted, "a newer connection has reclaimed the hold"))
            }
            Some(holder) => Err(holder.refusal()),
            None => Ok(guard),
        }
    }

    /// The whole sectors around some bytes: the first, the bytes to skip in it, and their length.
    fn surround(&self, offset: u64, length_bytes: usize) -> (Sector, usize, usize) {
        let sector_bytes = self.geometry().sector_bytes();
        let skipped_bytes = (offset % sector_bytes as u64) as usize;
        let whole_bytes = (skipped_bytes + length_bytes).next_multiple_of(sector_bytes);
        (Sector(offset / sector_bytes as u64), skipped_bytes, whole_bytes)
    }

    /// The bytes, lent by the disk if it can, and otherwise read into `buffer`.
    pub fn read<'b>(
        &'b self,
        offset: u64,
        length_bytes: usize,
        buffer: &'b mut Vec<u8>,
    ) -> io::Result<&'b [u8]> {
        let holder = self.admit()?;
        let (first, skipped_bytes, whole_bytes) = self.surround(offset, length_bytes);
        // Lent bytes could change while they are sent, so only a holder, the one writer, gets them.
        let lent = holder.is_some().then(|| self.shared.disk.lend(first, whole_bytes, Tag::default()));
        let sectors = match lent.flatten() {
            Some(lent) => lent?,
            None => {
                let sectors = room(buffer, whole_bytes);
                self.shared.disk.read(first, sectors, Tag::default())?;
                sectors
            }
        };
        Ok(&sectors[skipped_bytes..][..length_bytes])
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _admitted = self.admit()?;
        if !self.is_writable() {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the disk is served read-only"));
        }
        let disk = &self.shared.disk;
        let (first, skipped_bytes, whole_bytes) = self.surround(offset, bytes.len());
        if whole_bytes == bytes.len() {
            return disk.write(first, bytes, Tag::default());
        }
        let _patching = self.shared.patching.lock();
        let mut sectors = vec![0; whole_bytes];
        disk.read(first, &mut sectors, Tag::default())?;
        sectors[skipped_bytes..][..bytes.len()].copy_from_slice(bytes);
        disk.write(first, &sectors, Tag::default())
    }

    pub fn flush(&self) -> io::Result<()> {
        self.shared.disk.flush()
    }
}

impl Drop for Client<'_> {
    fn drop(&mut self) {
        // The hold can be reclaimed between the two locks.
        if self.is_holder() && self.shared.holder.write().take_if(|it| it.client == self.number).is_some() {
            log::info!("{}: hold ended", self.peer);
        }
    }
}

/// The start of a buffer that is kept between requests, replaced if it is too small.
pub fn room(buffer: &mut Vec<u8>, length_bytes: usize) -> &mut [u8] {
    if buffer.len() < length_bytes {
        // Fresh zeros take no memory until they are overwritten.
        *buffer = vec![0; length_bytes];
    }
    &mut buffer[..length_bytes]
}

/// A number of things that all connections together may have.
pub struct Allowance(AtomicUsize);

/// One of an [`Allowance`], given back when dropped.
pub struct Permit<'a>(&'a Allowance);

impl Allowance {
    pub fn new(count: usize) -> Self {
        Self(AtomicUsize::new(count))
    }

    #[cfg(test)]
    pub fn left(&self) -> usize {
        self.0.load(Relaxed)
    }

    pub fn take(&self) -> Option<Permit<'_>> {
        self.0.fetch_update(Relaxed, Relaxed, |left| left.checked_sub(1)).ok().map(|_| Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Relaxed);
    }
}
