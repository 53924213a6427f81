//! A medium in custody: each request checks the tenure first, and none disturbs the claim or sees it.

use std::io;
use std::sync::Arc;

use zerocopy::IntoBytes;

use super::Custody;
use super::site::{claim_within, family_of};
use super::tenure::Role;
use crate::disk::remote::NOTICE_BYTES;
use crate::disk::{Disk, Geometry, Hints, Sector, Tag};

/// `T` is kept until the claim has been erased.
pub struct Guarded<T> {
    pub custody: Option<Custody>,
    pub disk: Arc<dyn Disk>,
    pub lock: T,
}

impl<T> Guarded<T> {
    fn check(&self) -> io::Result<()> {
        self.custody.as_ref().map_or(Ok(()), |custody| custody.tenure.check())
    }

    /// The custody and the offset, for a request that touches the superblock or the claim.
    fn in_head(&self, first: Sector) -> Option<(&Custody, u64)> {
        let offset = first.0.saturating_mul(self.disk.geometry().sector_bytes() as u64);
        self.custody.as_ref().zip((offset < NOTICE_BYTES.end).then_some(offset))
    }

    /// A claim belongs to one file system. It goes when that is erased, and comes when the next is made.
    fn write_head(
        &self,
        custody: &Custody,
        offset: u64,
        bytes: &[u8],
        write: impl Fn(&[u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut role = custody.tenure.role()?;
        match &*role {
            Role::Writer(claim, _) if offset > 0 || family_of(bytes) == Some(claim.holder.family.get()) => {
                let mut bytes = bytes.to_vec();
                if let Some(place) = claim_within(offset, bytes.len()) {
                    bytes[place].copy_from_slice(claim.as_bytes());
                }
                return write(&bytes);
            }
            Role::Writer(..) => custody.tenure.resign(&mut role, Role::Heir),
            _ => {}
        }
        let is_heir = matches!(*role, Role::Heir);
        drop(role);
        write(bytes)?;
        if is_heir && offset == 0 && family_of(bytes).is_some() { custody.begin_writing() } else { Ok(()) }
    }
}

impl<T: Send + Sync> Disk for Guarded<T> {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.check()?;
        self.disk.read(first, buffer, tag)?;
        if let Some((custody, offset)) = self.in_head(first)
            && let Some(place) = claim_within(offset, buffer.len())
            && custody.tenure.is_writing()
        {
            buffer[place].fill(0);
        }
        Ok(())
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        self.check()?;
        let write = |bytes: &[u8]| self.disk.write(first, bytes, tag);
        match self.in_head(first) {
            Some((custody, offset)) => self.write_head(custody, offset, bytes, write),
            None => write(bytes),
        }
    }

    fn confirm(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.disk.confirm(first, length_bytes)
    }

    fn discard(&self, first: Sector, length_bytes: usize) -> io::Result<()> {
        self.check()?;
        self.disk.discard(first, length_bytes)
    }

    fn flush(&self) -> io::Result<()> {
        self.disk.flush()?;
        // The check comes last, so that nothing is reported durable on a disk that was lost during a long flush.
        self.check()
    }

    fn hints(&self) -> Hints {
        self.disk.hints()
    }
}
