//! Reading the journal after a crash. This changes nothing, so fsck and inspect use it too.
//!
//! Each record is flushed before the next is written, so a crash can tear only the last. A sound record
//! after one that is not proves damage.

use std::collections::BTreeMap;

use crate::cache::Block;
use crate::disk::{Content, Disk, Tag};
use crate::error::{Error, Result};
use crate::format::{BlockNo, JournalHeader, Layout, RecordHeader, Seal, Superblock};

/// What the journal holds.
pub struct Recovered {
    pub header: JournalHeader,
    /// The committed records, oldest first.
    pub records: Vec<Record>,
    /// The newest version of each block in them.
    pub blocks: BTreeMap<BlockNo, Block>,
    /// How many blocks into the journal they end.
    pub end_blocks: u64,
    /// Where a committed record is unreadable. It and those after it are left out above.
    pub damaged_at: Option<BlockNo>,
}

pub struct Record {
    /// Where it starts.
    pub address: BlockNo,
    /// The home addresses of the blocks that it carries.
    pub homes: Vec<BlockNo>,
}

/// Finds the committed records. A damaged header is an error.
pub fn scan(disk: &dyn Disk, superblock: &Superblock) -> Result<Recovered> {
    let (layout, seal) = (&superblock.layout, Seal::new(superblock.uuid));
    let read = |first: BlockNo, count: u64| {
        let mut bytes = vec![0; count as usize * layout.block_size().bytes()];
        disk.read(layout.sector_of(first), &mut bytes, Tag::of(Content::Journal)).map(|()| bytes)
    };
    let header = JournalHeader::parse(&read(Layout::JOURNAL_HEADER, 1)?, seal)
        .map_err(|cause| Error::damaged(Layout::JOURNAL_HEADER, cause))?;
    let area =
        if header.in_use { read(layout.journal().start, layout.journal_blocks())? } else { Vec::new() };
    Ok(parse_records(&area, header, superblock))
}

/// Finds the records of `header`'s epoch in the bytes of the journal's area.
pub fn parse_records(area: &[u8], header: JournalHeader, superblock: &Superblock) -> Recovered {
    let (layout, seal) = (&superblock.layout, Seal::new(superblock.uuid));
    let size = layout.block_size();
    let record_at = |offset: usize| {
        let head = RecordHeader::claimed_by(&area[offset..]).filter(|head| head.epoch == header.epoch)?;
        let length = RecordHeader::record_blocks(head.count.get().into(), size) as usize * size.bytes();
        area[offset..].get(..length).filter(|record| seal.holds(record)).map(|record| (head, record))
    };
    let is_home = |address: BlockNo| (layout.ledger().0..layout.total_blocks() - 1).contains(&address.0);
    let address_of = |offset: usize| layout.journal().start + (offset / size.bytes()) as u64;

    let mut offset = (header.first_record as usize * size.bytes()).min(area.len());
    let (mut records, mut newest) = (Vec::new(), BTreeMap::new());
    while let Some((head, record)) = record_at(offset) {
        let homes: Vec<_> = head.decode(record, size).map(|(home, _)| home).collect();
        if head.sequence.get() as usize != records.len() || !homes.iter().copied().all(is_home) {
            break;
        }
        if homes.is_empty() {
            // The commit mark that follows the last record.
            offset += record.len();
            break;
        }
        newest.extend(head.decode(record, size));
        records.push(Record { address: address_of(offset), homes });
        offset += record.len();
    }
    let has_later_record = (offset..area.len()).step_by(size.bytes()).any(|later| record_at(later).is_some());
    let blocks = newest.into_iter().map(|(home, bytes)| {
        let mut block = Block::raw(bytes);
        // What fails here is file data, which has no checksum of its own.
        block.verify(home, seal).ok();
        (home, block)
    });
    Recovered {
        header,
        records,
        blocks: blocks.collect(),
        end_blocks: (offset / size.bytes()) as u64,
        damaged_at: has_later_record.then(|| address_of(offset)),
    }
}
