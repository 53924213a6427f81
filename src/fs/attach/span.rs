//! The part of an image, a device or an export that is the disk: `offset=` and `sizelimit=`.

use std::io;
use std::ops::Range;

use super::invalid;

/// The default is all of the medium.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Span {
    pub offset_bytes: u64,
    /// As for losetup(8), 0 means to the end.
    pub limit_bytes: u64,
}

impl Span {
    pub fn is_whole(self) -> bool {
        self == Self::default()
    }

    /// Its bytes in a medium that has no end.
    pub fn bytes(self) -> Range<u64> {
        let limit_bytes = if self.limit_bytes == 0 { u64::MAX } else { self.limit_bytes };
        self.offset_bytes..self.offset_bytes.saturating_add(limit_bytes)
    }

    /// How much of it a medium of `medium_bytes` has. A part must have something.
    pub(super) fn length_in(self, medium_bytes: u64) -> io::Result<u64> {
        match self.bytes().end.min(medium_bytes).saturating_sub(self.offset_bytes) {
            0 if !self.is_whole() => Err(self.past_the_end()),
            length_bytes => Ok(length_bytes),
        }
    }

    pub(super) fn past_the_end(self) -> io::Error {
        invalid(format!("it has nothing at the offset {}, which counts bytes", self.offset_bytes))
    }
}
