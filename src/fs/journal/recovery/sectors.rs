//! Reading past bad sectors.
//!
//! A sector counts as bad only if it fails twice, and the disk answers another read in between. An outage
//! that was taken for bad sectors would make recovery or repair discard what they hold.

use std::io;

use crate::disk::{Content, Disk, Sector, Tag};

/// Fills `buffer` from `first` on, with zeros for each bad sector, and returns those sectors in order.
/// An error means that the whole disk has failed.
pub fn read_around_bad_sectors(
    disk: &dyn Disk,
    first: Sector,
    buffer: &mut [u8],
    content: Content,
) -> io::Result<Vec<Sector>> {
    let (sector_bytes, tag) = (disk.geometry().sector_bytes(), Tag::of(content));
    let Err(error) = disk.read(first, buffer, tag) else { return Ok(Vec::new()) };
    if !still_answers(disk) {
        return Err(error);
    }
    // Halving finds one bad sector among a million in forty reads.
    if let half @ 1.. = buffer.len() / sector_bytes / 2 {
        let (front, back) = buffer.split_at_mut(half * sector_bytes);
        let mut bad = read_around_bad_sectors(disk, first, front, content)?;
        bad.extend(read_around_bad_sectors(disk, Sector(first.0 + half as u64), back, content)?);
        return Ok(bad);
    }
    if disk.read(first, buffer, tag).is_ok() {
        return Ok(Vec::new());
    }
    buffer.fill(0);
    Ok(vec![first])
}

/// Whether the disk can be read at all. The three probes lie far apart, so that one scratch misses some.
fn still_answers(disk: &dyn Disk) -> bool {
    let geometry = disk.geometry();
    let last = geometry.total_bytes() / geometry.sector_bytes() as u64 - 1;
    let mut sector = vec![0; geometry.sector_bytes()];
    [0, last / 2, last].into_iter().any(|at| disk.read(Sector(at), &mut sector, Tag::default()).is_ok())
}
