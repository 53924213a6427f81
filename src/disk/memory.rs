//! A disk in memory. It stores only what was written, and a fork shares that until either changes.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;
use rustc_hash::FxHashMap;

use super::{Disk, Geometry, Hints, Sector, Tag};

const PAGE_BYTES: usize = 4096;

/// A sparse disk that lives as long as the value does.
pub struct MemoryDisk {
    geometry: Geometry,
    pages: RwLock<FxHashMap<u64, Arc<[u8; PAGE_BYTES]>>>,
}

impl MemoryDisk {
    /// A disk of zeros.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, pages: RwLock::default() }
    }

    /// An independent copy.
    pub fn fork(&self) -> Self {
        self.fork_as(self.geometry)
    }

    /// An independent copy with another shape.
    pub fn fork_as(&self, geometry: Geometry) -> Self {
        Self { geometry, pages: RwLock::new(self.pages.read().clone()) }
    }

    /// How much memory it takes, with what it shares.
    pub fn stored_bytes(&self) -> u64 {
        (self.pages.read().len() * PAGE_BYTES) as u64
    }

    /// Gives `visit` each piece that is not all zeros, with its offset in bytes, in no particular order.
    pub fn each_written(&self, mut visit: impl FnMut(u64, &[u8]) -> io::Result<()>) -> io::Result<()> {
        let pages = self.pages.read();
        pages.iter().filter(|(_, page)| ***page != [0; PAGE_BYTES]).try_for_each(|(number, page)| {
            let offset = number * PAGE_BYTES as u64;
            visit(offset, &page[..PAGE_BYTES.min((self.geometry.total_bytes() - offset) as usize)])
        })
    }
}

/// Cuts a request at page boundaries: each page's number, its part, and the request's part.
fn pieces(bytes: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
    let page_bytes = PAGE_BYTES as u64;
    (bytes.start / page_bytes..bytes.end.div_ceil(page_bytes)).map(move |page| {
        let base = page * page_bytes;
        let (start, end) = (bytes.start.max(base), bytes.end.min(base + page_bytes));
        let from = |origin: u64| (start - origin) as usize..(end - origin) as usize;
        (page, from(base), from(bytes.start))
    })
}

impl Disk for MemoryDisk {
    fn geometry(&self) -> Geometry {
        self.geometry
    }

    fn read(&self, first: Sector, buffer: &mut [u8], _: Tag) -> io::Result<()> {
        let pages = self.pages.read();
        for (page, in_page, in_buffer) in pieces(self.geometry.byte_range(first, buffer.len())?) {
            match pages.get(&page) {
                Some(page) => buffer[in_buffer].copy_from_slice(&page[in_page]),
                None => buffer[in_buffer].fill(0),
            }
        }
        Ok(())
    }

    fn write(&self, first: Sector, bytes: &[u8], _: Tag) -> io::Result<()> {
        let mut pages = self.pages.write();
        for (page, in_page, in_bytes) in pieces(self.geometry.byte_range(first, bytes.len())?) {
            let page = pages.entry(page).or_insert_with(|| Arc::new([0; PAGE_BYTES]));
            Arc::make_mut(page)[in_page].copy_from_slice(&bytes[in_bytes]);
        }
        Ok(())
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    fn hints(&self) -> Hints {
        Hints::MEMORY
    }
}
