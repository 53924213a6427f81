//! The marks that other formats leave on a disk: recognising them, and erasing them.

use std::io;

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

/// Zeroes both ends of a disk that is about to be formatted with `geometry`, and so every format's signature.
pub fn erase(
    medium: &Medium,
    geometry: Geometry,
    write_at: impl Fn(u64, &[u8]) -> io::Result<()>,
) -> io::Result<()> {
    // What rounding to whole cylinders left over belongs to the disk. What the user left out is not ours.
    let cylinder_bytes = geometry.total_bytes() / u64::from(geometry.cylinders());
    let is_whole = medium.total_bytes - geometry.total_bytes() < cylinder_bytes;
    let end = if is_whole { medium.total_bytes } else { geometry.total_bytes() };
    let tail = (end.saturating_sub(TAIL_BYTES) / CHUNK_BYTES * CHUNK_BYTES).max(HEAD_BYTES);
    let chunks = |start, end| (start..end).step_by(CHUNK_BYTES as usize);
    for offset in chunks(0, HEAD_BYTES.min(end)).chain(chunks(tail, end)) {
        // Zeros are left alone, so an image stays sparse. A bad sector need not stop mkfs.
        if let Ok(mut chunk) = medium.read(offset, CHUNK_BYTES.min(end - offset))
            && chunk.iter().any(|&byte| byte != 0)
        {
            chunk.fill(0);
            write_at(offset, &chunk)?;
        }
    }
    Ok(())
}
