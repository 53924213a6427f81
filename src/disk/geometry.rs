//! The shape of a disk, and addresses on it.

use std::fmt;
use std::io;
use std::ops::Range;

use crate::units::invalid;

/// A sector's number, counted from the start of the disk: cylinder × sectors + sector.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sector(pub u64);

/// Cylinders × sectors × sector size. Every value has passed the checks of [`Geometry::new`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Geometry {
    cylinders: u32,
    sectors_per_cylinder: u32,
    sector_bytes: u32,
}

impl Geometry {
    /// The largest disk: 64 TiB.
    pub const MAX_BYTES: u64 = 1 << 46;

    /// Checks the three numbers. The error says which is wrong.
    pub fn new(cylinders: u32, sectors_per_cylinder: u32, sector_bytes: u32) -> io::Result<Self> {
        let geometry = Self { cylinders, sectors_per_cylinder, sector_bytes };
        if ![256, 512, 4096].contains(&sector_bytes) {
            return Err(invalid(format!("a sector holds 256, 512 or 4096 bytes, not {sector_bytes}")));
        }
        if geometry.total_sectors() == 0 {
            return Err(invalid("a disk needs at least one cylinder and one sector"));
        }
        if geometry.total_sectors() > Self::MAX_BYTES / u64::from(sector_bytes) {
            return Err(invalid(format!("{geometry} is more than the largest disk, 64 TiB")));
        }
        Ok(geometry)
    }

    /// How many cylinders the disk has.
    pub fn cylinders(self) -> u32 {
        self.cylinders
    }

    /// How many sectors each cylinder has.
    pub fn sectors_per_cylinder(self) -> u32 {
        self.sectors_per_cylinder
    }

    /// The size of a sector.
    pub fn sector_bytes(self) -> usize {
        self.sector_bytes as usize
    }

    /// How many sectors the disk has.
    pub fn total_sectors(self) -> u64 {
        u64::from(self.cylinders) * u64::from(self.sectors_per_cylinder)
    }

    /// The size of the disk.
    pub fn total_bytes(self) -> u64 {
        self.total_sectors() * u64::from(self.sector_bytes)
    }

    /// The cylinder that holds `sector`, and the sector's number within it.
    pub(crate) fn locate(self, sector: Sector) -> (u32, u32) {
        let per_cylinder = u64::from(self.sectors_per_cylinder);
        ((sector.0 / per_cylinder) as u32, (sector.0 % per_cylinder) as u32)
    }

    /// The bytes that a request covers, if it is whole sectors and lies on the disk.
    pub(crate) fn byte_range(self, first: Sector, length_bytes: usize) -> io::Result<Range<u64>> {
        let start = first.0.saturating_mul(u64::from(self.sector_bytes));
        let end = start.saturating_add(length_bytes as u64);
        if !length_bytes.is_multiple_of(self.sector_bytes()) || end > self.total_bytes() {
            let why = format!("{length_bytes} bytes at sector {} do not fit a disk of {self}", first.0);
            return Err(invalid(why));
        }
        Ok(start..end)
    }
}

impl fmt::Display for Geometry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { cylinders, sectors_per_cylinder, sector_bytes } = self;
        write!(f, "{cylinders} cylinders x {sectors_per_cylinder} sectors x {sector_bytes} bytes")
    }
}
