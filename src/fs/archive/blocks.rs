//! A disk as bytes: which of them are in use, and copying and zeroing those.

use std::io;
use std::ops::Range;

use rangemap::RangeSet;

use super::Meter;
use super::tree::{CHUNK_BYTES, chunks_of, is_zeros};
use crate::disk::{Content, Disk, Sector, Tag};
use crate::fs::attach::Location;
use crate::fs::format::{Bitmap, BlockNo, Layout};
use crate::fs::fsck;
use crate::fs::fsck::read::RawVolume;

const DISCARD_BYTES: u64 = 1 << 30;

pub fn bytes_of(layout: &Layout, blocks: Range<BlockNo>) -> Range<u64> {
    blocks.start.0 * layout.block_size() as u64..blocks.end.0 * layout.block_size() as u64
}

pub fn total_bytes(ranges: &RangeSet<u64>) -> u64 {
    ranges.iter().map(|bytes| bytes.end - bytes.start).sum()
}

/// The bytes that a mount could read, once it had replayed the journal. Where a bitmap is damaged, that is its
/// whole group.
pub fn bytes_in_use(volume: &RawVolume, journal_end: BlockNo) -> io::Result<RangeSet<u64>> {
    let (layout, mut used) = (volume.layout, RangeSet::new());
    let mut add = |blocks| used.insert(bytes_of(&layout, blocks));
    add(BlockNo(0)..journal_end);
    add(layout.ledger()..layout.group_table().end);
    layout.backups().chain(layout.later_table_blocks()).for_each(|block| add(block..block + 1));
    for (group, counts) in layout.groups().zip(volume.group_counts()?) {
        let area = layout.file_area(group);
        match volume.bitmap(group, Bitmap::Used, counts)? {
            None => add(layout.bitmap(group, Bitmap::Used)..area.end),
            Some(words) if words.is_empty() => {}
            Some(words) => {
                add(layout.bitmap(group, Bitmap::Used)..area.start);
                let set =
                    fsck::blocks_in(words, layout.group_start(group)).filter(|block| area.contains(block));
                let set = Vec::from_iter(set);
                set.chunk_by(|a, b| *a + 1 == *b).for_each(|run| add(run[0]..run[0] + run.len() as u64));
            }
        }
    }
    Ok(used)
}

fn sector_at(disk: &dyn Disk, offset: u64) -> Sector {
    Sector(offset / disk.geometry().sector_bytes() as u64)
}

/// Reads `ranges` piece by piece, and gives `take` each with its offset.
pub fn read_all(
    disk: &dyn Disk,
    ranges: impl IntoIterator<Item = Range<u64>>,
    mut take: impl FnMut(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    let mut buffer = vec![0; CHUNK_BYTES];
    for (offset, length) in ranges.into_iter().flat_map(chunks_of) {
        disk.read(sector_at(disk, offset), &mut buffer[..length], Tag::default())?;
        take(offset, &buffer[..length])?;
    }
    Ok(())
}

/// Copies a file system that is not in use to a disk of the same geometry. The superblocks go last, so a copy
/// that is cut short is not taken for a file system.
pub fn copy(from: &dyn Disk, to: &dyn Disk, layout: &Layout, meter: &dyn Meter) -> io::Result<()> {
    let volume = fsck::open(from, &|_, _, _| {})?;
    let has_records = volume.journal.header.is_none_or(|header| header.in_use);
    let mut rest =
        bytes_in_use(&volume, if has_records { layout.journal().end } else { layout.journal().start })?;
    meter.begin("writing", total_bytes(&rest));
    let superblocks = layout.backups().chain([BlockNo(0)]).map(|block| bytes_of(layout, block..block + 1));
    let superblocks = Vec::from_iter(superblocks);
    superblocks.iter().for_each(|bytes| rest.remove(bytes.clone()));
    for (ranges, content) in [(Vec::from_iter(rest), Content::default()), (superblocks, Content::Superblock)]
    {
        read_all(from, ranges, |offset, bytes| {
            meter.advance(bytes.len() as u64);
            to.write(sector_at(to, offset), bytes, Tag::of(content))
        })?;
        to.flush()?;
    }
    Ok(())
}

/// Zeroes a whole disk, before it is formatted with a UUID that it may have had before.
///
/// The UUID is all that tells a block from one of an earlier format. With the same UUID, recovery would replay an
/// old record once the journal reached its epoch again, and fsck would take old inodes for lost files.
pub fn wipe(disk: &dyn Disk, location: Option<&Location>, meter: &dyn Meter) -> io::Result<()> {
    let end = disk.geometry().total_bytes();
    // The last bytes of an image show whether it was truncated, so they are not punched out.
    let tail = end.saturating_sub(CHUNK_BYTES as u64) / CHUNK_BYTES as u64 * CHUNK_BYTES as u64;
    let discard =
        |offset: u64| disk.discard(sector_at(disk, offset), DISCARD_BYTES.min(tail - offset) as usize);
    let is_discarded = (0..tail).step_by(DISCARD_BYTES as usize).try_for_each(discard).is_ok();
    // Only a hole in a file is sure to read as zeros.
    let is_file = location.and_then(Location::path).is_some_and(|path| path.is_file());
    let unknown = if is_discarded && is_file { tail..end } else { 0..end };
    meter.begin("erasing", unknown.end - unknown.start);
    let zeros = vec![0; CHUNK_BYTES];
    read_all(disk, [unknown], |offset, bytes| {
        meter.advance(bytes.len() as u64);
        if is_zeros(bytes) {
            Ok(())
        } else {
            disk.write(sector_at(disk, offset), &zeros[..bytes.len()], Tag::default())
        }
    })?;
    disk.flush()
}
