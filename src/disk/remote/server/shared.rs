//! The disk that clients share, and what each of them may do with it.
//!
//! - Every read, write and discard has `locks` read-locked while it is at the drive. So a lock is granted, or moved,
//!   only when no such request is in flight.
//! - A lock is released when its owner's [`DiskClient`] is dropped.
//! - An owner that reconnects reclaims the lock by its token. The old connection is then fenced for good, so a
//!   write that is still on its way there cannot land after the writes of the new one.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock, RwLockReadGuard};

use super::locks::{Lock, Locks};
use super::{Permission, Warden};
use crate::disk::remote::nbd::{LockKind, LockToken, WHOLE_DISK, info::LOCKED};
use crate::disk::{Disk, Geometry, Image, Operation, Sector, Tag};

pub struct SharedDisk {
    disk: Arc<dyn Disk>,
    writable: bool,
    pub warden: Option<Arc<dyn Warden>>,
    locks: RwLock<Locks>,
    clients: AtomicU64,
    /// Held to change part of a sector, so that two such changes do not undo each other.
    patching: Mutex<()>,
}

impl SharedDisk {
    pub fn new(disk: Arc<dyn Disk>, writable: bool) -> Self {
        let (locks, clients, patching) = Default::default();
        Self { disk, writable, warden: None, locks, clients, patching }
    }

    pub fn client<'a>(&'a self, peer: &'a str, permission: Permission) -> DiskClient<'a> {
        let number = self.clients.fetch_add(1, Relaxed);
        DiskClient { shared: self, number, has_owned: false.into(), permission, peer }
    }

    /// Changes the locks, and tells the warden if that leaves the disk without its sole writer.
    fn change_locks(&self, locks: &mut Locks, change: impl FnOnce(&mut Locks)) {
        let had_writer = locks.has_sole_writer();
        change(locks);
        if let Some(warden) = self.warden.as_ref().filter(|_| had_writer && !locks.has_sole_writer()) {
            warden.end_writing();
        }
    }
}

/// One connection's way to the disk. It counts in bytes, as NBD does. Callers check the bounds.
pub struct DiskClient<'a> {
    shared: &'a SharedDisk,
    number: u64,
    /// A client that has owned a lock, and no longer does, is fenced.
    has_owned: AtomicBool,
    permission: Permission,
    pub peer: &'a str,
}

impl<'a> DiskClient<'a> {
    pub fn geometry(&self) -> Geometry {
        self.shared.disk.geometry()
    }

    pub fn is_writable(&self) -> bool {
        self.shared.writable && self.permission == Permission::Write
    }

    pub fn sparse_image(&self) -> Option<&Image> {
        self.shared.warden.as_ref()?.sparse_image()
    }

    pub fn check_readable(&self, bytes: &Range<u64>) -> io::Result<()> {
        self.admit(bytes, LockKind::Shared).map(drop)
    }

    pub fn would_wait(&self, operation: Operation) -> bool {
        self.shared.disk.hints().would_wait(operation)
    }

    /// Fails unless the client's user may do what `needed` allows.
    pub fn check_permission(&self, needed: Permission) -> io::Result<()> {
        if self.permission >= needed {
            return Ok(());
        }
        let verb = if self.permission == Permission::Read { "write" } else { "open" };
        let why = format!("this user may not {verb} the image; `disk serve --allow-other` serves every user");
        Err(io::Error::new(ErrorKind::PermissionDenied, why))
    }

    pub fn lock_kind(&self) -> Option<LockKind> {
        self.shared.locks.read().of(self.number).map(|lock| lock.kind)
    }

    /// Takes a lock on `bytes`, or changes the one that this client has.
    pub fn lock(&self, kind: LockKind, bytes: Range<u64>) -> io::Result<LockToken> {
        // Check under the read lock first: waiting for the write lock would stall the owner's requests.
        drop(self.admit(&bytes, kind)?);
        let mut locks = self.shared.locks.write();
        self.check(&locks, &bytes, kind)?;
        if let Some(warden) = &self.shared.warden
            && (kind, &bytes) == (LockKind::Exclusive, &WHOLE_DISK)
            && self.is_writable()
        {
            warden.begin_writing().map_err(|error| match error.kind() {
                ErrorKind::ResourceBusy => {
                    io::Error::new(error.kind(), format!("{LOCKED}: its image is {error}"))
                }
                _ => error,
            })?;
        }
        let token =
            locks.of(self.number).map_or_else(|| uuid::Uuid::new_v4().into_bytes(), |lock| lock.token);
        let lock = Lock { client: self.number, peer: self.peer.into(), token, kind, bytes };
        self.shared.change_locks(&mut locks, |locks| locks.insert(lock));
        self.has_owned.store(true, Relaxed);
        Ok(token)
    }

