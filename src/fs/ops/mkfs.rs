//! Making an empty file system. It writes a few dozen blocks, whatever the disk's size.

use std::sync::Arc;
use std::time::SystemTime;

use uuid::Uuid;

use crate::disk::{Content, Disk, Tag};
use crate::fs::cache::{Block, BlockRun, Cache, CachePolicy};
use crate::fs::error::Result;
use crate::fs::format::{
    BlockKind, BlockNo, ChecksumSeed, Feature, FileKind, Inode, JournalHeader, Layout, Superblock,
};
use crate::fs::journal::Journal;
use crate::fs::store::Volume;

/// What tells one new file system from another.
#[derive(Clone, Copy, Debug)]
pub struct Format {
    /// The owner of the root directory.
    pub uid: u32,
    pub gid: u32,
    pub uuid: Uuid,
    pub time: SystemTime,
    /// Whether file data gets checksums.
    pub has_sums: bool,
}

impl Format {
    pub fn owned_by(uid: u32, gid: u32) -> Self {
        Self { uid, gid, uuid: Uuid::new_v4(), time: SystemTime::now(), has_sums: true }
    }
}

/// Formats a disk, whatever it holds.
pub fn format(disk: Arc<dyn Disk>, format: &Format) -> Result<Superblock> {
    let plain = Superblock::new(disk.geometry(), format.uuid)?;
    let superblock = if format.has_sums { plain.with(Feature::DataSums) } else { plain };
    let cache = Cache::new(disk, &superblock, 0, CachePolicy::Lru);
    write_fixed_blocks(&cache, &superblock)?;
    let volume = Volume::new(Journal::open(cache, superblock, false)?);
    // This writes the primary superblock.
    volume.journal.start()?;
    volume.transact(|store| {
        let number = superblock.layout.root();
        let mut root = Inode::new(FileKind::Directory, 0o755, format.time.into());
        (root.uid, root.gid, root.links, root.parent) =
            (format.uid.into(), format.gid.into(), 2.into(), number.0.into());
        assert_eq!(store.allocate_inode(number, root)?.number, number, "the first inode is the root");
        Ok(())
    })?;
    volume.journal.close()?;
    Ok(superblock)
}

/// An empty ledger and group table, a clean journal, and the superblock's backups.
fn write_fixed_blocks(cache: &Cache, superblock: &Superblock) -> Result<()> {
    let (layout, checksum_seed) = (&superblock.layout, ChecksumSeed::new(superblock.uuid));
    let write =
        |address, bytes: &[u8], content| cache.write(BlockRun { address, bytes, tag: Tag::of(content) });
    let header =
        JournalHeader { is_wiped: true, ..JournalHeader::plain(superblock.uuid.as_u64_pair().1, false) };
    write(Layout::JOURNAL_HEADER, &header.to_block(layout.block_size(), checksum_seed), Content::Journal)?;
    for address in (layout.ledger().0..layout.group_table().end.0).map(BlockNo) {
        let kind = if address == layout.ledger() { BlockKind::Ledger } else { BlockKind::GroupTable };
        let mut block = Block::empty(kind, address, layout.block_size());
        checksum_seed.apply(block.bytes_mut());
        write(address, &block, kind.content())?;
    }
    let mut backup = superblock.to_sector();
    backup.resize(layout.block_size().bytes(), 0);
    layout.backups().try_for_each(|address| write(address, &backup, Content::Superblock))?;
    Ok(cache.disk().flush()?)
}
