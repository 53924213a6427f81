//! What a disk holds, and so what its geometry is, and whether it may be used as asked.

use std::io;
use std::time::{Duration, Instant};

use super::{OpenMode, Shape, invalid, signatures};
use crate::disk::Geometry;
use crate::fs::format::SuperblockError::{self, Blank, Damaged, Foreign};
use crate::fs::format::{SUPERBLOCK_BYTES, Superblock};

const CHUNK_BYTES: u64 = 64 << 10;
/// How much of each end of a disk is searched for data, when SEEK_DATA is not available.
const END_BYTES: u64 = 1 << 20;
const PATIENCE: Duration = Duration::from_millis(200);

/// Fills a buffer from a byte offset. Both are multiples of 256, unless the medium ends there.
pub(super) type ReadAt<'a> = &'a dyn Fn(u64, &mut [u8]) -> io::Result<()>;

/// Storage whose geometry is not yet known.
pub(super) struct Medium<'a> {
    pub total_bytes: u64,
    /// The geometry that a disk server reports, which cannot be changed.
    pub served: Option<Geometry>,
    /// Whether it is all of an image file, which a disk must fill and may extend.
    pub is_resizable: bool,
    /// For an image file only: the first offset, from this one on, that is not in a hole.
    pub next_data: Option<&'a dyn Fn(u64) -> u64>,
    pub read_at: ReadAt<'a>,
}

/// What a command needs to find on a disk.
#[derive(Clone, Copy)]
pub(super) enum Expect {
    FileSystem,
    /// A file system, of which a backup superblock may be the only sign.
    DamagedFileSystem,
    /// Nothing, or with `force` anything: it is about to be formatted.
    Blank {
        shape: Shape,
        force: bool,
        /// Whether the signatures of what it holds are to go now.
        erases: bool,
    },
    Anything {
        shape: Shape,
        /// It is for a disk server, which writes only what its clients do.
        for_clients: bool,
    },
    /// A file system that is about to grow to this size, or to fill the medium. The geometry is the new one.
    Growing {
        size_bytes: Option<u64>,
    },
}

impl Expect {
    /// The geometry of the image to make, if there is none.
    pub fn new_geometry(self) -> Option<io::Result<Geometry>> {
        match self {
            Self::FileSystem | Self::DamagedFileSystem | Self::Growing { .. } => None,
            Self::Blank { shape, .. } => Some(shape.geometry().and_then(check_formattable)),
            Self::Anything { shape, .. } => Some(shape.geometry()),
        }
    }
}

