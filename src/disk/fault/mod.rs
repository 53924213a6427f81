//! A disk that goes wrong on demand. Until a fault is armed, a request pays for one load of a flag.
//!
//! Arming, listing and clearing never wait for a request that is slow or stalled.

mod armed;
mod spec;
mod write_cache;
#[cfg(test)]
mod tests;

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, RwLock};

use super::{Disk, Geometry, Hints, Logging, Operation, Sector, Tag};
use armed::{Armed, FaultEffect, Request};
pub use spec::{Fault, FaultKind, FaultStatus, Place, When};
use write_cache::WriteCache;

const MAX_FAULTS: usize = 256;

thread_local! {
    /// When a stall lets this thread's reads go.
    static READS_GO_AT: Cell<Option<Instant>> = const { Cell::new(None) };
}

#[derive(Default)]
struct FaultTable {
    faults: Vec<Armed>,
    times_cleared: u64,
}

/// A disk, and the faults that are armed on it.
pub struct Faults {
    disk: Arc<dyn Disk>,
    table: Mutex<FaultTable>,
    any_armed: AtomicBool,
    cleared: Condvar,
    write_cache: RwLock<WriteCache>,
    /// Changes only under the write lock of `write_cache`.
    any_cached: AtomicBool,
}

impl Faults {
    /// `disk`, with no fault armed.
    pub fn new(disk: Arc<dyn Disk>) -> Self {
        let (table, any_armed, cleared, write_cache, any_cached) = Default::default();
        Self { disk, table, any_armed, cleared, write_cache, any_cached }
    }

    /// Arms a fault, if it makes sense on this disk.
    pub fn add(&self, fault: Fault) -> io::Result<()> {
        fault.validate(self.disk.geometry())?;
        let mut table = self.table.lock();
        if table.faults.len() == MAX_FAULTS {
            return Err(io::Error::other(format!("{MAX_FAULTS} faults are armed already; clear them first")));
        }
        table.faults.push(Armed::new(fault));
        self.any_armed.store(true, SeqCst);
        Ok(())
    }

    /// Tells the faults on `pattern` that a file with these sectors matches it, or with `None` that it does not.
    pub fn aim(&self, pattern: &str, inode: u64, sectors: Option<&[Range<u64>]>) {
        for armed in &mut self.table.lock().faults {
            if matches!(&armed.status.fault.place, Place::Pattern(own) if own == pattern) {
                armed.aim(inode, sectors);
            }
        }
    }

    /// The armed faults, oldest first.
    pub fn list(&self) -> Vec<FaultStatus> {
        self.table.lock().faults.iter().map(|armed| armed.status.clone()).collect()
    }

    /// Disarms every fault, and lets slow and stalled requests go on. What a flush lied about
    /// becomes durable at the next flush.
    pub fn clear(&self) {
        self.retain(|_| false);
    }

    /// As [`Faults::clear`], but the faults that `keep` chooses stay armed.
    pub fn retain(&self, keep: impl Fn(&Fault) -> bool) {
        let mut table = self.table.lock();
        table.faults.retain(|armed| keep(&armed.status.fault));
        table.times_cleared += 1;
        self.any_armed.store(!table.faults.is_empty(), SeqCst);
        self.cleared.notify_all();
    }

    /// Runs `work`, whose reads a stall holds up only until `limit` has passed. Its writes wait like any others.
    pub fn reading_past_stalls<T>(limit: Duration, work: impl FnOnce() -> T) -> T {
        READS_GO_AT.set(Some(Instant::now() + limit));
        let outcome = work();
        READS_GO_AT.set(None);
        outcome
    }

    fn sectors(&self, first: Sector, length_bytes: usize) -> Range<u64> {
        first.0..first.0.saturating_add((length_bytes / self.geometry().sector_bytes()) as u64)
    }

    /// Delays or fails a request for consecutive sectors, and returns the rest of the faults' effect.
    fn admit(
        &self,
        operation: Operation,
        first: Sector,
        length_bytes: usize,
        tag: Tag,
    ) -> io::Result<FaultEffect> {
        if !self.any_armed.load(SeqCst) {
            return Ok(FaultEffect::default());
        }
        self.geometry().byte_range(first, length_bytes)?;
        let sectors = &[self.sectors(first, length_bytes)];
        self.judge(&Request { operation, sectors, tag, is_logged: false })
    }

    fn judge(&self, request: &Request) -> io::Result<FaultEffect> {
        let mut effect = FaultEffect::default();
        let mut table = self.table.lock();
        table.faults.iter_mut().for_each(|armed| armed.judge(request, &mut effect));
        let times_cleared = table.times_cleared;
        let is_uncleared = |table: &mut FaultTable| table.times_cleared == times_cleared;
        // Waiting on the condition variable releases the table, so `clear` can end the wait.
        if effect.stalls {
            match READS_GO_AT.get().filter(|_| request.operation == Operation::Read) {
                Some(deadline) => drop(self.cleared.wait_while_until(&mut table, is_uncleared, deadline)),
                None => self.cleared.wait_while(&mut table, is_uncleared),
            }
        } else if !effect.delay.is_zero() {
            self.cleared.wait_while_for(&mut table, is_uncleared, effect.delay);
        }
        if effect.fails { Err(io::Error::other("injected fault")) } else { Ok(effect) }
    }

