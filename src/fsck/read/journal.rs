//! What the journal holds. A sound one is read just as a mount reads it.
//!
//! From a damaged one much can still be saved: a record names its own epoch, so the header can be spared; it
//! holds whole blocks, so a later record needs no earlier one; and a metadata block names its own address.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use super::sectors;
use crate::cache::Block;
use crate::disk::{Content, Disk};
use crate::error::{Error, Result};
use crate::format::{BlockNo, JournalHeader, RecordHeader, Seal, Superblock};
use crate::journal::recovery::{self, Record};

#[derive(Default)]
pub struct Journal {
    /// `None` if it is damaged.
    pub header: Option<JournalHeader>,
    /// The sound records, oldest first.
    pub records: Vec<Record>,
    /// The newest version of each block in the journal.
    pub blocks: BTreeMap<BlockNo, Block>,
    /// Where each stretch of committed but damaged records starts.
    pub damaged: Vec<BlockNo>,
    /// The blocks whose newest version was in such a record, and may be wrong or missing.
    pub doubtful: BTreeSet<BlockNo>,
}

impl Journal {
    pub(super) fn read(disk: &dyn Disk, superblock: &Superblock) -> Result<Self> {
        let header = match recovery::scan(disk, superblock) {
            Ok(recovery::Recovered { header, records, blocks, damaged_at: None, .. }) => {
                return Ok(Self { header: Some(header), records, blocks, ..Self::default() });
            }
            Ok(damaged) => Some(damaged.header),
            Err(Error::Damaged { .. }) => None,
            Err(error) => return Err(error),
        };
        let layout = &superblock.layout;
        let mut area = vec![0; layout.journal_blocks() as usize * layout.block_size().bytes()];
        sectors::read(disk, layout.sector_of(layout.journal().start), &mut area, Content::Journal)?;
        let saved = Self { header, ..Self::default() };
        Salvage { disk, superblock, seal: Seal::new(superblock.uuid), area: &area, saved }.run()
    }

    /// Moves the records out, and leaves a journal that has none.
    pub fn take_records(&mut self) -> Self {
        std::mem::replace(self, Self { header: self.header, ..Self::default() })
    }
}

/// Places in the area are counted in blocks.
struct Salvage<'a> {
    disk: &'a dyn Disk,
    superblock: &'a Superblock,
    seal: Seal,
    area: &'a [u8],
    saved: Journal,
}

impl<'a> Salvage<'a> {
    fn run(mut self) -> Result<Journal> {
        let sound = self.sound_records();
        let newest = sound.iter().map(|(head, _)| head.epoch.get()).max();
        let epoch = self.saved.header.map(|header| header.epoch).or(newest);
        let mut next = self.saved.header.map_or(0, |header| header.first_record as usize);
        for (head, place) in sound.into_iter().filter(|(head, _)| Some(head.epoch.get()) == epoch) {
            if next < place.start {
                self.save_from_gap(next..place.start, head.epoch.get())?;
            }
            next = place.end;
            self.save_record(head, place);
        }
        if self.saved.header.is_none() && self.is_checkpointed()? {
            return Ok(Journal::default());
        }
        if self.saved.header.is_some() && self.saved.damaged.is_empty() {
            self.saved.damaged.push(self.address_of(0));
        }
        Ok(self.saved)
    }

    fn bytes(&self, place: Range<usize>) -> &'a [u8] {
        let block_bytes = self.superblock.layout.block_size().bytes();
        &self.area[place.start * block_bytes..place.end * block_bytes]
    }

    fn address_of(&self, place: usize) -> BlockNo {
        self.superblock.layout.journal().start + place as u64
    }

    fn is_home(&self, address: BlockNo) -> bool {
        let layout = &self.superblock.layout;
        (layout.ledger().0..layout.total_blocks() - 1).contains(&address.0)
    }

    /// The record that claims to start at `start` and to end by `limit`.
    fn claimed_at(&self, start: usize, limit: usize) -> Option<(RecordHeader, Range<usize>)> {
        let head = RecordHeader::claimed_by(self.bytes(start..limit))?;
        let blocks =
            RecordHeader::record_blocks(head.count.get().into(), self.superblock.layout.block_size());
        (blocks <= (limit - start) as u64).then(|| (head, start..start + blocks as usize))
    }

    fn sound_records(&self) -> Vec<(RecordHeader, Range<usize>)> {
        let (mut records, mut next, end) = (Vec::new(), 0, self.superblock.layout.journal_blocks() as usize);
        while next < end {
            let found = self.claimed_at(next, end).filter(|(_, at)| self.seal.holds(self.bytes(at.clone())));
            next = found.as_ref().map_or(next + 1, |(_, place)| place.end);
            records.extend(found);
        }
        records
    }

    fn keep(&mut self, home: BlockNo, bytes: &[u8]) {
        if self.is_home(home) {
            self.saved.blocks.insert(home, Block::raw(bytes));
            self.saved.doubtful.remove(&home);
        }
    }

    fn save_record(&mut self, head: RecordHeader, place: Range<usize>) {
        let mut record = Record { address: self.address_of(place.start), homes: Vec::new() };
        for (home, bytes) in head.decode(self.bytes(place), self.superblock.layout.block_size()) {
            self.keep(home, bytes);
            record.homes.push(home);
        }
        // A commit mark carries nothing.
        self.saved.records.extend(Some(record).filter(|record| !record.homes.is_empty()));
    }

    /// A gap before a sound record was committed, so all that is in it belongs to the epoch.
    fn save_from_gap(&mut self, mut gap: Range<usize>, epoch: u64) -> Result<()> {
        self.saved.damaged.push(self.address_of(gap.start));
        while !gap.is_empty() {
            match self.claimed_at(gap.start, gap.end).filter(|(head, _)| head.epoch == epoch) {
                Some((head, place)) => {
                    gap.start = place.end;
                    for (home, bytes) in head.decode(self.bytes(place), self.superblock.layout.block_size()) {
                        self.save_listed(home, bytes)?;
                    }
                }
                None => {
                    self.save_if_sound(self.bytes(gap.start..gap.start + 1));
                    gap.start += 1;
                }
            }
        }
        Ok(())
    }

    fn save_if_sound(&mut self, bytes: &[u8]) -> bool {
        let address = bytes[8..].first_chunk().map(|&address| BlockNo(u64::from_le_bytes(address)));
        let home = address.filter(|&home| self.seal.verify(home, bytes).is_ok());
        home.inspect(|&home| self.keep(home, bytes)).is_some()
    }

    /// What is not sound metadata is either file data or the damage. It never replaces sound metadata.
    fn save_listed(&mut self, home: BlockNo, bytes: &[u8]) -> Result<()> {
        if self.save_if_sound(bytes) || !self.is_home(home) {
            return Ok(());
        }
        let earlier = match self.saved.blocks.get(&home) {
            Some(block) => block.to_vec(),
            None => self.read_home(home)?,
        };
        if self.seal.verify(home, &earlier).is_err() {
            self.keep(home, bytes);
        }
        self.saved.doubtful.insert(home);
        Ok(())
    }

    fn read_home(&self, home: BlockNo) -> Result<Vec<u8>> {
        let layout = &self.superblock.layout;
        let mut block = vec![0; layout.block_size().bytes()];
        sectors::read(self.disk, layout.sector_of(home), &mut block, Content::Journal)?;
        Ok(block)
    }

    /// Whether all the metadata is home already. File data may have been overwritten there since.
    fn is_checkpointed(&self) -> Result<bool> {
        for (&home, block) in &self.saved.blocks {
            if self.seal.holds(block) && self.read_home(home)? != **block {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
