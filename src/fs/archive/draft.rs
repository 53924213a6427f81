//! The disk on which an image is built: a file that has no name yet.
//!
//! After a crash there is no draft to recover. So its journal's records are dropped, which also keeps the image
//! sparse, and it is flushed only once, when it gets its name.

use std::fs::File;
use std::io;
use std::ops::Range;

use crate::disk::{Disk, Geometry, Hints, Image, Sector, Tag};
use crate::fs::attach::prefixed;
use crate::fs::format::Layout;

/// Makes `file` a disk of zeros.
pub fn blank_image(file: &File, geometry: Geometry) -> io::Result<Image> {
    let size_bytes = geometry.total_bytes();
    let sized = file.set_len(0).and_then(|()| file.set_len(size_bytes));
    sized.map_err(|error| prefixed(format_args!("the host refuses a file of {size_bytes} bytes"), error))?;
    Image::new(file.try_clone()?, 0, geometry)
}

pub struct Draft {
    image: Image,
    records: Range<Sector>,
}

impl Draft {
    pub fn new(file: &File, layout: &Layout) -> io::Result<Self> {
        let records = layout.sector_of(layout.journal().start)..layout.sector_of(layout.journal().end);
        Ok(Self { image: blank_image(file, layout.geometry())?, records })
    }
}

impl Disk for Draft {
    fn geometry(&self) -> Geometry {
        self.image.geometry()
    }

    fn read(&self, first: Sector, buffer: &mut [u8], tag: Tag) -> io::Result<()> {
        self.image.read(first, buffer, tag)
    }

    fn write(&self, first: Sector, bytes: &[u8], tag: Tag) -> io::Result<()> {
        if self.records.contains(&first) { Ok(()) } else { self.image.write(first, bytes, tag) }
    }

    fn flush(&self) -> io::Result<()> {
        Ok(())
    }

    /// The same on every host. Files are packed without gaps, as for a disk with a head.
    fn hints(&self) -> Hints {
        Hints { rewards_batching: true, ..Hints::MEMORY }
    }
}
