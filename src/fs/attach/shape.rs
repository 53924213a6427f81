//! From `--size`, `--cylinders`, `--sectors` and `--sector-size` to a geometry.

use std::io;

use super::invalid;
use crate::disk::Geometry;

const DEFAULT_BYTES: u64 = 1 << 30;
const DEFAULT_SECTOR_BYTES: u32 = 512;
/// Unless the user says otherwise, a disk gets this many cylinders, within the limits of a cylinder's size.
const USUAL_CYLINDERS: u64 = 1024;
const MIN_CYLINDER_BYTES: u64 = 16 << 10;
const MAX_CYLINDER_BYTES: u64 = 1 << 20;

/// As much of a geometry as the user gave.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Shape {
    pub size_bytes: Option<u64>,
    pub cylinders: Option<u32>,
    pub sectors: Option<u32>,
    pub sector_bytes: Option<u32>,
}

impl Shape {
    /// Whether it says how large the disk is.
    pub fn is_sized(self) -> bool {
        self.size_bytes.is_some() || (self.cylinders.is_some() && self.sectors.is_some())
    }

    /// The geometry of a new disk: 1 GiB when nothing is given. A size that cannot be cut into
    /// cylinders of a sensible size is rounded down.
    pub fn geometry(self) -> io::Result<Geometry> {
        let sector_bytes = self.sector_bytes.unwrap_or(DEFAULT_SECTOR_BYTES);
        // Checks the sector size before anything is divided by it.
        Geometry::new(1, 1, sector_bytes)?;
        match (self.size_bytes, self.cylinders, self.sectors) {
            (size_bytes, Some(cylinders), Some(sectors)) => {
                let geometry = Geometry::new(cylinders, sectors, sector_bytes)?;
                if let Some(size) = size_bytes.filter(|&size| size != geometry.total_bytes()) {
                    let why = format!("{geometry} is not {size} bytes; give the size or the geometry");
                    return Err(invalid(why));
                }
                Ok(geometry)
            }
            (Some(size_bytes), ..) => self.divide(size_bytes, sector_bytes),
            (None, None, None) => self.divide(DEFAULT_BYTES, sector_bytes),
            (None, ..) => Err(invalid("give --cylinders and --sectors together")),
        }
    }

    /// The geometry of a disk that exists, which is never resized. The user's geometry must fill an image
    /// file exactly (`must_fill`), and must fit in a device or an export.
    pub(super) fn geometry_within(self, total_bytes: u64, must_fill: bool) -> io::Result<Geometry> {
        if !self.is_sized() {
            return Self { size_bytes: Some(total_bytes), ..self }.geometry();
        }
        let geometry = self.geometry()?;
        let asked = self.size_bytes.unwrap_or(geometry.total_bytes());
        if asked > total_bytes || (must_fill && asked < total_bytes) {
            let or_remove = if must_fill { ", or remove the image first" } else { "" };
            let why = format!("it has {total_bytes} bytes, not {asked}, and is never resized");
            return Err(invalid(format!("{why}; leave out the size{or_remove}")));
        }
        Ok(geometry)
    }

    /// Returns `geometry`, which a disk has already. Fails if the user asked for another.
    pub(super) fn confirm(self, geometry: Geometry) -> io::Result<Geometry> {
        let sector_bytes = geometry.sector_bytes() as u32;
        let rounded =
            |size| Self { size_bytes: Some(size), sector_bytes: Some(sector_bytes), ..self }.geometry().ok();
        let agrees = self
            .size_bytes
            .is_none_or(|size| size == geometry.total_bytes() || rounded(size) == Some(geometry))
            && self.cylinders.is_none_or(|cylinders| cylinders == geometry.cylinders())
            && self.sectors.is_none_or(|sectors| sectors == geometry.sectors_per_cylinder())
            && self.sector_bytes.is_none_or(|bytes| bytes == sector_bytes);
        if !agrees {
            return Err(invalid(format!("it has {geometry}; give that geometry or none")));
        }
        Ok(geometry)
    }

    fn divide(self, size_bytes: u64, sector_bytes: u32) -> io::Result<Geometry> {
        if size_bytes > Geometry::MAX_BYTES {
            return Err(invalid(format!("{size_bytes} bytes is more than the largest disk, 64 TiB")));
        }
        let total = size_bytes / u64::from(sector_bytes);
        let sectors = match (self.cylinders, self.sectors) {
            (_, Some(sectors)) => sectors.into(),
            (Some(cylinders), None) => total.checked_div(cylinders.into()).unwrap_or(0),
            (None, None) => usual_sectors(total, sector_bytes.into()),
        };
        let cylinders = self.cylinders.map_or(total.checked_div(sectors).unwrap_or(0), u64::from);
        match (cylinders.try_into(), sectors.try_into()) {
            (Ok(cylinders @ 1..), Ok(sectors @ 1..)) => Geometry::new(cylinders, sectors, sector_bytes),
            (Ok(_), Ok(_)) => {
                Err(invalid(format!("{size_bytes} bytes is too small; a size has a unit, as in 64M")))
            }
            _ => Err(invalid(format!("{cylinders} cylinders of {sectors} sectors are too many to number"))),
        }
    }
}

/// How many of `total` sectors make a cylinder: a number that leaves none over, if one is near.
fn usual_sectors(total: u64, sector_bytes: u64) -> u64 {
    let ideal_bytes = (total * sector_bytes / USUAL_CYLINDERS).next_power_of_two();
    let ideal = (ideal_bytes.clamp(MIN_CYLINDER_BYTES, MAX_CYLINDER_BYTES) / sector_bytes).min(total);
    (ideal / 4 + 1..=ideal).rev().find(|&sectors| total.is_multiple_of(sectors)).unwrap_or(ideal)
}
