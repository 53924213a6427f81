//! Growing an unmounted file system into a larger disk.
//!
//! Nothing moves, and nothing that the old file system uses is changed. A new group needs no bitmaps, because its
//! counts in the group table are zero, and the bits and counts past the old end are zero already. So growing is
//! three steps, each flushed before the next:
//!
//! 1. write the blocks that the group table gains;
//! 2. write the superblock's backups;
//! 3. write the superblock, which is one sector and the commit point.
//!
//! The backups go before the superblock so that none is ever left with the old size: a repair from such a backup
//! would cut off the files beyond it. The journal is left as it is, since its records hold at either size.

#[cfg(test)]
mod tests;

use crate::disk::{Content, Disk, Sector, Tag};
use crate::fs::cache::Block;
use crate::fs::error::{Error, Result};
use crate::fs::format::{BlockKind, BlockNo, ChecksumSeed, Features, JournalHeader, Layout, Superblock};
use crate::fs::fsck::OnProgress;

/// What [`grow`] found, and what it left.
pub struct Growth {
    pub before: Layout,
    pub after: Layout,
}

/// Makes the file system on `disk` fill it.
pub fn grow(disk: &dyn Disk, progress: OnProgress) -> Result<Growth> {
    let old = Superblock::parse(&read_sector(disk, Sector(0), Content::Superblock)?)?;
    old.check_writable()?;
    let new = old.grown(disk.geometry()).ok_or(Error::Invalid("the disk is smaller than its file system"))?;
    if new != old {
        let flagged = new.with(journal_features(disk, &old)?);
        extend_group_table(disk, &old.layout, &new, progress)?;
        let backup = Superblock { nonce: 0, ..new }.to_block();
        let backups: Vec<_> = new.layout.backups().collect();
        write_durably(disk, &new.layout, &backups, Content::Superblock, progress, |_| backup.clone())?;
        disk.write(Sector(0), &flagged.to_sector(), Tag::of(Content::Superblock))?;
        disk.flush()?;
    }
    Ok(Growth { before: old.layout, after: new.layout })
}

fn read_sector(disk: &dyn Disk, sector: Sector, content: Content) -> Result<Vec<u8>> {
    let mut bytes = vec![0; disk.geometry().sector_bytes()];
    disk.read(sector, &mut bytes, Tag::of(content))?;
    Ok(bytes)
}

/// The flags that a journal which awaits its replay needs the superblock to keep.
fn journal_features(disk: &dyn Disk, superblock: &Superblock) -> Result<Features> {
    let sector = read_sector(disk, superblock.layout.sector_of(Layout::JOURNAL_HEADER), Content::Journal)?;
    let header = JournalHeader::parse(&sector, ChecksumSeed::new(superblock.uuid));
    Ok(header.map_err(|cause| Error::damaged(Layout::JOURNAL_HEADER, cause))?.features())
}

fn extend_group_table(disk: &dyn Disk, old: &Layout, new: &Superblock, progress: OnProgress) -> Result<()> {
    let (layout, kind, checksum_seed) = (new.layout, BlockKind::GroupTable, ChecksumSeed::new(new.uuid));
    let gained: Vec<_> = layout.later_table_blocks().skip(old.later_table_blocks().count()).collect();
    write_durably(disk, &layout, &gained, kind.content(), progress, |address| {
        let mut block = Block::empty(kind, address, layout.block_size());
        checksum_seed.apply(block.bytes_mut());
        block.to_vec()
    })
}

fn write_durably(
    disk: &dyn Disk,
    layout: &Layout,
    addresses: &[BlockNo],
    content: Content,
    progress: OnProgress,
    block_at: impl Fn(BlockNo) -> Vec<u8>,
) -> Result<()> {
    let pass = if content == Content::Superblock { "writing superblocks" } else { "adding groups" };
    for (done, &address) in (0..).zip(addresses) {
        progress(pass, done, addresses.len() as u64);
        disk.write(layout.sector_of(address), &block_at(address), Tag::of(content))?;
    }
    Ok(disk.flush()?)
}
