//! Keeping an image sparse: writing zeros by making a hole, and telling a client where the holes are.

use std::io;
use std::ops::Range;

use super::shared::DiskClient;

/// A reply may describe less than was asked for.
pub const STRETCH_LIMIT: usize = 4096;
const PAGE_BYTES: u64 = 4096;
const LARGEST_WRITE_BYTES: u64 = 64 << 10;

impl DiskClient<'_> {
    /// Makes `bytes` read as zeros. Unless they `must_be_allocated`, only what a discard leaves is written.
    pub fn write_zeros(&self, bytes: Range<u64>, must_be_allocated: bool) -> io::Result<()> {
        let image = || self.sparse_image().filter(|_| !must_be_allocated);
        if image().is_some() {
            self.discard(bytes.start, bytes.end - bytes.start)?;
        }
        // A discard usually leaves at most a page at each end, so the writes start small.
        let (mut offset, mut step_bytes) = (bytes.start, PAGE_BYTES);
        loop {
            if let Some(data) = image().map(|image| image.next_data(offset)).filter(|&data| data > offset) {
                (offset, step_bytes) = (data, PAGE_BYTES);
            }
            if offset >= bytes.end {
                return Ok(());
            }
            let end = bytes.end.min((offset + 1).next_multiple_of(step_bytes));
            self.write(offset, &[0; LARGEST_WRITE_BYTES as usize][..(end - offset) as usize])?;
            (offset, step_bytes) = (end, LARGEST_WRITE_BYTES.min(2 * step_bytes));
        }
    }

    /// The first stretches of `bytes`, each with its length and whether it is a hole.
    pub fn stretches(&self, bytes: Range<u64>, limit: usize) -> io::Result<Vec<(u32, bool)>> {
        self.check_readable(&bytes)?;
        let (mut offset, mut stretches) = (bytes.start, Vec::new());
        while offset < bytes.end && stretches.len() < limit {
            let (end, is_hole) = match self.sparse_image().map(|image| (image, image.next_data(offset))) {
                Some((_, data)) if data > offset => (data, true),
                // Another client may be making a hole here, and any byte may be called data.
                Some((image, _)) => (image.next_hole(offset).max(offset + 1), false),
                None => (bytes.end, false),
            };
            stretches.push(((end.min(bytes.end) - offset) as u32, is_hole));
            offset = end;
        }
        Ok(stretches)
    }
}
