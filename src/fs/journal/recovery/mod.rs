//! Reading the journal after a crash. This changes nothing, so fsck and inspect use it too.
//!
//! Each record is flushed before its commit mark or the next record is written, so a crash can tear only the
//! last. [`scan`] tells such a record from one that was complete and has been damaged since, and [`salvage`]
//! saves what it can of a damaged journal.

mod sectors;
mod area;
mod correction;
mod stretch;
mod versions;
mod salvage;
mod distrust;

use std::collections::BTreeMap;

pub use salvage::{Salvaged, salvage};
pub use sectors::read_around_bad_sectors;

use crate::disk::{Content, Disk};
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockNo, ChecksumSeed, JournalHeader, Layout, Superblock};
use area::Area;

/// What the journal holds.
pub struct Recovered {
    pub header: JournalHeader,
    /// The committed records, oldest first. A commit mark is not among them.
    pub records: Vec<Record>,
    /// The newest version of each block in them.
    pub blocks: BTreeMap<BlockNo, Block>,
    /// How many blocks into the journal the next record would start.
    pub end_blocks: u64,
    /// Where a committed record is damaged or unreadable. It and those after it are left out above.
    pub damaged_at: Option<BlockNo>,
}

pub struct Record {
    /// Where it starts.
    pub address: BlockNo,
    /// The home addresses of the blocks that it carries.
    pub homes: Vec<BlockNo>,
}

/// Finds the committed records. A damaged or unreadable header is [`Error::Damaged`].
pub fn scan(disk: &dyn Disk, superblock: &Superblock) -> Result<Recovered> {
    let (layout, checksum_seed) = (&superblock.layout, ChecksumSeed::new(superblock.uuid));
    let mut sector = vec![0; layout.geometry().sector_bytes()];
    read_around_bad_sectors(disk, layout.sector_of(Layout::JOURNAL_HEADER), &mut sector, Content::Journal)?;
    let header = JournalHeader::parse(&sector, checksum_seed)
        .map_err(|cause| Error::damaged(Layout::JOURNAL_HEADER, cause))?;
    let mut found =
        Recovered { header, records: Vec::new(), blocks: BTreeMap::new(), end_blocks: 0, damaged_at: None };
    if !header.in_use {
        return Ok(found);
    }

    let area = Area::read(disk, superblock)?;
    // Take records while each has a good checksum, this epoch and the next sequence number.
    let (mut next, mut has_mark) = ((header.first_record as usize).min(area.len()), false);
    let mut newest = BTreeMap::new();
    while !has_mark && let Some((head, place)) = area.sound_at(next, header.epoch) {
        let carried = || head.decode(area.bytes(place.clone()), layout.block_size());
        let homes: Vec<_> = carried().map(|(home, _)| home).collect();
        if head.sequence.get() as usize != found.records.len() || !homes.iter().all(|&at| is_home(layout, at))
        {
            break;
        }
        has_mark = homes.is_empty();
        newest.extend(carried());
        found.records.extend((!has_mark).then(|| Record { address: area.address_of(next), homes }));
        // The mark of a spaced journal is passed over. It matters only as a witness.
        next = (place.end + header.mark_gap.blocks_between_records() as usize).min(area.len());
    }
    // A crash tears only the last record. If anything later exists, the scan stopped at damage instead.
    let sequence = found.records.len() as u32;
    let is_damaged = area.last_witness(next, header.epoch, sequence).is_some()
        || (next..area.len()).any(|later| area.sound_at(later, header.epoch).is_some())
        || (!has_mark && area.may_hide_a_record(next, header.epoch, header.mark_gap));
    found.damaged_at = is_damaged.then(|| area.address_of(next));
    found.end_blocks = next as u64;
    found.blocks =
        newest.into_iter().map(|(home, bytes)| (home, to_block(home, bytes, checksum_seed))).collect();
    Ok(found)
}

/// Whether a record may carry a block for this address.
fn is_home(layout: &Layout, address: BlockNo) -> bool {
    (layout.ledger().0..layout.total_blocks() - 1).contains(&address.0)
}

fn to_block(home: BlockNo, bytes: &[u8], checksum_seed: ChecksumSeed) -> Block {
    let mut block = Block::raw(bytes);
    // What fails here is file data, which has no checksum of its own.
    block.verify(home, checksum_seed).ok();
    block
}