impl Medium<'_> {
    /// The geometry to use, if the medium holds what is expected.
    pub fn identify(&self, expect: Expect, access: OpenMode) -> io::Result<Geometry> {
        // Of a formatted disk only the superblock is needed, and fsck makes do with a backup of that.
        let start = match (self.read(0, 4096).or_else(|_| self.read(0, SUPERBLOCK_BYTES as u64)), expect) {
            (Err(error), _)
                if matches!(expect, Expect::DamagedFileSystem) || access == OpenMode::ReadOnly =>
            {
                return self.open(&self.backup()?.ok_or(error)?, access);
            }
            (start, _) => start?,
        };
        match (expect, Superblock::parse(&start)) {
            (Expect::Blank { shape, force, .. }, found) => {
                // Formatting again keeps the old geometry, unless the user gave a new one.
                let kept = found.as_ref().ok().filter(|_| shape == Shape::default());
                let kept = kept.and_then(|superblock| self.geometry_of(superblock).ok());
                let geometry = check_formattable(kept.map_or_else(|| self.fit(shape), Ok)?)?;
                if !force && let Some(what) = self.describe_data(&start, found)? {
                    let why = format!("it holds {what}; use --force to erase it");
                    return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
                }
                Ok(geometry)
            }
            (Expect::Anything { shape, .. }, Ok(superblock)) => shape.confirm(self.geometry_of(&superblock)?),
            (Expect::Anything { shape, .. }, Err(_)) => match self.backup()? {
                Some(superblock) if shape == Shape::default() => self.geometry_of(&superblock),
                _ => self.fit(shape),
            },
            (Expect::Growing { size_bytes }, Ok(superblock)) => {
                superblock.check_writable().map_err(unusable)?;
                self.grown_geometry(&superblock, size_bytes)
            }
            (_, Ok(superblock)) => self.open(&superblock, access),
            (_, Err(lost @ (Blank | Foreign | Damaged))) => {
                // Another mkfs leaves our backups behind, and a repair from them would ruin its work.
                if let (Foreign, Some(what)) = (&lost, signatures::find(&start)) {
                    return Err(unusable(format!("{lost}: it holds {what}")));
                }
                match (self.backup()?, expect) {
                    (Some(superblock), Expect::DamagedFileSystem) => self.open(&superblock, access),
                    (Some(_), _) => Err(unusable(Damaged)),
                    (None, _) => Err(unusable(without_backup(lost))),
                }
            }
            (_, Err(error)) => Err(unusable(error)),
        }
    }

    pub fn read(&self, offset: u64, length_bytes: u64) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; length_bytes.min(self.total_bytes.saturating_sub(offset)) as usize];
        (self.read_at)(offset, &mut bytes)?;
        Ok(bytes)
    }

    fn fit(&self, shape: Shape) -> io::Result<Geometry> {
        match self.served {
            Some(served) => shape.confirm(served),
            None => shape.geometry_within(self.total_bytes, self.is_resizable),
        }
    }

    fn open(&self, superblock: &Superblock, access: OpenMode) -> io::Result<Geometry> {
        if access == OpenMode::ReadWrite {
            superblock.check_writable().map_err(unusable)?;
        }
        self.geometry_of(superblock)
    }

    /// The geometry that mkfs would choose for the new size, unless a server has one of its own.
    fn grown_geometry(&self, superblock: &Superblock, size_bytes: Option<u64>) -> io::Result<Geometry> {
        // A server whose disk has grown has another geometry, so only the length is checked.
        let old = Medium { served: None, ..*self }.geometry_of(superblock)?;
        let (old_bytes, asked, found) =
            (old.total_bytes(), size_bytes.unwrap_or(self.total_bytes), self.total_bytes);
        if asked < old_bytes {
            let remedy = "`platterfs mkfs NEW --from DISK` makes a smaller copy";
            return Err(invalid(format!("it has {old_bytes} bytes, and cannot shrink to {asked}; {remedy}")));
        }
        if asked > found && !self.is_resizable {
            let remedy = "grow the device or the partition first, or stop the server and resize its image";
            return Err(invalid(format!("the disk has only {found} bytes, not {asked}; {remedy}")));
        }
        let shape = Shape {
            size_bytes: Some(asked),
            sector_bytes: Some(old.sector_bytes() as u32),
            ..Shape::default()
        };
        let new = self.served.map_or_else(|| shape.geometry(), |served| shape.confirm(served))?;
        // Rounding down to whole cylinders may leave nothing to gain.
        Ok(if new.total_bytes() > old_bytes { new } else { old })
    }

    fn geometry_of(&self, superblock: &Superblock) -> io::Result<Geometry> {
        let geometry = superblock.layout.geometry();
        let (found, needed) = (self.total_bytes, geometry.total_bytes());
        if let Some(served) = self.served.filter(|&served| served != geometry) {
            let or_grow = if found > needed { ", or grow it with `platterfs resize`" } else { "" };
            let why =
                format!("it is served as {served} but formatted as {geometry}; serve it as that{or_grow}");
            return Err(unusable(why));
        }
        if found < needed {
            let remedy = format!("restore it, or extend it with `truncate -s {needed}` and run fsck");
            return Err(unusable(format!("truncated: it has {found} of its {needed} bytes; {remedy}")));
        }
        Ok(geometry)
    }

    /// Finds a backup superblock. It must lie where its own layout puts a backup, which rules out an image
    /// stored as a file. A read error is returned only if no backup is found.
    fn backup(&self) -> io::Result<Option<Superblock>> {
        let mut outcome = Ok(None);
        for offset in Superblock::backup_offsets(self.total_bytes) {
            match self.read(offset, SUPERBLOCK_BYTES as u64).map(|bytes| Superblock::parse(&bytes)) {
                Ok(Ok(superblock)) => {
                    let block_bytes = superblock.layout.block_size() as u64;
                    if superblock.layout.backups().any(|block| block.0 * block_bytes == offset) {
                        return Ok(Some(superblock));
                    }
                }
                Ok(Err(_)) => {}
                Err(error) => outcome = Err(error),
            }
        }
        outcome
    }

    fn describe_data(
        &self,
        start: &[u8],
        found: Result<Superblock, SuperblockError>,
    ) -> io::Result<Option<&str>> {
        Ok(match found {
            Err(Blank) if self.backup()?.is_some() => Some("a damaged platterfs file system"),
            Err(Blank) => (!self.is_all_zeros()?).then_some("data"),
            Err(Foreign) => Some(signatures::find(start).unwrap_or("data")),
            _ => Some("a platterfs file system"),
        })
    }

    fn is_all_zeros(&self) -> io::Result<bool> {
        let last_end = self.total_bytes.saturating_sub(END_BYTES) / CHUNK_BYTES * CHUNK_BYTES;
        let skip_middle = |offset: u64| if offset < END_BYTES { offset } else { offset.max(last_end) };
        let next = self.next_data.unwrap_or(&skip_middle);
        let (mut offset, mut began) = (next(0), self.served.map(|_| Instant::now()));
        while offset < self.total_bytes {
            // A course's server gives one sector for each request, and may seek for each.
            if began.take_if(|began| began.elapsed() > PATIENCE).is_some() {
                log::info!("reading both ends of the disk, to see that it is blank; --force skips that");
            }
            if self.read(offset, CHUNK_BYTES)?.iter().fold(0, |all, byte| all | byte) != 0 {
                return Ok(false);
            }
            offset = next(offset + CHUNK_BYTES);
        }
        Ok(true)
    }
}

/// The file system or other format that a disk with these first bytes holds, if it is a known one.
pub fn recognise(start: &[u8]) -> Option<&'static str> {
    match Superblock::parse(start) {
        Err(Blank | Foreign) => signatures::find(start),
        _ => Some("a platterfs file system"),
    }
}

fn without_backup(lost: SuperblockError) -> String {
    match lost {
        Blank => format!("{lost}; run `platterfs mkfs` on it first"),
        Damaged => "the superblock is damaged, and no backup of it is left".into(),
        _ => format!("{lost}; check the name, or erase it with `platterfs mkfs --force`"),
    }
}

fn check_formattable(geometry: Geometry) -> io::Result<Geometry> {
    Superblock::new(geometry, uuid::Uuid::nil()).map_err(invalid)?;
    Ok(geometry)
}

fn unusable(why: impl ToString) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why.to_string())
}
