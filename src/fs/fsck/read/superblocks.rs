//! Chooses which copy of the superblock to trust. A valid checksum is not enough, because a copy may be left
//! from an earlier mkfs, so the ledger or the journal's header must confirm its UUID.

use crate::disk::{Content, Disk, Sector};
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, ChecksumSeed, JournalHeader, Layout, Superblock, SuperblockError};
use crate::fs::journal::recovery::read_around_bad_sectors;

/// The copy that starts a sector, if it is sound and describes this disk.
fn copy_at(disk: &dyn Disk, sector: Sector) -> Result<Result<Superblock, SuperblockError>> {
    let geometry = disk.geometry();
    let mut bytes = vec![0; geometry.sector_bytes()];
    read_around_bad_sectors(disk, sector, &mut bytes, Content::Superblock)?;
    Ok(Superblock::parse(&bytes).and_then(|copy| {
        let described = copy.layout.geometry();
        let fits = described.sector_bytes() == geometry.sector_bytes()
            && described.total_bytes() <= geometry.total_bytes();
        if fits { Ok(copy) } else { Err(SuperblockError::Damaged) }
    }))
}

/// Whether the ledger, or else the journal's header, is where this copy says and has its UUID.
fn is_confirmed(disk: &dyn Disk, copy: &Superblock, by_ledger: bool) -> Result<bool> {
    let (layout, checksum_seed) = (&copy.layout, ChecksumSeed::new(copy.uuid));
    let address = if by_ledger { layout.ledger() } else { Layout::JOURNAL_HEADER };
    let mut block = vec![0; layout.block_size().bytes()];
    read_around_bad_sectors(disk, layout.sector_of(address), &mut block, Content::Superblock)?;
    Ok(match by_ledger {
        true => checksum_seed.verify(address, &block) == Ok(BlockKind::Ledger),
        false => JournalHeader::parse(&block, checksum_seed).is_ok(),
    })
}

/// The first valid copy that the rest of the disk confirms, or else the first valid copy.
pub fn choose(disk: &dyn Disk) -> Result<Superblock> {
    let primary = copy_at(disk, Sector(0))?;
    match &primary {
        Ok(primary) if is_confirmed(disk, primary, true)? => return Ok(*primary),
        // A newer release wrote this disk. Falling back on an older backup would misread it.
        Err(newer @ (SuperblockError::UnknownVersion(_) | SuperblockError::UnknownFeatures(_))) => {
            return Err(newer.clone().into());
        }
        _ => {}
    }
    let geometry = disk.geometry();
    let mut copies = Vec::from_iter(primary.clone());
    for offset in Superblock::backup_offsets(geometry.total_bytes()) {
        let sector = Sector(offset / geometry.sector_bytes() as u64);
        let belongs = |copy: &Superblock| copy.layout.backups().any(|at| copy.layout.sector_of(at) == sector);
        copies.extend(copy_at(disk, sector)?.ok().filter(belongs));
    }
    for by_ledger in [true, false] {
        for copy in &copies {
            if is_confirmed(disk, copy, by_ledger)? {
                return Ok(*copy);
            }
        }
    }
    match (copies.first(), primary) {
        (Some(&copy), _) => Ok(copy),
        (None, Err(SuperblockError::Damaged)) => Err(Error::Invalid(
            "the superblock and all its backups are damaged; restore the disk from a copy",
        )),
        (None, primary) => Ok(primary?),
    }
}
