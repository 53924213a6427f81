//! Restores the superblocks and the journal. Every later stage commits through the journal, so this runs
//! first.

use crate::fs::error::Result;
use crate::fs::format::{BlockNo, JournalHeader, Layout, Superblock};
use crate::fs::fsck::read::{RawVolume, immovable};
use crate::fs::fsck::scan::Scan;

/// Leaves every superblock sound, and the journal replayed and empty. Returns the superblock as it now is.
pub fn restore(scan: &Scan) -> Result<Superblock> {
    let (volume, medium) = (scan.volume, &scan.volume.medium);
    // The nonce changes first, so that a mount that has lost its connection refuses to resume.
    let claimed = Superblock { nonce: random(), ..volume.superblock.with(scan.features) };
    // While the journal is moved or spaced, the superblock must keep saying so.
    let flagged = claimed.with(volume.journal.header.map(JournalHeader::features).unwrap_or_default());
    medium.write(BlockNo(0), &flagged.to_sector())?;
    medium.flush()?;
    for backup in volume.layout.backups() {
        if claimed.features != volume.superblock.features || !volume.holds_superblock(backup)? {
            medium.write(backup, &Superblock { nonce: 0, ..claimed }.to_sector())?;
        }
    }
    replay(scan)?;
    match volume.journal.header {
        Some(header) => begin_epoch(volume, header.epoch.wrapping_add(1), false)?,
        None => {
            begin_epoch(volume, random(), false)?;
            erase_records(volume)?;
        }
    }
    if flagged != claimed {
        medium.write(BlockNo(0), &claimed.to_sector())?;
        medium.flush()?;
    }
    Ok(claimed)
}

/// Writes the journal's blocks home, using the scan's pruned copy where there is one. Untrusted data must be
/// cut out now, because only the damaged records identify it and they are about to be discarded.
fn replay(scan: &Scan) -> Result<()> {
    let (volume, medium) = (scan.volume, &scan.volume.medium);
    for (&home, block) in volume.journal.blocks.iter().filter(|(home, _)| !scan.pruned.contains_key(home)) {
        medium.write(home, block)?;
    }
    scan.pruned.iter().try_for_each(|(&home, block)| medium.write(home, block))?;
    medium.flush()?;
    // If the root's block is bad, the journal has its only copy. Keep that for a read-only mount.
    let root_block = volume.root_block();
    if medium.is_bad(root_block) && volume.journal.blocks.contains_key(&root_block) {
        return Err(immovable(root_block));
    }
    Ok(())
}

/// Zeroes the log. The new epoch is random, so if the header were lost again, old records could not be
/// ordered against new ones.
fn erase_records(volume: &RawVolume) -> Result<()> {
    let zeros = vec![0; volume.layout.journal_blocks() as usize * volume.layout.block_size().bytes()];
    volume.medium.write(volume.layout.journal().start, &zeros)?;
    volume.medium.flush()
}

/// Writes and flushes a new journal header, which invalidates the records of every other epoch.
pub fn begin_epoch(volume: &RawVolume, epoch: u64, in_use: bool) -> Result<()> {
    let header = JournalHeader::plain(epoch, in_use);
    let block = header.to_block(volume.layout.block_size(), volume.checksum_seed);
    volume.medium.write(Layout::JOURNAL_HEADER, &block)?;
    volume.medium.flush()
}

pub fn random() -> u64 {
    uuid::Uuid::new_v4().as_u64_pair().1
}
