//! Saving what can be saved of a damaged journal, for fsck and for a read-only mount.
//!
//! A record names its own epoch, so salvage can do without the journal's header. It holds whole blocks, so a
//! later record needs no earlier one. A metadata block names its own address, so it can be placed even if
//! the record's list of homes is lost.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use rangemap::RangeSet;

use super::area::Area;
use super::correction::corrected;
use super::versions::Versions;
use super::{Record, Recovered, is_home, scan, to_block};
use crate::disk::Disk;
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{
    Bitmap, BlockKind, BlockNo, ChecksumSeed, JournalHeader, MarkGap, RecordHeader, Superblock,
};

#[derive(Default)]
pub struct Salvaged {
    /// `None` if it is damaged.
    pub header: Option<JournalHeader>,
    /// The sound records, oldest first.
    pub records: Vec<Record>,
    /// The newest version of each block that could be saved.
    pub blocks: BTreeMap<BlockNo, Block>,
    /// Where each stretch of committed but damaged records starts.
    pub damaged: Vec<BlockNo>,
    /// Blocks whose newest version is gone. As data they may be another file's, and as metadata they are old.
    pub lost: RangeSet<BlockNo>,
    /// Data that is its file's own, but may be garbled or old.
    pub doubtful: RangeSet<BlockNo>,
    /// Blocks that were freed from the damaged records on, and that old metadata may still lead to.
    pub freed: RangeSet<BlockNo>,
    /// Blocks in a version from the damaged records or later. Only these may lead to one that was freed.
    pub current: BTreeSet<BlockNo>,
}

impl Salvaged {
    /// The blocks that must not be read as file data.
    pub fn untrusted_data(&self) -> RangeSet<BlockNo> {
        [&self.lost, &self.doubtful, &self.freed].into_iter().flat_map(RangeSet::iter).cloned().collect()
    }

    /// Moves the records out, and leaves a journal that has none.
    pub fn take_records(&mut self) -> Self {
        std::mem::replace(self, Self { header: self.header, ..Self::default() })
    }
}

/// Reads a sound journal just as [`scan`] does, and a damaged one as far as it can.
pub fn salvage(disk: &dyn Disk, superblock: &Superblock) -> Result<Salvaged> {
    let (header, damaged_at) = match scan(disk, superblock) {
        Ok(Recovered { header, records, blocks, damaged_at: None, .. }) => {
            return Ok(Salvaged { header: Some(header), records, blocks, ..Salvaged::default() });
        }
        Ok(found) => (Some(found.header), found.damaged_at),
        Err(Error::Damaged { .. }) => (None, None),
        Err(error) => return Err(error),
    };
    let (layout, checksum_seed) = (superblock.layout, ChecksumSeed::new(superblock.uuid));
    let area = &Area::read(disk, superblock)?;
    let now = Versions { disk, layout, checksum_seed, logged: BTreeMap::new() };
    let saved = Salvaged { header, ..Salvaged::default() };
    let mut saved =
        Salvage { area, now, saved, before: None, allocated: RangeSet::new(), is_blind: false }.run()?;
    if saved.damaged.is_empty() {
        // Nothing proves that the record was complete, so it is dropped whole, as a torn one is.
        saved.damaged.extend(damaged_at);
    }
    Ok(saved)
}

pub struct Salvage<'a> {
    area: &'a Area,
    /// The disk after the records that have been saved so far.
    pub now: Versions<'a>,
    pub saved: Salvaged,
    /// The disk just before the first record that could not be saved whole.
    pub before: Option<Versions<'a>>,
    /// Blocks that were free then, and have been allocated since.
    pub allocated: RangeSet<BlockNo>,
    /// Some metadata is lost, and its addresses are unknown.
    pub is_blind: bool,
}

