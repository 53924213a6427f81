//! The superblocks and the journal, on which all the rest of a repair stands.

use crate::error::Result;
use crate::format::{BlockNo, JournalHeader, Layout, Superblock};
use crate::fsck::read::{Volume, immovable};
use crate::fsck::survey::Survey;

/// Leaves every superblock sound, and the journal replayed and empty.
pub fn restore(survey: &Survey) -> Result<()> {
    let (volume, medium) = (survey.volume, &survey.volume.medium);
    // A new nonce comes first: it tells a mount that has lost its connection not to carry on.
    let claimed = Superblock { nonce: random()?, ..volume.superblock };
    let is_moved = volume.journal.header.is_some_and(|header| header.first_record != 0);
    medium.write(
        BlockNo(0),
        &if is_moved { claimed.to_sector_with_moved_journal() } else { claimed.to_sector() },
    )?;
    medium.flush()?;
    for backup in volume.layout.backups() {
        if !volume.holds_superblock(backup)? {
            medium.write(backup, &Superblock { nonce: 0, ..claimed }.to_sector())?;
        }
    }
    replay(survey)?;
    match volume.journal.header {
        Some(header) => begin_epoch(volume, header.epoch.wrapping_add(1), false)?,
        None => {
            begin_epoch(volume, random()?, false)?;
            erase_records(volume)?;
        }
    }
    if is_moved {
        medium.write(BlockNo(0), &claimed.to_sector())?;
        medium.flush()?;
    }
    Ok(())
}

/// Only the damaged records tell which data is untrusted, so it is cut out before they are voided.
fn replay(survey: &Survey) -> Result<()> {
    let (volume, medium) = (survey.volume, &survey.volume.medium);
    for (&home, block) in volume.journal.blocks.iter().filter(|(home, _)| !survey.pruned.contains_key(home)) {
        medium.write(home, block)?;
    }
    survey.pruned.iter().try_for_each(|(&home, block)| medium.write(home, block))?;
    medium.flush()?;
    // The journal then has the only copy of the root, and a read-only mount can still use that.
    let (root_block, _) = volume.layout.block_size().locate_inode(volume.layout.root());
    if medium.is_bad(root_block) && volume.journal.blocks.contains_key(&root_block) {
        return Err(immovable(root_block));
    }
    Ok(())
}

/// Epochs that are not in sequence could not be put in order, should the header be lost again.
fn erase_records(volume: &Volume) -> Result<()> {
    let zeros = vec![0; volume.layout.journal_blocks() as usize * volume.layout.block_size().bytes()];
    volume.medium.write(volume.layout.journal().start, &zeros)?;
    volume.medium.flush()
}

/// Voids every record in the journal.
pub fn begin_epoch(volume: &Volume, epoch: u64, in_use: bool) -> Result<()> {
    let header = JournalHeader { epoch, in_use, first_record: 0 };
    volume
        .medium
        .write(Layout::JOURNAL_HEADER, &header.to_block(volume.layout.block_size(), volume.checksum_seed))?;
    volume.medium.flush()
}

pub fn random() -> Result<u64> {
    Ok(uuid::Uuid::new_v4().as_u64_pair().1)
}
