//! The disk that clients share, and the exclusive lock with which one client shuts the others out.
//!
//! - Every read, write and discard has `owner` read-locked while it is at the drive. So the lock is granted, or moved,
//!   only when no such request is in flight.
//! - The lock is released when its owner's [`DiskClient`] is dropped.
//! - An owner that reconnects reclaims the lock by its token. The old connection is then fenced for good, so a
//!   write that is still on its way there cannot land after the writes of the new one.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use crate::disk::remote::nbd::{LockToken, info::LOCKED};
use crate::disk::{Disk, Geometry, Operation, Sector, Tag};

struct LockingClient {
    client: u64,
    peer: String,
    token: LockToken,
}

impl LockingClient {
    fn refusal(&self) -> io::Error {
        io::Error::new(ErrorKind::ResourceBusy, format!("{LOCKED}: {} holds it", self.peer))
    }
}

pub struct SharedDisk {
    disk: Arc<dyn Disk>,
    writable: bool,
    owner: RwLock<Option<LockingClient>>,
    clients: AtomicU64,
    /// Held to change part of a sector, so that two such changes do not undo each other.
    patching: Mutex<()>,
}

impl SharedDisk {
    pub fn new(disk: Arc<dyn Disk>, writable: bool) -> Self {
        Self { disk, writable, owner: RwLock::new(None), clients: 0.into(), patching: Mutex::new(()) }
    }

    pub fn client<'a>(&'a self, peer: &'a str) -> DiskClient<'a> {
        DiskClient { shared: self, number: self.clients.fetch_add(1, Relaxed), has_owned: false.into(), peer }
    }
}

/// One connection's way to the disk. It counts in bytes, as NBD does. Callers check the bounds.
pub struct DiskClient<'a> {
    shared: &'a SharedDisk,
    number: u64,
    /// A client that has owned the lock, and no longer does, is fenced.
    has_owned: AtomicBool,
    pub peer: &'a str,
}

impl<'a> DiskClient<'a> {
    pub fn geometry(&self) -> Geometry {
        self.shared.disk.geometry()
    }

    pub fn is_writable(&self) -> bool {
        self.shared.writable
    }

    pub fn would_wait(&self, operation: Operation) -> bool {
        self.shared.disk.hints().would_wait(operation)
    }

    pub fn is_lock_owner(&self) -> bool {
        self.shared.owner.read().as_ref().is_some_and(|owner| owner.client == self.number)
    }

    /// Refuses other clients' reads and writes from now on.
    pub fn lock(&self) -> io::Result<LockToken> {
        // Check under the read lock first: waiting for the write lock would stall the owner's requests.
        drop(self.admit()?);
        let mut owner = self.shared.owner.write();
        let owner = owner.get_or_insert_with(|| self.become_owner(uuid::Uuid::new_v4().into_bytes()));
        if owner.client == self.number { Ok(owner.token) } else { Err(owner.refusal()) }
    }

    /// Takes over the lock that has `token`, if there still is one.
    pub fn reclaim(&self, token: &[u8]) {
        let has_token = |owner: &LockingClient| owner.token == token;
        // As in `lock`, check first, so that a client without the token cannot stall the owner.
        if !self.shared.owner.read().as_ref().is_some_and(has_token) {
            return;
        }
        // The write lock waits for the old connection's requests that are at the drive.
        if let Some(owner) = self.shared.owner.write().as_mut().filter(|owner| has_token(owner)) {
            log::info!("{}: lock reclaimed from {}", self.peer, owner.peer);
            *owner = self.become_owner(owner.token);
        }
    }

    fn become_owner(&self, token: LockToken) -> LockingClient {
        self.has_owned.store(true, Relaxed);
        LockingClient { client: self.number, peer: self.peer.into(), token }
    }

    /// Fails if this client is locked out or fenced. The lock cannot move while the guard lives.
    fn admit(&self) -> io::Result<RwLockReadGuard<'a, Option<LockingClient>>> {
        let guard = self.shared.owner.read();
        match &*guard {
            Some(owner) if owner.client == self.number => Ok(guard),
            _ if self.has_owned.load(Relaxed) => {
                Err(io::Error::new(ErrorKind::ConnectionAborted, "a newer connection has reclaimed the lock"))
            }
            Some(owner) => Err(owner.refusal()),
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
        let owner = self.admit()?;
        let (first, skipped_bytes, whole_bytes) = self.surround(offset, length_bytes);
        // Lent bytes could change while they are sent, so only the lock's owner, the one writer, gets them.
        let lent = owner.is_some().then(|| self.shared.disk.lend(first, whole_bytes, Tag::default()));
        let sectors = match lent.flatten() {
            Some(lent) => lent?,
            None => {
                let sectors = ensure_length(buffer, whole_bytes);
                self.shared.disk.read(first, sectors, Tag::default())?;
                sectors
            }
        };
        Ok(&sectors[skipped_bytes..][..length_bytes])
    }

    fn admit_change(&self) -> io::Result<RwLockReadGuard<'a, Option<LockingClient>>> {
        let admitted = self.admit()?;
        if !self.is_writable() {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the disk is served read-only"));
        }
        Ok(admitted)
    }

    /// Discards the whole sectors among some bytes. It is only advice, so a disk that cannot is no failure.
    pub fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        let _admitted = self.admit_change()?;
        let sector_bytes = self.geometry().sector_bytes() as u64;
        let first = offset.div_ceil(sector_bytes);
        let sectors = ((offset + length_bytes) / sector_bytes).saturating_sub(first);
        match self.shared.disk.discard(Sector(first), (sectors * sector_bytes) as usize) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            outcome => outcome,
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _admitted = self.admit_change()?;
        let disk = &self.shared.disk;
        let (first, skipped_bytes, whole_bytes) = self.surround(offset, bytes.len());
        if whole_bytes == bytes.len() {
            return disk.write(first, bytes, Tag::default());
        }
        // NBD allows a write of part of a sector, which takes a read-modify-write.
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

impl Drop for DiskClient<'_> {
    fn drop(&mut self) {
        // Another connection may reclaim the lock after `is_lock_owner`, so check again under the write lock.
        if self.is_lock_owner() && self.shared.owner.write().take_if(|it| it.client == self.number).is_some()
        {
            log::info!("{}: lock released", self.peer);
        }
    }
}

/// The start of a buffer that is kept between requests, replaced if it is too small.
pub fn ensure_length(buffer: &mut Vec<u8>, length_bytes: usize) -> &mut [u8] {
    if buffer.len() < length_bytes {
        // Fresh zeros take no memory until they are overwritten.
        *buffer = vec![0; length_bytes];
    }
    &mut buffer[..length_bytes]
}

/// A counting semaphore that never waits: a limit that all connections share.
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
