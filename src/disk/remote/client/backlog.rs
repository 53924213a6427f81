//! The writes that no flush has yet made durable, kept in order so that they can be sent again.
//!
//! The writes are grouped in batches, and each flush closes one. A batch is dropped only after its flush has
//! succeeded. When the open batch is full the backlog starts a flush itself and fills the next batch meanwhile,
//! which bounds its memory and keeps the connection busy.

use std::collections::VecDeque;
use std::ops::Range;

use rangemap::RangeSet;

use super::late::LateWrites;
use super::link::{Link, LinkError, Reported, Ticket, Unanswered};
use super::{LABEL_BYTES, NOTICE_BYTES};

const BATCH_LIMIT_BYTES: usize = 16 << 20;
const BATCH_LIMIT_WRITES: usize = 16 << 10;

#[derive(Default)]
struct WriteBatch {
    /// The offset and length of each write. Their bytes lie end to end.
    writes: Vec<(u64, usize)>,
    bytes: Vec<u8>,
}

impl WriteBatch {
    fn iter(&self) -> impl Iterator<Item = (u64, &[u8])> {
        self.writes.iter().scan(self.bytes.as_slice(), |rest, &(offset, length_bytes)| {
            Some((offset, rest.split_off(..length_bytes)?))
        })
    }

    fn superblocks(&self, origin: u64) -> impl Iterator<Item = &[u8]> {
        self.iter().filter(move |&(offset, _)| offset == origin).map(|(_, bytes)| superblock(bytes))
    }
}

/// The part of a disk's first bytes that holds its UUID and its mount nonce.
fn superblock(start: &[u8]) -> &[u8] {
    &start[..start.len().min(LABEL_BYTES)]
}

/// A flush that has been sent and not yet waited for.
#[derive(Clone, Copy)]
pub struct PendingFlush {
    pub ticket: Ticket,
    /// It covers every batch up to this number. Unlike a ticket, the number outlives the link.
    number: u64,
}

#[derive(Default)]
pub struct Backlog {
    /// The closed batches, oldest first, each with the flush that will make it durable.
    flushing: VecDeque<(PendingFlush, WriteBatch)>,
    open: WriteBatch,
    /// Memory for the next batch, whose pages are mapped already.
    spare: WriteBatch,
    flushes_begun: u64,
    /// The superblock as the last flush left it.
    durable_superblock: Vec<u8>,
    /// The bytes whose last write reports at `confirm`, and has not been confirmed as good.
    unconfirmed: RangeSet<u64>,
    /// Where in the export the disk starts.
    origin: u64,
    pub late: LateWrites,
}

impl Backlog {
    /// Starts with nothing to send, on a disk at `origin` whose first bytes are `start`.
    pub fn new(origin: u64, start: &[u8]) -> Self {
        let late = LateWrites::exempting(origin + NOTICE_BYTES.start..origin + NOTICE_BYTES.end);
        Self { durable_superblock: superblock(start).to_vec(), origin, late, ..Self::default() }
    }

    fn batches(&self) -> impl Iterator<Item = &WriteBatch> {
        self.flushing.iter().map(|(_, batch)| batch).chain([&self.open])
    }

    /// Whether every write is durable.
    fn is_empty(&self) -> bool {
        self.batches().all(|batch| batch.writes.is_empty())
    }

    /// The superblock as the last flush left it.
    pub fn durable_superblock(&self) -> &[u8] {
        &self.durable_superblock
    }

    /// Whether the superblock in `start` is the durable one, or one that an unflushed write of ours holds.
    pub fn explains(&self, start: &[u8]) -> bool {
        let found = superblock(start);
        found == self.durable_superblock
            || self.batches().flat_map(|batch| batch.superblocks(self.origin)).any(|ours| ours == found)
    }

