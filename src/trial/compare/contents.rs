//! Short descriptions of bytes, equal when the bytes are.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, MetadataExt};

use nix::errno::Errno;
use nix::unistd::{Whence, lseek};

use crate::fs::format::crc32c;
use crate::text::Escaped;

const SHOWN_BYTES: usize = 48;
const BLOCK_BYTES: usize = 4096;
const CHUNK_BYTES: usize = 64 * BLOCK_BYTES;
/// Files up to this size are read whole, without trusting the file system about its holes.
const SMALL_FILE_BYTES: u64 = 1 << 20;
/// Reading stops this far past a file's allocated size, since SEEK_DATA is then not skipping its holes.
const SLACK_BYTES: u64 = 256 << 20;

pub fn of_bytes(bytes: &[u8]) -> String {
    if bytes.len() <= SHOWN_BYTES {
        format!("\"{}\"", Escaped(bytes))
    } else if is_zero(bytes) {
        format!("{} zeros", bytes.len())
    } else {
        format!("{} bytes with checksum {:08x}", bytes.len(), crc32c(0, bytes))
    }
}

pub fn is_zero(bytes: &[u8]) -> bool {
    bytes.chunks(BLOCK_BYTES).all(|block| block == &[0; BLOCK_BYTES][..block.len()])
}

/// Describes a whole file. A hole and written zeros are alike, and a huge hole takes no time.
pub fn of_file(file: &File) -> io::Result<String> {
    let metadata = file.metadata()?;
    let size = metadata.len();
    let mut buffer = vec![0; size.min(CHUNK_BYTES as u64) as usize];
    if size <= SHOWN_BYTES as u64 {
        file.read_exact_at(&mut buffer, 0)?;
        return Ok(of_bytes(&buffer));
    }
    let mut budget = metadata.blocks().saturating_mul(512).saturating_add(SLACK_BYTES);
    let (mut offset, mut checksum) = (0, 0);
    while offset < size {
        if size > SMALL_FILE_BYTES {
            match lseek(file, offset as i64, Whence::SeekData) {
                Ok(data) => offset = offset.max((data - data % BLOCK_BYTES as i64) as u64),
                Err(Errno::ENXIO) => break,
                // Without SEEK_DATA the holes are read as zeros.
                Err(_) => {}
            }
        }
        let chunk = &mut buffer[..size.saturating_sub(offset).min(CHUNK_BYTES as u64) as usize];
        file.read_exact_at(chunk, offset)?;
        for block in chunk.chunks(BLOCK_BYTES) {
            if !is_zero(block) {
                checksum = crc32c(crc32c(checksum, &offset.to_le_bytes()), block);
            }
            offset += block.len() as u64;
        }
        let Some(left) = budget.checked_sub(chunk.len() as u64) else {
            return Ok("too large to read, as SEEK_DATA skips none of its holes".into());
        };
        budget = left;
    }
    Ok(format!("checksum {checksum:08x}"))
}
