//! What can be wrong with a [`TestDisk`](super::TestDisk), and what that does to a request.

use std::io::{self, ErrorKind};
use std::ops::Range;

use crate::disk::{Content, Tag};

/// What is wrong with some sectors.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Defect {
    Unreadable,
    /// As on a drive that has spare sectors.
    UnreadableUntilWritten,
    Unwritable,
    UnwritableOnce,
    /// Unwritable, as a hole in an image is when its host is full.
    NoRoom,
    /// Neither readable nor writable.
    Dead,
    /// The disk itself works. The test changes the bit.
    FlippedBit,
    /// Writes succeed and change nothing. No file system without checksums on data survives that.
    Forgetful,
}

impl Defect {
    pub fn fails_writes(self) -> bool {
        matches!(self, Self::Unwritable | Self::UnwritableOnce | Self::NoRoom | Self::Dead)
    }

    pub fn is_permanent(self) -> bool {
        matches!(self, Self::Unreadable | Self::Unwritable | Self::NoRoom | Self::Dead)
    }
}

/// What is wrong with the whole disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Quirk {
    #[default]
    None,
    IgnoresFlushes,
    /// The write or flush with this number fails. Such a write stores its first half.
    Fails(usize),
}

#[derive(Clone, Default)]
pub struct Flaws {
    pub defect: Option<(Range<u64>, Defect)>,
    pub quirk: Quirk,
    /// Writes and flushes since [`Quirk::Fails`] was set.
    requests: usize,
    pub failed: Option<Content>,
}

impl Flaws {
    pub fn read(&self, sectors: Range<u64>) -> io::Result<()> {
        match self.defect_in(&sectors) {
            Some((_, Defect::Unreadable | Defect::UnreadableUntilWritten | Defect::Dead)) => {
                Err(io::Error::other("a sector is unreadable"))
            }
            _ => Ok(()),
        }
    }

    /// If a write goes wrong: how many of its sectors are stored all the same, and what its sender is told.
    pub fn write(&mut self, sectors: Range<u64>, tag: Tag) -> Option<(u64, io::Result<()>)> {
        if let Err(error) = self.count(tag.content) {
            return Some(((sectors.end - sectors.start) / 2, Err(error)));
        }
        let (first_bad, defect) = self.defect_in(&sectors)?;
        if matches!(defect, Defect::UnreadableUntilWritten | Defect::UnwritableOnce) {
            self.defect = None;
        }
        // A drive writes up to the bad sector.
        let sound = first_bad.saturating_sub(sectors.start);
        match defect {
            Defect::Forgetful => Some((0, Ok(()))),
            Defect::NoRoom => Some((sound, Err(ErrorKind::StorageFull.into()))),
            _ => defect.fails_writes().then(|| (sound, Err(io::Error::other("a sector is unwritable")))),
        }
    }

    /// Counts a write or a flush, and fails it if its turn has come.
    pub fn count(&mut self, content: Content) -> io::Result<()> {
        let Quirk::Fails(number) = self.quirk else { return Ok(()) };
        self.requests += 1;
        if self.requests != number + 1 {
            return Ok(());
        }
        self.failed = Some(content);
        Err(io::Error::other("injected"))
    }

    /// The defect that a request meets, with the sector at which it starts.
    fn defect_in(&self, sectors: &Range<u64>) -> Option<(u64, Defect)> {
        let (bad, defect) = self.defect.as_ref()?;
        (sectors.start < bad.end && bad.start < sectors.end).then_some((bad.start, *defect))
    }
}