    /// Keeps a write and sends it.
    pub fn write(
        &mut self,
        link: &dyn Link,
        offset: u64,
        bytes: &[u8],
        report: Reported,
    ) -> Result<(), LinkError> {
        self.late.check_write(offset, bytes)?;
        for (piece, offset) in bytes.chunks(BATCH_LIMIT_BYTES).zip((offset..).step_by(BATCH_LIMIT_BYTES)) {
            self.make_room(link, piece.len())?;
            // Send first, so that the server works while the copy is made. Keep the copy even if the send
            // fails, because the write may have arrived.
            let outcome = link.write(offset, piece, report);
            let place = offset..offset + piece.len() as u64;
            match report {
                Reported::AtConfirm => self.unconfirmed.insert(place),
                Reported::AtFlush => self.unconfirmed.remove(place),
            }
            self.open.writes.push((offset, piece.len()));
            self.open.bytes.extend_from_slice(piece);
            outcome?;
        }
        Ok(())
    }

    /// Confirms the writes of `bytes`. From now on only a flush can report that they were lost.
    pub fn confirm(&mut self, link: &dyn Link, bytes: &Range<u64>) -> Result<(), LinkError> {
        link.confirm(bytes)?;
        self.unconfirmed.remove(bytes.clone());
        Ok(())
    }

    /// Closes the open batch if it is full. Waiting for the previous flush first bounds the memory.
    fn make_room(&mut self, link: &dyn Link, length_bytes: usize) -> Result<(), LinkError> {
        if self.open.bytes.len() + length_bytes > BATCH_LIMIT_BYTES
            || self.open.writes.len() >= BATCH_LIMIT_WRITES
        {
            if let Some(&(earlier, _)) = self.flushing.back() {
                link.finish_flush(earlier.ticket)?;
                self.retire(earlier);
            }
            self.begin_flush(link)?;
        }
        Ok(())
    }

    /// Starts a flush of everything so far.
    pub fn begin_flush(&mut self, link: &dyn Link) -> Result<PendingFlush, LinkError> {
        let flush = PendingFlush { ticket: link.begin_flush()?, number: self.flushes_begun };
        self.flushes_begun += 1;
        self.flushing.push_back((flush, std::mem::replace(&mut self.open, std::mem::take(&mut self.spare))));
        Ok(flush)
    }

    /// Forgets what a flush, now finished, has made durable.
    pub fn retire(&mut self, finished: PendingFlush) {
        while let Some((_, mut batch)) =
            self.flushing.pop_front_if(|(flush, _)| flush.number <= finished.number)
        {
            if let Some(last) = batch.superblocks(self.origin).last() {
                self.durable_superblock = last.to_vec();
            }
            if batch.bytes.capacity() > self.spare.bytes.capacity() {
                batch.writes.clear();
                batch.bytes.clear();
                self.spare = batch;
            }
        }
    }

    /// Notes what the server of a lost link may still carry out. If it `may_cache`, that is every unflushed write.
    pub fn expect_late(&mut self, unanswered: Unanswered, may_cache: bool) {
        let mut late = std::mem::take(&mut self.late);
        unanswered.trims.iter().for_each(|bytes| late.add_trim(bytes.clone()));
        for (offset, bytes) in self.batches().flat_map(WriteBatch::iter) {
            let place = offset..offset + bytes.len() as u64;
            if may_cache || unanswered.writes.overlaps(&place) || unanswered.trims.overlaps(&place) {
                late.add_write(offset, bytes);
            }
        }
        self.late = late;
    }

    /// Sends everything again on a new link, and makes it durable.
    pub fn resend(&mut self, link: &dyn Link) -> Result<(), LinkError> {
        for (offset, bytes) in self.batches().flat_map(WriteBatch::iter) {
            link.write(offset, bytes, Reported::AtConfirm)?;
        }
        link.settle()?;
        // A refusal does no harm if a later write replaced those bytes, or if `confirm` reports it.
        link.refused().check_all_but(&self.unconfirmed)?;
        let flush = self.begin_flush(link)?;
        link.finish_flush(flush.ticket)?;
        self.retire(flush);
        debug_assert!(self.is_empty(), "the last flush covers every batch");
        Ok(())
    }
}