    /// Inverts the first byte of each sector that the effect names.
    fn corrupt(&self, first: Sector, bytes: &mut [u8], effect: &FaultEffect) {
        for (sector, bytes) in (first.0..).zip(bytes.chunks_mut(self.geometry().sector_bytes())) {
            if effect.corrupts.contains(&sector) {
                bytes[0] = !bytes[0];
            }
        }
    }

    fn update_write_cache(&self, change: impl FnOnce(&mut WriteCache) -> io::Result<()>) -> io::Result<()> {
        let mut write_cache = self.write_cache.write();
        let result = change(&mut write_cache);
        self.any_cached.store(!write_cache.is_empty(), SeqCst);
        result
    }

    fn store(&self, first: Sector, bytes: &[u8], tag: Tag, stays_volatile: bool) -> io::Result<()> {
        if stays_volatile {
            return self.update_write_cache(|write_cache| write_cache.store(&*self.disk, first, bytes));
        }
        if !self.any_cached.load(SeqCst) {
            return self.disk.write(first, bytes, tag);
        }
        // An older copy in the write cache must not hide this write, or overwrite it at the next flush.
        self.update_write_cache(|write_cache| {
            self.disk.write(first, bytes, tag)?;
            write_cache.forget(self.sectors(first, bytes.len()));
            Ok(())
        })
    }

    /// Whether every request passes through unchanged.
    pub fn is_transparent(&self) -> bool {
        !self.any_armed.load(SeqCst) && !self.any_cached.load(SeqCst)
    }
}

impl Disk for Faults {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        let effect = self.admit(Operation::Read, first, buffer.len(), tag)?;
        // Locked before the read, or a flush could move sectors to the disk between the read and the overlay.
        let write_cache = self.any_cached.load(SeqCst).then(|| self.write_cache.read());
        self.disk.read(first, buffer, tag)?;
        if let Some(write_cache) = write_cache {
            write_cache.overlay(first, buffer, self.geometry().sector_bytes());
        }
        if !effect.corrupts.is_empty() {
            self.corrupt(first, buffer, &effect);
        }
        Ok(())
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        let effect = self.admit(Operation::Write, first, bytes.len(), tag)?;
        if effect.corrupts.is_empty() {
            return self.store(first, bytes, tag, effect.stays_volatile);
        }
        let mut corrupted = bytes.to_vec();
        self.corrupt(first, &mut corrupted, &effect);
        self.store(first, &corrupted, tag, effect.stays_volatile)
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.disk.confirm(first, length_bytes)
    }

    fn forges_writes(&self) -> bool {
        self.any_armed.load(SeqCst) && self.table.lock().faults.iter().any(Armed::forges_writes)
    }

    fn has_forged_read(&self, first: Sector, length_bytes: usize) -> bool {
        self.table.lock().faults.iter().any(|armed| armed.forged.overlaps(&self.sectors(first, length_bytes)))
    }

    fn before_logging(&self, blocks: &mut [(Sector, &mut [u8])], tag: Tag) -> io::Result<Logging> {
        if !self.any_armed.load(SeqCst) {
            return Ok(Logging::Proceed);
        }
        if self.table.lock().faults.iter().any(|armed| armed.will_lie_about(tag)) {
            return Ok(Logging::Declined);
        }
        let sectors: Vec<_> = blocks.iter().map(|(first, bytes)| self.sectors(*first, bytes.len())).collect();
        let effect =
            self.judge(&Request { operation: Operation::Write, sectors: &sectors, tag, is_logged: true })?;
        blocks.iter_mut().for_each(|(first, bytes)| self.corrupt(*first, bytes, &effect));
        Ok(Logging::Proceed)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        // It must not overtake the writes that a flush has lied about, and a disk may always ignore it.
        if self.any_cached.load(SeqCst) { Ok(()) } else { self.disk.discard(first, length_bytes) }
    }

    fn flush(&self) -> io::Result<()> {
        let lies = self.admit(Operation::Flush, Sector(0), 0, Tag::default())?.stays_volatile;
        if !lies && self.any_cached.load(SeqCst) {
            self.update_write_cache(|write_cache| write_cache.write_out(&*self.disk))?;
        }
        self.disk.flush()
    }

    fn hints(&self) -> Hints {
        let hints = self.disk.hints();
        if !self.any_armed.load(SeqCst) {
            return hints;
        }
        hints.waiting_if(self.table.lock().faults.iter().any(Armed::may_delay))
    }
}

/// A drive that is shut down in good order writes its cache out, however it lied before.
impl Drop for Faults {
    fn drop(&mut self) {
        let write_cache = self.write_cache.get_mut();
        if !write_cache.is_empty()
            && let Err(error) = write_cache.write_out(&*self.disk).and_then(|()| self.disk.flush())
        {
            log::warn!("the writes that a flush lied about are lost: {error}");
        }
    }
}
