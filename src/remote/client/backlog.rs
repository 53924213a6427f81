//! The writes that no flush has yet made durable, kept in order so that they can be sent again.
//!
//! They come in batches, each closed by a flush. A batch that grows full is flushed unasked while
//! the next one fills, which bounds the memory and keeps the connection busy.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use super::link::{Failure, Link, Report, Ticket};
use crate::format::SUPERBLOCK_BYTES;

const BATCH_LIMIT_BYTES: usize = 16 << 20;
const BATCH_LIMIT_WRITES: usize = 16 << 10;

#[derive(Default)]
struct Batch {
    /// The offset and length of each write. Their bytes lie end to end.
    writes: Vec<(u64, usize)>,
    bytes: Vec<u8>,
}

impl Batch {
    fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.writes.iter().scan(self.bytes.as_slice(), |rest, &(offset, length_bytes)| {
            Some((offset, rest.split_off(..length_bytes)?))
        })
    }

    fn superblocks(&self) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(|&(offset, _)| offset == 0).map(|(_, bytes)| superblock(bytes))
    }
}

/// The part of a disk's first bytes that holds its UUID and its mount nonce.
fn superblock(start: &[u8]) -> &[u8] {
    &start[..start.len().min(SUPERBLOCK_BYTES)]
}

/// A flush under way, and the batches that it covers.
#[derive(Clone, Copy)]
pub struct Seal {
    pub ticket: Ticket,
    number: u64,
}

pub struct Backlog {
    sealed: VecDeque<(Seal, Batch)>,
    open: Batch,
    /// Memory for the next batch, whose pages are mapped already.
    spare: Batch,
    seals: u64,
    /// The superblock as the last flush left it.
    durable_superblock: Vec<u8>,
    /// The bytes whose last write reports at `confirm`, and has not been confirmed as good.
    unconfirmed: RangeSet<u64>,
}

impl Backlog {
    /// Starts with nothing to send, on a disk whose first bytes are `start`.
    pub fn new(start: &[u8]) -> Self {
        let durable_superblock = superblock(start).to_vec();
        Self {
            sealed: VecDeque::new(),
            open: Batch::default(),
            spare: Batch::default(),
            seals: 0,
            durable_superblock,
            unconfirmed: RangeSet::new(),
        }
    }

    fn batches(&self) -> impl Iterator<Item = &Batch> {
        self.sealed.iter().map(|(_, batch)| batch).chain([&self.open])
    }

    /// Whether every write is durable.
    pub fn is_empty(&self) -> bool {
        self.batches().all(|batch| batch.writes.is_empty())
    }

    /// The superblock as the last flush left it.
    pub fn durable_superblock(&self) -> &[u8] {
        &self.durable_superblock
    }

    /// Whether our own writes, each of which may or may not have arrived, could have left this start.
    pub fn explains(&self, start: &[u8]) -> bool {
        let found = superblock(start);
        found == self.durable_superblock
            || self.batches().flat_map(Batch::superblocks).any(|ours| ours == found)
    }

    /// Keeps a write and sends it.
    pub fn write(
        &mut self,
        link: &dyn Link,
        offset: u64,
        bytes: &[u8],
        report: Report,
    ) -> Result<(), Failure> {
        for (piece, offset) in bytes.chunks(BATCH_LIMIT_BYTES).zip((offset..).step_by(BATCH_LIMIT_BYTES)) {
            self.make_room(link, piece.len())?;
            // The server can start while the copy is made. Even a send that fails may have arrived.
            let outcome = link.write(offset, piece, report);
            let place = offset..offset + piece.len() as u64;
            match report {
                Report::AtConfirm => self.unconfirmed.insert(place),
                Report::AtFlush => self.unconfirmed.remove(place),
            }
            self.open.writes.push((offset, piece.len()));
            self.open.bytes.extend_from_slice(piece);
            outcome?;
        }
        Ok(())
    }

    /// Confirms the writes of `bytes`. From now on only a flush can report that they were lost.
    pub fn confirm(&mut self, link: &dyn Link, bytes: &Range<u64>) -> Result<(), Failure> {
        link.confirm(bytes)?;
        self.unconfirmed.remove(bytes.clone());
        Ok(())
    }

    fn make_room(&mut self, link: &dyn Link, length_bytes: usize) -> Result<(), Failure> {
        if self.open.bytes.len() + length_bytes > BATCH_LIMIT_BYTES
            || self.open.writes.len() >= BATCH_LIMIT_WRITES
        {
            if let Some(&(earlier, _)) = self.sealed.back() {
                link.finish_flush(earlier.ticket)?;
                self.retire(earlier);
            }
            self.seal(link)?;
        }
        Ok(())
    }

    /// Starts a flush of everything so far.
    pub fn seal(&mut self, link: &dyn Link) -> Result<Seal, Failure> {
        let seal = Seal { ticket: link.begin_flush()?, number: self.seals };
        self.seals += 1;
        self.sealed.push_back((seal, std::mem::replace(&mut self.open, std::mem::take(&mut self.spare))));
        Ok(seal)
    }

    /// Forgets what a flush, now finished, has made durable.
    pub fn retire(&mut self, finished: Seal) {
        while let Some((_, mut batch)) = self.sealed.pop_front_if(|(seal, _)| seal.number <= finished.number)
        {
            if let Some(last) = batch.superblocks().last() {
                self.durable_superblock = last.to_vec();
            }
            if batch.bytes.capacity() > self.spare.bytes.capacity() {
                batch.writes.clear();
                batch.bytes.clear();
                self.spare = batch;
            }
        }
    }

    /// Sends everything again on a new link, and makes it durable.
    pub fn resend(&mut self, link: &dyn Link) -> Result<(), Failure> {
        for (offset, bytes) in self.batches().flat_map(Batch::iter) {
            link.write(offset, bytes, Report::AtConfirm)?;
        }
        link.settle()?;
        // A refusal does no harm if a later write replaced those bytes, or if `confirm` reports it.
        link.unwritten().check_all_but(&self.unconfirmed)?;
        let seal = self.seal(link)?;
        link.finish_flush(seal.ticket)?;
        self.retire(seal);
        Ok(())
    }
}
