//! The calls that move or find a file's bytes. Each returns its result as text.
//!
//! What O_DIRECT makes of unaligned requests depends on the device, so only [`direct`] makes any.

use std::fs::File;
use std::io;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::LazyLock;

use memmap2::{MmapMut, MmapOptions};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, copy_file_range, fcntl};
use nix::unistd::{Whence, lseek};

use super::argument::LENGTH_LIMIT;
use crate::proc;
use crate::trial::compare::contents;
use crate::trial::compare::status::error_name;
use crate::trial::compare::watchdog::memory_file;

const PAGE_BYTES: usize = 4096;
/// On ext4 with blocks of 4 KiB.
pub const LARGEST_FILE_BYTES: u64 = (1 << 44) - 4096;
/// How much of a supposed hole is read to see that it is one.
const CHECKED_HOLE_BYTES: u64 = 128 << 10;

/// Bytes to write: never zero, and different for each pattern and at each position.
fn pattern_bytes(pattern: u8, length: usize) -> &'static [u8] {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut random = fastrand::Rng::with_seed(0);
        let period: Vec<_> = (0..65_521).map(|_| random.u8(1..)).collect();
        period.repeat(LENGTH_LIMIT / period.len() + 2)
    });
    &NOISE[pattern.into()..][..length]
}

fn has_flag(file: &File, flag: OFlag) -> io::Result<bool> {
    Ok(fcntl(file, FcntlArg::F_GETFL)? & flag.bits() != 0)
}

/// Lends `transfer` a buffer and an offset that suit `file`.
fn with_buffer<T>(
    file: &File,
    offset: u64,
    length: usize,
    transfer: impl FnOnce(&mut [u8], u64) -> io::Result<T>,
) -> io::Result<T> {
    if has_flag(file, OFlag::O_DIRECT)? {
        let mut aligned = MmapMut::map_anon(length.next_multiple_of(PAGE_BYTES))?;
        transfer(&mut aligned, offset - offset % PAGE_BYTES as u64)
    } else {
        transfer(&mut vec![0; length], offset)
    }
}

pub fn read(file: &File, offset: u64, length: usize) -> io::Result<String> {
    with_buffer(file, offset, length, |buffer, offset| {
        let count = file.read_at(buffer, offset)?;
        Ok(contents::of_bytes(&buffer[..count]))
    })
}

pub fn write(file: &File, offset: u64, length: usize, pattern: u8) -> io::Result<String> {
    let appends = has_flag(file, OFlag::O_APPEND)?;
    if appends && has_flag(file, OFlag::O_DIRECT)? && file.metadata()?.len() % PAGE_BYTES as u64 != 0 {
        return Ok("not made: unaligned".into());
    }
    with_buffer(file, offset, length, |buffer, offset| {
        buffer.copy_from_slice(pattern_bytes(pattern, buffer.len()));
        Ok(file.write_at(buffer, offset)?.to_string())
    })
}

/// Reads and then writes with O_DIRECT, aligned or not. The first two pages are written beforehand, because ext4
/// overlooks alignment in a hole, and moves the times even for a write that it refuses.
pub fn direct(file: &File, offset: u64, length: usize) -> io::Result<String> {
    let path = proc::path_of(file);
    let file = File::options().read(true).write(true).custom_flags(libc::O_DIRECT).open(path)?;
    write(&file, 0, 2 * PAGE_BYTES, 0)?;
    let mut buffer = MmapMut::map_anon(length.max(1))?;
    let outcomes = [file.read_at(&mut buffer[..length], offset), file.write_at(&buffer[..length], offset)];
    let [read, written] = outcomes.map(|outcome| outcome.map_or_else(error_name, |count| count.to_string()));
    Ok(format!("read {read}, write {written}"))
}

pub fn copy(from: &File, offset: u64, to: &File, at: u64, length: usize) -> io::Result<String> {
    if has_flag(from, OFlag::O_DIRECT)? || has_flag(to, OFlag::O_DIRECT)? {
        return Ok("not made: O_DIRECT".into());
    }
    let copied_bytes = from.metadata()?.len().saturating_sub(offset).min(length as u64);
    // The kernel answers this for FUSE, without knowing how large a file may be.
    if copied_bytes == 0 && at >= LARGEST_FILE_BYTES {
        return Ok("not made: nothing to copy".into());
    }
    Ok(copy_file_range(from, Some(&mut (offset as i64)), to, Some(&mut (at as i64)), length)?.to_string())
}

/// How much of a range lies within the file. A mapping's bytes past the end mean nothing.
fn mappable(file: &File, offset: u64, length: usize) -> io::Result<usize> {
    let metadata = file.metadata()?;
    let size = if metadata.is_file() { metadata.len() } else { 0 };
    Ok(size.saturating_sub(offset).min(length as u64) as usize)
}

// Both of these let the kernel touch the mapping, by way of a file in memory: where a fault would end this
// process with SIGBUS, the call fails with EFAULT instead.

pub fn read_mapped(file: &File, offset: u64, length: usize) -> io::Result<String> {
    let mut bytes = vec![0; mappable(file, offset, length)?];
    // SAFETY: the file is in a work directory that only this thread uses, and only the kernel reads the mapping.
    let map = unsafe { MmapOptions::new().offset(offset).len(bytes.len()).map(file)? };
    let relay = memory_file()?;
    relay.write_all_at(&map, 0)?;
    relay.read_exact_at(&mut bytes, 0)?;
    Ok(contents::of_bytes(&bytes))
}

pub fn write_mapped(file: &File, offset: u64, length: usize, pattern: u8) -> io::Result<String> {
    let length = mappable(file, offset, length)?;
    // SAFETY: the file is in a work directory that only this thread uses, and only the kernel writes the mapping.
    let mut map = unsafe { MmapOptions::new().offset(offset).len(length).map_mut(file)? };
    let relay = memory_file()?;
    relay.write_all_at(pattern_bytes(pattern, length), 0)?;
    relay.read_exact_at(&mut map, 0)?;
    // POSIX lets the file's times stay unchanged until an msync, so only some writes make one.
    if pattern.is_multiple_of(16) {
        map.flush()?;
    }
    Ok(length.to_string())
}

/// Seeks. Unless holes must be `exact`, any answer is accepted that does not call data a hole.
pub fn seek(file: &File, offset: u64, whence: u32, exact: bool) -> io::Result<String> {
    let metadata = file.metadata()?;
    let size = metadata.len();
    let wanted = match whence as i32 {
        _ if !metadata.is_file() => return Ok("not made: positions in a directory are its own affair".into()),
        libc::SEEK_DATA => Whence::SeekData,
        libc::SEEK_HOLE => Whence::SeekHole,
        _ => return Ok(lseek(file, (offset as i64).wrapping_neg(), Whence::SeekEnd)?.to_string()),
    };
    let hole = match (lseek(file, offset as i64, wanted).map(|found| found as u64), wanted) {
        (answer, _) if exact || offset >= size => return Ok(answer?.to_string()),
        (Ok(found), _) if !(offset..=size).contains(&found) => {
            return Ok(format!("{found}, which is out of range"));
        }
        (Err(Errno::ENXIO), Whence::SeekData) => offset..size,
        (answer, Whence::SeekData) => offset..answer?,
        (answer, _) => answer?..size.min(answer? + 1),
    };
    let mut bytes = vec![0; (hole.end - hole.start).min(CHECKED_HOLE_BYTES) as usize];
    File::open(proc::path_of(file))?.read_exact_at(&mut bytes, hole.start)?;
    Ok(if contents::is_zero(&bytes) { "no data hidden".into() } else { format!("data in the hole {hole:?}") })
}