impl Salvage<'_> {
    fn run(mut self) -> Result<Salvaged> {
        let area = self.area;
        let epoch_at = |place| {
            area.sound_at(place, area.header_at(place)?.epoch.get()).map(|(head, _)| head.epoch.get())
        };
        let epoch = self.saved.header.map(|header| header.epoch);
        let Some(epoch) = epoch.or_else(|| (0..area.len()).filter_map(epoch_at).max()) else {
            return Ok(self.saved);
        };
        let mut next = self.saved.header.map_or(0, |header| (header.first_record as usize).min(area.len()));
        let gap = self.saved.header.map_or_else(|| area.mark_gap(epoch), |header| header.mark_gap);
        let mut sequence = 0;
        while let Some((head, place)) = (next..area.len()).find_map(|start| area.sound_at(start, epoch)) {
            if next < place.start && head.sequence.get() > sequence {
                self.save_stretch(next..place.start, epoch, sequence, gap)?;
            }
            self.save_record(area.bytes(place.clone()), place.start)?;
            // The record that follows a commit mark takes its number.
            sequence = head.sequence.get().saturating_add(u32::from(head.count != 0));
            next = place.end + if head.count == 0 { 0 } else { gap.blocks_between_records() as usize };
        }
        if let Some(witness) = area.last_witness(next, epoch, sequence) {
            self.save_stretch(next..witness, epoch, sequence, gap)?;
        }
        if self.saved.header.is_none()
            && let Some(doubtful) = self.data_left_by_checkpoint()?
        {
            return Ok(Salvaged { doubtful, ..Salvaged::default() });
        }
        self.guard_old_versions()?;
        Ok(Salvaged { blocks: self.now.logged, ..self.saved })
    }

    fn save_record(&mut self, record: &[u8], start: usize) -> Result<()> {
        let head = RecordHeader::claimed_by(record).expect("a sound record has a header");
        let mut homes = Vec::new();
        for (home, bytes) in head.decode(record, self.now.layout.block_size()) {
            self.keep(home, bytes)?;
            homes.push(home);
        }
        let address = self.area.address_of(start);
        self.saved.records.extend((!homes.is_empty()).then_some(Record { address, homes }));
        Ok(())
    }

    /// A stretch before a later record or mark was committed, so the records in it belong to the epoch.
    fn save_stretch(&mut self, stretch: Range<usize>, epoch: u64, sequence: u32, gap: MarkGap) -> Result<()> {
        self.saved.damaged.push(self.area.address_of(stretch.start));
        for piece in self.area.pieces(stretch, epoch, sequence, gap) {
            let Some(place) = piece else {
                self.before.get_or_insert_with(|| self.now.clone());
                self.is_blind = true;
                continue;
            };
            if let Some(record) = self.correct(place.clone(), epoch) {
                self.save_record(&record, place.start)?;
                continue;
            }
            self.before.get_or_insert_with(|| self.now.clone());
            match self.homes_listed_in(place.clone(), epoch) {
                Some(homes) => self.save_listed(place, &homes)?,
                None => self.save_unlisted(place)?,
            }
        }
        Ok(())
    }

    /// How many blocks a record of this length carries.
    fn count_in(&self, place: &Range<usize>) -> usize {
        let blocks_for =
            |count: usize| RecordHeader::record_blocks(count as u64, self.now.layout.block_size());
        (0..place.len()).rfind(|&count| blocks_for(count) <= place.len() as u64).unwrap_or(0)
    }

    fn correct(&self, place: Range<usize>, epoch: u64) -> Option<Vec<u8>> {
        let (count, size) = (self.count_in(&place), self.now.layout.block_size());
        let head_bytes = size_of::<RecordHeader>() + count * size_of::<u64>();
        let record = corrected(self.area.bytes(place.clone()), head_bytes, self.now.checksum_seed)?;
        let head = RecordHeader::claimed_by(&record)?;
        // A false correction leaves the damage, which shows if it is in metadata.
        let is_whole = |(home, bytes): (BlockNo, &[u8])| {
            is_home(&self.now.layout, home)
                && (BlockKind::claimed_by(bytes).is_none()
                    || self.now.checksum_seed.verify(home, bytes).is_ok())
        };
        let is_right = self.area.is_readable(place)
            && (head.epoch.get(), head.count.get() as usize) == (epoch, count)
            && head.decode(&record, size).all(is_whole);
        is_right.then_some(record)
    }

    /// The address for which a block is sound metadata.
    fn own_address(&self, bytes: &[u8]) -> Option<BlockNo> {
        let address = BlockNo(u64::from_le_bytes(*bytes[8..].first_chunk()?));
        (is_home(&self.now.layout, address) && self.now.checksum_seed.verify(address, bytes).is_ok())
            .then_some(address)
    }

    /// A damaged record's list of homes, unless there is any sign that the damage is in it.
    fn homes_listed_in(&self, place: Range<usize>, epoch: u64) -> Option<Vec<BlockNo>> {
        let (head, _) = self.area.claimed_at(place.start, epoch).filter(|(_, claimed)| *claimed == place)?;
        let agrees = |(home, bytes): (BlockNo, &[u8])| {
            let is_own = self.own_address(bytes).is_none_or(|own| own == home);
            (is_own && is_home(&self.now.layout, home)).then_some(home)
        };
        let homes: Vec<_> = head
            .decode(self.area.bytes(place), self.now.layout.block_size())
            .map(agrees)
            .collect::<Option<_>>()?;
        homes.is_sorted_by(|a, b| a < b).then_some(homes)
    }

    fn save_listed(&mut self, place: Range<usize>, homes: &[BlockNo]) -> Result<()> {
        let area = self.area;
        // A bad sector accounts for the checksum. Without one, the damage may be in any block of data.
        let is_explained = !area.is_readable(place.clone());
        for (at, &home) in (place.end - homes.len()..).zip(homes) {
            let bytes = area.bytes(at..at + 1);
            if self.own_address(bytes).is_some() || (is_explained && area.is_readable(at..at + 1)) {
                self.keep(home, bytes)?;
            } else if is_explained || self.now.block(home)?.kind().is_some() {
                self.saved.lost.insert(home..home + 1);
                self.saved.current.remove(&home);
            } else {
                self.keep(home, bytes)?;
                self.saved.doubtful.insert(home..home + 1);
            }
        }
        Ok(())
    }

    /// Saves a record whose list of homes is lost. Only metadata can be placed, by the address in its header.
    fn save_unlisted(&mut self, place: Range<usize>) -> Result<()> {
        let (area, before) = (self.area, self.now.clone());
        let body = place.end - self.count_in(&place)..place.end;
        let (mut has_inodes, mut has_strays) = (false, false);
        for bytes in body.clone().map(|at| area.bytes(at..at + 1)) {
            match self.own_address(bytes) {
                Some(home) => {
                    self.keep(home, bytes)?;
                    has_inodes |= BlockKind::claimed_by(bytes) == Some(BlockKind::Inodes);
                }
                None => has_strays = true,
            }
        }
        if has_strays {
            self.is_blind |= !has_inodes || !area.is_readable(body);
            self.distrust_data_since(&before)?;
        }
        Ok(())
    }

    fn keep(&mut self, home: BlockNo, bytes: &[u8]) -> Result<()> {
        let layout = self.now.layout;
        if !is_home(&layout, home) {
            return Ok(());
        }
        let block = to_block(home, bytes, self.now.checksum_seed);
        if self.before.is_some() {
            self.saved.current.insert(home);
            if home == layout.bitmap(layout.group_of(home), Bitmap::Used) {
                self.compare_bitmaps(home, &block)?;
            }
        }
        self.now.logged.insert(home, block);
        self.saved.lost.remove(home..home + 1);
        self.saved.doubtful.remove(home..home + 1);
        Ok(())
    }

    /// If all the metadata is home already, the records are void. Then this gives the logged data that differs from its
    /// home: either overwritten there since, or never checkpointed.
    fn data_left_by_checkpoint(&self) -> Result<Option<RangeSet<BlockNo>>> {
        let mut unlike = RangeSet::new();
        for (&home, block) in &self.now.logged {
            match *self.now.at_home(home)? == **block {
                true => {}
                false if block.kind().is_some() => return Ok(None),
                false => unlike.insert(home..home + 1),
            }
        }
        Ok(Some(unlike))
    }
}
