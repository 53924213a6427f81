//! Where a file's bytes lie in a tar. A sparse file's map has four spellings:
//!
//! | format | its offsets and lengths are |
//! | --- | --- |
//! | GNU | in the header, and in blocks after it |
//! | pax 0.0 | in a pair of records each |
//! | pax 0.1 | in one record, between commas |
//! | pax 1.0 | on lines before the data, after their count |

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use tar::{GnuExtSparseHeader, GnuHeader, GnuSparseHeader};

use super::{BLOCK_BYTES, damaged, number};
use crate::fs::archive::tree::{Contents, Member};

/// Offsets and lengths, in turn.
pub type Map = Vec<u64>;

/// Reads a GNU map. `next` is the offset after the header, and moves to the data.
pub fn read_gnu_map(tar: &File, header: &GnuHeader, next: &mut u64) -> io::Result<Map> {
    let mut map = Map::new();
    let mut add = |parts: &[GnuSparseHeader]| -> io::Result<()> {
        for part in parts.iter().filter(|part| !part.is_empty()) {
            map.extend([part.offset()?, part.length()?]);
        }
        Ok(())
    };
    add(&header.sparse)?;
    let (mut goes_on, mut block) = (header.is_extended(), GnuExtSparseHeader::new());
    while goes_on {
        tar.read_exact_at(block.as_mut_bytes(), *next)?;
        *next += BLOCK_BYTES as u64;
        add(block.sparse())?;
        goes_on = block.is_extended();
    }
    Ok(map)
}

/// Reads a pax 1.0 map from the start of `stored`, and leaves that as the data.
pub fn read_leading_map(tar: &File, stored: &mut Range<u64>) -> io::Result<Map> {
    let (mut count, mut map, mut line, mut block) = (None::<u64>, Map::new(), Vec::new(), [0; BLOCK_BYTES]);
    while stored.start + BLOCK_BYTES as u64 <= stored.end && line.len() < BLOCK_BYTES {
        tar.read_exact_at(&mut block, stored.start)?;
        stored.start += BLOCK_BYTES as u64;
        for byte in block {
            if byte != b'\n' {
                line.push(byte);
                continue;
            }
            let value = number(&std::mem::take(&mut line))?;
            map.extend(count.and(Some(value)));
            if count.get_or_insert(value).checked_mul(2) == Some(map.len() as u64) {
                return Ok(map);
            }
        }
    }
    Err(malformed())
}

fn malformed() -> io::Error {
    damaged("its map of holes is malformed")
}

/// A regular file in a tar.
struct TarFile {
    tar: Arc<File>,
    /// Each stretch of data: its place in the file, and its offset in the tar.
    parts: Vec<(Range<u64>, u64)>,
}

/// Gives `member` the data that `map` describes and `stored` holds.
pub fn attach(member: &mut Member, tar: &Arc<File>, map: &Map, stored: Range<u64>) -> io::Result<()> {
    let (pairs, []) = map.as_chunks() else { return Err(malformed()) };
    let (mut parts, mut reached, mut next) = (Vec::new(), 0, stored.start);
    for &[offset, length] in pairs {
        let end =
            offset.checked_add(length).filter(|&end| offset >= reached && end <= member.attributes.size);
        reached = end.ok_or_else(malformed)?;
        member.add_data(offset..reached);
        parts.push((offset..reached, next));
        next += length;
    }
    member.contents = Box::new(TarFile { tar: tar.clone(), parts });
    if next == stored.end { Ok(()) } else { Err(malformed()) }
}

impl Contents for TarFile {
    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> io::Result<()> {
        let (end, mut filled) = (offset + buffer.len() as u64, 0);
        let later = &self.parts[self.parts.partition_point(|(part, _)| part.end <= offset)..];
        for (part, stored_at) in later.iter().take_while(|(part, _)| part.start < end) {
            let (from, to) = (part.start.max(offset), part.end.min(end));
            let place = (from - offset) as usize..(to - offset) as usize;
            buffer[filled..place.start].fill(0);
            filled = place.end;
            self.tar.read_exact_at(&mut buffer[place], stored_at + (from - part.start))?;
        }
        buffer[filled..].fill(0);
        Ok(())
    }
}