    /// Makes this client's lock exclusive, or shared.
    pub fn convert_lock(&self, kind: LockKind) -> io::Result<()> {
        let bytes = self.shared.locks.read().of(self.number).map(|lock| lock.bytes.clone());
        self.lock(kind, bytes.unwrap_or(WHOLE_DISK)).map(drop)
    }

    /// Takes over the lock that has `token`, if there still is one.
    pub fn reclaim(&self, token: &[u8]) {
        // As in `lock`, check first, so that a client without the token cannot stall the owner.
        if self.shared.locks.read().with_token(token).is_none() {
            return;
        }
        // The write lock waits for the old connection's requests that are at the drive.
        self.shared.change_locks(&mut self.shared.locks.write(), |locks| {
            let owner = locks.with_token(token).map(|lock| lock.client);
            if let Some(old) = owner.and_then(|owner| locks.remove(owner)) {
                log::info!("{}: lock reclaimed from {}", self.peer, old.peer);
                locks.insert(Lock { client: self.number, peer: self.peer.into(), ..old });
                self.has_owned.store(true, Relaxed);
            }
        });
    }

    /// Fails if this client may not read `bytes` (`Shared`) or write them. No lock can move while the guard lives.
    fn admit(&self, bytes: &Range<u64>, kind: LockKind) -> io::Result<RwLockReadGuard<'a, Locks>> {
        self.check_permission(if kind == LockKind::Shared { Permission::Read } else { Permission::Write })?;
        let locks = self.shared.locks.read();
        self.check(&locks, bytes, kind)?;
        Ok(locks)
    }

    fn check(&self, locks: &Locks, bytes: &Range<u64>, kind: LockKind) -> io::Result<()> {
        if self.has_owned.load(Relaxed) && locks.of(self.number).is_none() {
            return Err(io::Error::new(
                ErrorKind::ConnectionAborted,
                "a newer connection has reclaimed the lock",
            ));
        }
        locks.check(self.number, bytes, kind)
    }

    /// The whole sectors around some bytes: the first, the bytes to skip in it, and their length.
    fn surround(&self, offset: u64, length_bytes: usize) -> (Sector, usize, usize) {
        let sector_bytes = self.geometry().sector_bytes();
        let skipped_bytes = (offset % sector_bytes as u64) as usize;
        let whole_bytes = (skipped_bytes + length_bytes).next_multiple_of(sector_bytes);
        (Sector(offset / sector_bytes as u64), skipped_bytes, whole_bytes)
    }

    /// The bytes, read into `buffer`.
    pub fn read<'b>(
        &self,
        offset: u64,
        length_bytes: usize,
        buffer: &'b mut Vec<u8>,
    ) -> io::Result<&'b [u8]> {
        let _admitted = self.admit(&(offset..offset + length_bytes as u64), LockKind::Shared)?;
        let (first, skipped_bytes, whole_bytes) = self.surround(offset, length_bytes);
        let sectors = ensure_length(buffer, whole_bytes);
        self.shared.disk.read(first, sectors, Tag::default())?;
        Ok(&sectors[skipped_bytes..][..length_bytes])
    }

    fn admit_change(&self, offset: u64, length_bytes: u64) -> io::Result<RwLockReadGuard<'a, Locks>> {
        let admitted = self.admit(&(offset..offset + length_bytes), LockKind::Exclusive)?;
        if !self.is_writable() {
            return Err(io::Error::new(ErrorKind::ReadOnlyFilesystem, "the disk is served read-only"));
        }
        Ok(admitted)
    }

    /// Discards the whole sectors among some bytes. It is only advice, so a disk that cannot is no failure.
    pub fn discard(&self, offset: u64, length_bytes: u64) -> io::Result<()> {
        let _admitted = self.admit_change(offset, length_bytes)?;
        let sector_bytes = self.geometry().sector_bytes() as u64;
        let first = offset.div_ceil(sector_bytes);
        let sectors = ((offset + length_bytes) / sector_bytes).saturating_sub(first);
        match self.shared.disk.discard(Sector(first), (sectors * sector_bytes) as usize) {
            Err(error) if error.kind() == ErrorKind::Unsupported => Ok(()),
            outcome => outcome,
        }
    }

    pub fn write(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _admitted = self.admit_change(offset, bytes.len() as u64)?;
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
        if self.lock_kind().is_some() {
            self.shared.change_locks(&mut self.shared.locks.write(), |locks| {
                // Another connection may have reclaimed it meanwhile.
                if locks.remove(self.number).is_some() {
                    log::info!("{}: lock released", self.peer);
                }
            });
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
