//! The marks that other formats leave on a disk: recognising them, and erasing them.

use std::io;
use std::ops::Range;

use super::identify::Medium;
use crate::disk::Geometry;

/// The offset, the bytes, and what they mean.
const SIGNATURES: [(usize, &[u8], &str); 8] = [
    (0x438, b"\x53\xef", "an ext2, ext3 or ext4 file system"),
    (0, b"XFSB", "an XFS file system"),
    (3, b"NTFS    ", "an NTFS file system"),
    (0, b"hsqs", "a SquashFS file system"),
    (0, b"QFI\xfb", "a qcow2 image"),
    (0, b"LUKS\xba\xbe", "a LUKS volume"),
    (0, b"\x1f\x8b", "gzip data"),
    (510, b"\x55\xaa", "a partition table or a FAT file system"),
];

const CHUNK_BYTES: u64 = 64 << 10;
/// blkid looks no further from the start than LUKS2's last place for its second header, at 4 MiB.
const HEAD_BYTES: u64 = (4 << 20) + CHUNK_BYTES;
/// GPT, ZFS and RAID keep theirs at the end. The furthest, of a Promise controller, is 1.5 MiB before it.
const TAIL_BYTES: u64 = 2 << 20;

/// The format of a disk with these first bytes, if it is a known one.
pub fn find(start: &[u8]) -> Option<&'static str> {
    let is_there =
        |offset: usize, mark: &[u8]| start.get(offset..).is_some_and(|rest| rest.starts_with(mark));
    SIGNATURES.iter().find(|(offset, mark, _)| is_there(*offset, mark)).map(|&(.., what)| what)
}

/// The data at both ends of a disk that is about to be formatted with `geometry`, where every format has its signature.
pub fn remains(medium: &Medium, geometry: Geometry) -> Vec<Range<u64>> {
    // What rounding to whole cylinders left over belongs to the disk. What the user left out is not ours.
    let cylinder_bytes = geometry.total_bytes() / u64::from(geometry.cylinders());
    let is_whole = medium.total_bytes - geometry.total_bytes() < cylinder_bytes;
    let end = if is_whole { medium.total_bytes } else { geometry.total_bytes() };
    let tail = (end.saturating_sub(TAIL_BYTES) / CHUNK_BYTES * CHUNK_BYTES).max(HEAD_BYTES);
    let chunks = |start, end| (start..end).step_by(CHUNK_BYTES as usize);
    let all = chunks(0, HEAD_BYTES.min(end))
        .chain(chunks(tail, end))
        .map(|start| start..end.min(start + CHUNK_BYTES));
    // Zeros are left alone, so an image stays sparse. A bad sector need not stop mkfs.
    let has_data = |chunk: &Range<u64>| {
        medium
            .read(chunk.start, chunk.end - chunk.start)
            .is_ok_and(|bytes| bytes.iter().any(|&byte| byte != 0))
    };
    all.filter(has_data).collect()
}

pub fn erase(remains: Vec<Range<u64>>, write_at: impl Fn(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
    remains
        .into_iter()
        .try_for_each(|chunk| write_at(chunk.start, &vec![0; (chunk.end - chunk.start) as usize]))
}
