//! The one way in which a check reads the disk.
//!
//! A failed read ends the run. It may be a passing outage, and a repair that took the sectors for
//! damaged would discard what they hold.

use std::io;

use crate::disk::{Content, Disk, Sector, Tag};

/// Fills `buffer` from `first` on. A failure says where it was, and what to do.
pub fn read(disk: &dyn Disk, first: Sector, buffer: &mut [u8], content: Content) -> io::Result<()> {
    disk.read(first, buffer, Tag::of(content)).map_err(|error| {
        let (first, count) = (first.0, (buffer.len() / disk.geometry().sector_bytes()) as u64);
        let remedy = "if that lasts, copy what is readable to an image with ddrescue, and use that";
        let why = format!("cannot read sectors {first}-{}: {error}; {remedy}", first + count - 1);
        io::Error::new(error.kind(), why)
    })
}
