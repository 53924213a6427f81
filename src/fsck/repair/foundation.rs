//! The superblocks and the journal, on which all the rest of a repair stands.

use crate::disk::{Content, Tag};
use crate::error::Result;
use crate::format::{BlockNo, JournalHeader, Layout, Superblock};
use crate::fsck::read::Volume;

/// Leaves every superblock sound, and the journal replayed and empty.
pub fn restore(volume: &Volume) -> Result<()> {
    // A new nonce comes first: it tells a mount that has lost its connection not to carry on.
    let claimed = Superblock { nonce: random()?, ..volume.superblock };
    write(volume, BlockNo(0), &claimed.to_sector(), Content::Superblock)?;
    volume.disk.flush()?;
    for backup in volume.layout.backups() {
        if !volume.holds_superblock(backup)? {
            write(volume, backup, &Superblock { nonce: 0, ..claimed }.to_sector(), Content::Superblock)?;
        }
    }
    for (&home, block) in &volume.journal.blocks {
        write(volume, home, block, Content::Journal)?;
    }
    volume.disk.flush()?;
    match volume.journal.header {
        Some(header) => begin_epoch(volume, header.epoch.wrapping_add(1), false),
        None => {
            begin_epoch(volume, random()?, false)?;
            erase_records(volume)
        }
    }
}

/// Epochs that are not in sequence could not be put in order, should the header be lost again.
fn erase_records(volume: &Volume) -> Result<()> {
    let zeros = vec![0; volume.layout.journal_blocks() as usize * volume.layout.block_size().bytes()];
    write(volume, volume.layout.journal().start, &zeros, Content::Journal)?;
    Ok(volume.disk.flush()?)
}

/// Voids every record in the journal.
pub fn begin_epoch(volume: &Volume, epoch: u64, in_use: bool) -> Result<()> {
    let header =
        JournalHeader { epoch, in_use, first_record: 0 }.to_block(volume.layout.block_size(), volume.seal);
    write(volume, Layout::JOURNAL_HEADER, &header, Content::Journal)?;
    Ok(volume.disk.flush()?)
}

pub fn write(volume: &Volume, address: BlockNo, bytes: &[u8], content: Content) -> Result<()> {
    Ok(volume.disk.write(volume.layout.sector_of(address), bytes, Tag::of(content))?)
}

pub fn random() -> Result<u64> {
    Ok(getrandom::u64().map_err(std::io::Error::other)?)
}
