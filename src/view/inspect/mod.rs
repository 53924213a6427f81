//! Read-only views of a disk that may be damaged. They use fsck's readers, so damage is shown as part of a
//! view and does not end it. Names and other bytes from the disk are always escaped.

mod sheet;
mod owners;
pub mod overview;
pub mod file;
mod tree;
mod map;
pub mod block;

use std::io::{self, Write};

use crate::fs::error::Error;
use crate::fs::fsck::read::RawVolume;
pub use map::{Map, MapPicture};
use sheet::Sheet;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Text,
    Json,
}

#[derive(Debug, thiserror::Error)]
pub enum InspectError {
    #[error(transparent)]
    Disk(#[from] Error),
    #[error("{0}")]
    NoSuchThing(String),
    #[error("{0}: no such file; paths start at the disk's root, and `tree` lists them")]
    NoSuchFile(String),
    #[error("cannot write the output")]
    Output(#[from] io::Error),
}

/// A view that is ready to be written: its slow part is done.
pub enum Page<'a> {
    Sheet(Sheet),
    Map(Map),
    /// The tree is read as it is written, since it may hold millions of names.
    Tree(&'a RawVolume<'a>),
}

impl Page<'_> {
    pub fn write(&self, style: Style, out: &mut dyn Write) -> Result<(), InspectError> {
        match self {
            Self::Sheet(sheet) => Ok(sheet.write(style, out)?),
            Self::Map(map) => Ok(map.write(style, out)?),
            Self::Tree(volume) => tree::write(volume, style, out),
        }
    }
}
