//! Going through all that a file has on the disk: to check it, or to sum what has no sums.

use std::ops::Range;

use crate::disk::{Content, Tag};
use crate::fs::error::Result;
use crate::fs::format::{Extent, Feature, FileBlock, InodeNo, Sum};
use crate::fs::ops::FileSystem;
use crate::fs::ops::contents::read::{check_regular, data_tag};
use crate::fs::ops::contents::verify::StoredBlock;
use crate::fs::ops::contents::write::CHUNK_BYTES;
use crate::fs::store::Budget;

/// What a scrub has to tell of a file. The numbers are bytes of the file.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub enum Scrubbed {
    /// This much more has been read.
    Progress(u64),
    Corrected(u64),
    /// Reads correct it, but the disk cannot be written.
    Flipped(u64),
    Damaged(Range<u64>),
    Unreadable(Range<u64>),
    /// The rest of the file could not be checked.
    Failed(String),
}

/// A block, and its bytes unless they cannot be read.
pub type Fetched<'a> = (StoredBlock, Option<&'a mut [u8]>);

impl FileSystem {
    /// Checks a regular file's data as the disk has it, and corrects flipped bits. With `records_losses`, a damaged
    /// block is marked as lost, and no later check tells of it. An error from `tell` ends the scrub.
    pub fn scrub(
        &self,
        inode: InodeNo,
        records_losses: bool,
        mut tell: impl FnMut(Scrubbed) -> Result<()>,
    ) -> Result<()> {
        let (active, size, mut from) = (self.active.enter(inode), self.block_size(), Some(FileBlock(0)));
        let mut has_changed = false;
        while let Some(first) = from {
            let (mut news, mut read_bytes) = (Vec::new(), 0);
            let check = |(block, bytes): Fetched| {
                let range = size.offset_of(block.index)..size.offset_of(block.index + 1);
                read_bytes += size as u64;
                let found = match bytes {
                    None => Scrubbed::Unreadable(range),
                    Some(bytes) if self.passes(block, bytes) => return None,
                    Some(bytes) => self.correct(block, bytes).unwrap_or(Scrubbed::Damaged(range)),
                };
                has_changed |= matches!(found, Scrubbed::Corrected(_)) || records_losses;
                let is_lost = records_losses && matches!(found, Scrubbed::Damaged(_));
                news.push(found);
                is_lost.then_some(Sum::LOST)
            };
            let at_rest = active.write_back.lock();
            from = self.review_chunk(
                inode,
                first..FileBlock(u64::MAX),
                data_tag(inode),
                |sum| sum != Sum::LOST,
                check,
            )?;
            drop(at_rest);
            // No lock is held here, so a slow listener holds up no program.
            news.into_iter().chain([Scrubbed::Progress(read_bytes)]).try_for_each(&mut tell)?;
        }
        if has_changed { self.journal().commit() } else { Ok(()) }
    }

    /// Sums the written blocks of a regular file that have no sums, as far as they can be read.
    pub fn add_sums(&self, inode: InodeNo) -> Result<()> {
        let active = self.active.enter(inode);
        let _at_rest = active.write_back.lock();
        self.add_sums_at_rest(inode, FileBlock(0)..FileBlock(u64::MAX)).map(drop)
    }

    /// Returns whether all could be read.
    pub(in crate::fs::ops) fn add_sums_at_rest(
        &self,
        inode: InodeNo,
        blocks: Range<FileBlock>,
    ) -> Result<bool> {
        let mut is_whole = true;
        let sum = |(_, bytes): Fetched| {
            is_whole &= bytes.is_some();
            bytes.map(|bytes| Sum::of(bytes))
        };
        self.review(inode, blocks, |sum| sum == Sum::NONE, sum).map(|()| is_whole)
    }

    /// Gives a disk the flag for sums, from its next mount on. Call nothing but [`FileSystem::close`] afterwards.
    pub fn flag_sums(&self) -> Result<()> {
        self.update(|store| {
            store.transaction.use_feature(Feature::DataSums);
            // A flag is set by the commit of a change.
            store.update_ledger(|_| {})
        })
    }

    /// With the file at rest, fetches the written ones of `blocks`. It shows `review` those whose sums are wanted, and
    /// stores the sums that it returns. The reads name no file, so the faults that are meant for programs pass them by.
    pub(in crate::fs::ops) fn review(
        &self,
        inode: InodeNo,
        mut blocks: Range<FileBlock>,
        is_wanted: impl Fn(Sum) -> bool,
        mut review: impl FnMut(Fetched) -> Option<Sum>,
    ) -> Result<()> {
        while !blocks.is_empty() {
            blocks.start = self
                .review_chunk(inode, blocks.clone(), Tag::of(Content::Data), &is_wanted, &mut review)?
                .unwrap_or(blocks.end);
        }
        Ok(())
    }

    /// One step of [`FileSystem::review`]. Returns where to go on, unless the file has no more.
    fn review_chunk(
        &self,
        inode: InodeNo,
        blocks: Range<FileBlock>,
        tag: Tag,
        is_wanted: impl Fn(Sum) -> bool,
        mut review: impl FnMut(Fetched) -> Option<Sum>,
    ) -> Result<Option<FileBlock>> {
        let block_bytes = self.block_size().bytes();
        let next = self.volume.transact(|store| {
            let file = store.file(inode)?;
            check_regular(&file)?;
            let next = store.next_extent(&file, blocks.start)?.and_then(|whole| whole.clipped(&blocks));
            let Some(whole) = next else { return Ok(None) };
            let chunk = whole.first..whole.first + (CHUNK_BYTES / block_bytes) as u64;
            Ok(Some(match whole.clipped(&chunk).filter(|part| part.written) {
                Some(part) => (part, store.sums(&file, part.first..part.end())?),
                None => (whole, Vec::new()),
            }))
        })?;
        let Some((Extent { first, address, length, .. }, sums)) = next else { return Ok(None) };
        if sums.iter().any(|&sum| is_wanted(sum)) {
            let read =
                |address, bytes: &mut [u8]| self.journal().read_stored_data(address, bytes, tag).is_ok();
            let mut chunk = vec![0; sums.len() * block_bytes];
            let (is_whole, mut new_sums) = (read(address, &mut chunk), Vec::new());
            for ((number, sum), bytes) in (0..).zip(sums).zip(chunk.chunks_mut(block_bytes)) {
                let block = StoredBlock { inode, index: first + number, address: address + number, sum };
                if is_wanted(sum) {
                    let bytes = (is_whole || read(block.address, bytes)).then_some(bytes);
                    new_sums.extend(review((block, bytes)).map(|sum| (block.index, sum)));
                }
            }
            self.store_sums(inode, &new_sums, Budget::Emergency)?;
        }
        Ok(Some(first + length))
    }
}
