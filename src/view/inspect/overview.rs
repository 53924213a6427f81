//! The views of the disk as a whole: `super` and `journal`.

use super::sheet::{Sheet, SheetValue};
use crate::fs::error::Result;
use crate::fs::format::{BlockNo, Corruption, Feature, Group, InodeNo, Ledger, Superblock};
use crate::fs::fsck::read::RawVolume;

/// Formats a 64-bit number as hex text, because many JSON parsers round numbers above 2⁵³.
pub fn wide(number: u64) -> String {
    format!("{number:016x}")
}

pub fn with_superblock(sheet: Sheet, superblock: &Superblock) -> Sheet {
    let (layout, geometry) = (&superblock.layout, superblock.layout.geometry());
    let features = superblock.features;
    let names: Vec<_> = features.known().map(Feature::name).collect();
    sheet
        .with("version", Superblock::VERSION)
        .with("uuid", superblock.uuid.to_string())
        .with("nonce", wide(superblock.nonce))
        .with("compatible_features", features.compatible)
        .with("read_only_features", features.read_only)
        .with("incompatible_features", features.incompatible)
        .with("features", (!names.is_empty()).then(|| names.join(" ")))
        .with("cylinders", geometry.cylinders())
        .with("sectors_per_cylinder", geometry.sectors_per_cylinder())
        .with("sector_bytes", geometry.sector_bytes())
        .with("block_bytes", layout.block_size().bytes())
        .with("journal_blocks", layout.journal_blocks())
}

pub fn with_ledger(sheet: Sheet, ledger: Option<Ledger>) -> Sheet {
    sheet
        .with("used_blocks", ledger.map(|ledger| ledger.used_blocks.get()))
        .with("inodes", ledger.map(|ledger| ledger.inodes.get()))
        .with("first_orphan", ledger.and_then(|ledger| InodeNo::optional(ledger.first_orphan.get())))
        .with("user_table", ledger.and_then(|ledger| InodeNo::optional(ledger.user_table.get())))
}

pub fn superblock(volume: &RawVolume) -> Result<Sheet> {
    let (layout, (ledger, damage)) = (&volume.layout, volume.ledger()?);
    let mut copies = Vec::new();
    for block in [BlockNo(0)].into_iter().chain(layout.backups()) {
        copies.push(Sheet::at(layout, block).with("sound", volume.holds_superblock(block)?));
    }
    let sheet = with_superblock(Sheet::default(), &volume.superblock)
        .with("blocks", layout.total_blocks())
        .with("groups", layout.group_count())
        .with("blocks_per_group", layout.group_start(Group(1)).0)
        .with("ledger_block", layout.ledger())
        .with("root_inode", layout.root())
        .with("file_blocks", layout.file_blocks());
    Ok(with_ledger(sheet, damage.is_none().then_some(ledger))
        .with("unmounted_cleanly", volume.journal.header.map(|header| !header.in_use))
        .with_damage(volume.damage_to(layout.ledger(), damage).map(|cause| format!("the ledger: {cause}")))
        .with_table("copies", copies))
}

pub fn journal(volume: &RawVolume) -> Sheet {
    let (layout, journal) = (&volume.layout, &volume.journal);
    let records = journal.records.iter().map(|record| {
        Sheet::at(layout, record.address)
            .with("carries", SheetValue::Numbers(record.homes.iter().map(|home| home.0).collect()))
    });
    let damage = match journal.header {
        None => Some(Corruption::JournalHeader),
        Some(_) => (!journal.damaged.is_empty()).then_some(Corruption::JournalRecord),
    };
    Sheet::at(layout, layout.journal().start)
        .with("blocks", layout.journal_blocks())
        .with("epoch", journal.header.map(|header| wide(header.epoch)))
        .with("in_use", journal.header.map(|header| header.in_use))
        .with("blocks_to_replay", journal.blocks.len())
        .with_damage(damage)
        .with_table("records", records)
        .with_table("damaged_records", journal.damaged.iter().map(|&block| Sheet::at(layout, block)))
}
